defaults:
  - none
  - _self_

name: gauss_newton

defaults:
  - ipg
  - _self_

name: template

defaults:
  - epi
  - _self_

name: epi_random

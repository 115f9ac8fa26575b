defaults:
  - bssfp
  - _self_

name: fisp
inversion_ms: 20

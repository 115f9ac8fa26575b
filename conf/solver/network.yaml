defaults:
  - ipg
  - _self_

name: network
checkpoint: ???

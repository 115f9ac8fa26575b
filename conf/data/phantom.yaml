defaults:
  - /phantom_schema@_here_
  - _self_

name: phantom
shape: null # 256 x 256, or the size of the label image
labels: null
tissues: null
on_grid: false
snr_db: null
coils: 1
mask: null
b1_map: null

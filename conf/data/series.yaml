defaults:
  - /series_schema@_here_
  - _self_

name: series
path: ???
variable: null
frame_axis: null
slices: null
mask: null
b1_map: null
truth: null
truth_unit: null

defaults:
  - /ismrmrd_schema@_here_
  - _self_

name: ismrmrd
path: ???
frame_counter: null
select: null
group: null
trajectory: null
trajectory_unit: null
shape: null
fov_mm: null
coil_maps: null
noise: null
demodulate: false
prewhiten: true
virtual_coils: 8
slices: null
mask: null
b1_map: null
truth: null
truth_unit: null

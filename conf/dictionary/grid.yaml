defaults:
  - /grid_schema@_here_
  - _self_

name: grid
t1_ms:
  min: 100
  max: 5000
  count: 241
  spacing: log
  points: null
t2_ms:
  min: ${pick:${data.name},{phantom:20,else:10}}
  max: ${pick:${data.name},{phantom:1800,else:2000}}
  count: 202
  spacing: log
  points: null
df_hz: { min: null, max: null, count: null, spacing: linear, points: null }
b1: { min: null, max: null, count: null, spacing: linear, points: null }
t2_below_t1: ${pick:${data.name},{phantom:false,else:true}}
# A tolerance takes the place of the rank. With both null, atoms keep their full length.
rank: ${unless:${dictionary.tolerance},${pick:${preset},{scanner:8,else:24}}}
tolerance: null

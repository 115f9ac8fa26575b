name: bssfp
# Whatever is left null comes from the table in `schedule`, or else from the built-in train.
schedule: null
frames: null
flip_deg: null
flip_rad: null
tr_ms: null
tr_s: null
te_ms: null
te_s: null
rf_phase_deg: null
rf_phase_rad: null
nominal_flip_deg: null
base_tr_ms: null
base_te_ms: null

inversion_ms: 0
inversion_efficiency: 1
preparations: []
slice_profile: null

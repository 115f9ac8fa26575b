# docs/command.md explains every setting.
# ${pick:KEY,{a:1,else:2}} is a default that follows another setting; an override replaces it as usual.
defaults:
  - settings_schema
  - _self_
  - data: phantom
  - sequence: bssfp
  - dictionary: grid
  - sampling: epi
  - search: cover_tree
  - solver: ipg
  - refine: none
  - experiment: null
  - override hydra/help: mrftorch
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

# paper: the noise-free, single-coil, Cartesian phantom. series: images, on a Cartesian grid. scanner: the rest.
preset: ${suitable_preset:}
device: auto
seed: 0
cache: ${oc.env:MRFTORCH_CACHE,${oc.env:XDG_CACHE_HOME,'~/.cache'}/mrftorch}
skip_finished: true
uncertainty: ${pick:${refine.name},{none:false,else:true}}

hydra:
  job:
    name: mrftorch
  sweep:
    subdir: ${job_name:${hydra.job.num}}
  callbacks:
    planner:
      _target_: mrftorch.app.sweep.Planner

# The groups and their settings are defined in mrftorch/app/settings.py and mrftorch/options.py.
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

hydra:
  job:
    name: mrftorch
  run:
    dir: ${fresh:outputs/${now:%Y-%m-%d/%H-%M-%S}}
  sweep:
    dir: ${fresh:multirun/${now:%Y-%m-%d/%H-%M-%S}}
    subdir: ${job_name:${hydra.job.num}}
  callbacks:
    planner:
      _target_: mrftorch.app.sweep.Planner

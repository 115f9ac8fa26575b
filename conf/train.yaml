# The settings of mrftorch-train are defined in mrftorch/training/settings.py.
defaults:
  - training_schema
  - _self_
  - sequence: fisp
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

hydra:
  job:
    name: mrftorch-train
  run:
    dir: ${folder}
  # Every process of torchrun would write the same files; the trainer saves the settings once.
  output_subdir: null
  help:
    template: |
      Trains a network for mrftorch solver=network. The same command resumes it.

      Usage: mrftorch-train [SETTING=VALUE ...]

        mrftorch-train sequence.schedule=schedule.csv sequence.inversion_ms=20 maps.path=my-maps

      The sequence is set as in mrftorch --help. The other settings, with their defaults:
      ${training_help:}

# docs/training.md explains the settings.
defaults:
  - training_schema
  - _self_
  - sequence: fisp
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

# A folder that holds a checkpoint is resumed.
folder: outputs/training
device: cpu
seed: 0

network:
  rank: 6
  grid: 64
  epsilon: 0.4
  iterations: 5
  width: 24
  depth: 3

scans:
  sampling: spiral
  ratios: [16, 32, 48]
  snr_db: [20, 45]
  coils: 1
  size: 32
  head_size: [96, 160]

validation:
  phantoms: 1
  size: 128
  ratio: 32
  snr_db: 25

steps: 2400
batch: 2
learning_rate: 3e-3
checkpointing: false
save_every: 100
stop_after_s: null

hydra:
  run:
    dir: ${folder}
  # Every process of torchrun would write the same files; the trainer saves the settings once.
  output_subdir: null

# @package _global_
# IPG against template matching as the noise grows, two jobs at a time. Needs the extra [joblib].
defaults:
  - override /hydra/launcher: parallel

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      data.snr_db: 20,30,40
      solver: ipg,template

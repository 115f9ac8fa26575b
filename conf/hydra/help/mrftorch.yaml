app_name: mrftorch
header: Reconstructs T1, T2 and proton density maps from MR fingerprinting data.
footer: |-
  mrftorch --cfg job --resolve [SETTING=VALUE ...] lists every setting with its value.
  mrftorch --hydra-help lists Hydra's own flags.
template: |
  ${hydra.help.header}

  Usage: mrftorch [-m] [SETTING=VALUE ...]

  1. Reconstruct the paper's simulated scan, or a harder one
       mrftorch
       mrftorch sequence=fisp sampling=spiral data.coils=4 data.snr_db=30

  2. Reconstruct your k-space (.npz, .mat, .cfl), or raw data with data=ismrmrd
       mrftorch data=kspace data.path=scan.npz \
           sequence=fisp sequence.schedule=schedule.csv sequence.inversion_ms=20

  3. Match your image series to your dictionary
       mrftorch data=series data.path=images.mat \
           dictionary=file dictionary.path=dictionary.mat 'dictionary.columns=[t1_ms,t2_ms,b1]'

  4. Get off-grid maps with error bars, in a folder of your choice
       mrftorch data.snr_db=40 refine=gauss_newton hydra.run.dir=refined

  5. Sweep settings, then compare the runs; add hydra/launcher=parallel or slurm to spread them
       mrftorch -m search.epsilon=0,0.2,0.4,0.6,0.8 sampling.ratio=8,16
       tensorboard --logdir multirun

  Settings, with their defaults. An array in a file is FILE, or FILE:NAME.
  ${settings_help:}

  ${hydra.help.footer}

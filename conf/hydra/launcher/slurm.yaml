# One Slurm array task for each job, with a thread for each CPU. Needs the extra [slurm].
defaults:
  - submitit_slurm

partition: null
cpus_per_task: 4
mem_gb: 16
timeout_min: 60
array_parallelism: 32

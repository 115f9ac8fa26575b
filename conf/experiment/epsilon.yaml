# @package _global_
# What the search's tolerance costs in accuracy, and saves in distances.
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      search.epsilon: 0,0.2,0.4,0.6,0.8
      sampling.ratio: 8,16

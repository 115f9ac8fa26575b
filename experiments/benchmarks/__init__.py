"""Speed, memory and accuracy beside the peers; run `python -m experiments.benchmarks`."""

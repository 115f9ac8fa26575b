"""Reproductions, benchmarks and training; run them with `python -m experiments.NAME`."""

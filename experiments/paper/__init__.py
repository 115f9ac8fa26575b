"""The paper's experiments, and those that it lacks. Run them as `python -m experiments.paper`."""

"""Hydra config groups, installed as `mrftorch.conf`."""

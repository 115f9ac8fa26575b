"""Nearest-neighbour search. Nothing here knows of MRI."""

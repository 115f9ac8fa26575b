"""Pulseq sequence files: the signal model that they play, and where their samples lie."""

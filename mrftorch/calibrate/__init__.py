"""Preparations, each from a `Scan` to a `Scan`. One that has nothing to do returns the scan as it is."""

from mrftorch.calibrate.receiver import compress_coils, demodulate, estimate_coil_maps, whiten
from mrftorch.calibrate.side_maps import fill_b1

__all__ = ["compress_coils", "demodulate", "estimate_coil_maps", "fill_b1", "whiten"]

"""Preparations, each from a `Scan` to a `Scan`. One that has nothing to do returns the scan as it is."""

from mrftorch.calibrate.delay import correct_delay
from mrftorch.calibrate.motion import correct_motion
from mrftorch.calibrate.receiver import compress_coils, demodulate, whiten
from mrftorch.calibrate.sensitivity import estimate_coil_maps
from mrftorch.calibrate.side_maps import fill_b1
from mrftorch.calibrate.spikes import remove_spikes

__all__ = [
    "compress_coils",
    "correct_delay",
    "correct_motion",
    "demodulate",
    "estimate_coil_maps",
    "fill_b1",
    "remove_spikes",
    "whiten",
]

"""Digital objects, their simulated scans, and the errors of a reconstruction against them."""

from mrftorch.phantoms.accuracy import ErrorMeasure, Errors
from mrftorch.phantoms.head import brain
from mrftorch.phantoms.phantom import Phantom, from_labels, from_maps
from mrftorch.phantoms.scan import coil_maps, simulate_scan
from mrftorch.phantoms.tissues import BRAINWEB, SEGMENTS, TISSUES

__all__ = [
    "BRAINWEB",
    "SEGMENTS",
    "TISSUES",
    "ErrorMeasure",
    "Errors",
    "Phantom",
    "brain",
    "coil_maps",
    "from_labels",
    "from_maps",
    "simulate_scan",
]

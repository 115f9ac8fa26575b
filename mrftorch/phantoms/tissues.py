"""Tables from a label to its tissue: T1 and T2 in seconds, and a relative proton density."""

from collections.abc import Mapping
from types import MappingProxyType

Tissue = tuple[float, float, float]

SEGMENTS = ("background", "CSF", "grey matter", "white matter", "muscle", "skin")
"""The names of the labels 0 to 5 of `brain`."""

BACKGROUND, CSF, GREY_MATTER, WHITE_MATTER, MUSCLE, SKIN = range(len(SEGMENTS))

_EMPTY = (0.0, 0.0, 0.0)

# The values that the paper's authors use, with two changes. The T1 of CSF is 5.012 s there, just beyond the
# default grid. They give skin the values of muscle; here it has those of the fat beneath it, so that all five
# tissues differ.
TISSUES: Mapping[int, Tissue] = MappingProxyType(
    {
        BACKGROUND: _EMPTY,
        CSF: (4.812, 0.512, 1.0),
        GREY_MATTER: (1.545, 0.083, 1.0),
        WHITE_MATTER: (0.811, 0.077, 0.8),
        MUSCLE: (1.425, 0.041, 0.8),
        SKIN: (0.530, 0.077, 0.8),
    }
)
"""For each label of `SEGMENTS`, T1 and T2 in seconds and the proton density."""

BRAINWEB: Mapping[int, Tissue] = MappingProxyType(
    {
        0: _EMPTY,
        23: TISSUES[CSF],
        46: TISSUES[GREY_MATTER],
        70: TISSUES[WHITE_MATTER],
        93: TISSUES[SKIN],  # fat
        116: TISSUES[MUSCLE],
        139: TISSUES[MUSCLE],  # muscle and skin
        162: _EMPTY,  # skull
        185: _EMPTY,  # vessels, whose blood leaves the slice
        209: TISSUES[SKIN],  # around fat
        232: TISSUES[MUSCLE],  # dura
        255: TISSUES[SKIN],  # marrow
    }
)
"""Like `TISSUES`, for BrainWeb's twelve classes as they are numbered in an 8-bit image."""

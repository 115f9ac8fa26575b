"""Users' files in, maps out. Readers return tensors in seconds, radians and the layouts of the package."""

from mrftorch.io.dictionaries import read_dictionary
from mrftorch.io.images import Series, read_map, read_series
from mrftorch.io.kspace import read_kspace
from mrftorch.io.mrd import read_ismrmrd
from mrftorch.io.nifti import write_nifti
from mrftorch.io.scan import Scan
from mrftorch.io.schedules import read_schedule

__all__ = [
    "Scan",
    "Series",
    "read_dictionary",
    "read_ismrmrd",
    "read_kspace",
    "read_map",
    "read_schedule",
    "read_series",
    "write_nifti",
]

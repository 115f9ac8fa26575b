"""Users' files in, maps out. Readers return tensors in seconds, radians and the layouts of the package."""

from mrftorch.io.checkpoint import load_network, save_network
from mrftorch.io.dictionaries import read_dictionary
from mrftorch.io.images import read_map, read_series
from mrftorch.io.kspace import read_kspace
from mrftorch.io.mrd import read_ismrmrd
from mrftorch.io.nifti import write_nifti
from mrftorch.io.schedules import read_schedule
from mrftorch.io.store import load_dictionary, save_dictionary
from mrftorch.scan import Scan, Series

__all__ = [
    "Scan",
    "Series",
    "load_dictionary",
    "load_network",
    "read_dictionary",
    "read_ismrmrd",
    "read_kspace",
    "read_map",
    "read_schedule",
    "read_series",
    "save_dictionary",
    "save_network",
    "write_nifti",
]

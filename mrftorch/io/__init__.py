"""Users' files in, maps out. Readers return tensors in seconds, radians and the layouts of the package."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mrftorch.io.checkpoint import load_network as load_network
    from mrftorch.io.checkpoint import save_network as save_network
    from mrftorch.io.dictionaries import read_dictionary as read_dictionary
    from mrftorch.io.images import read_series as read_series
    from mrftorch.io.kspace import read_kspace as read_kspace
    from mrftorch.io.maps import read_map as read_map
    from mrftorch.io.mrd.reader import read_ismrmrd as read_ismrmrd
    from mrftorch.io.nifti import write_nifti as write_nifti
    from mrftorch.io.schedules import read_schedule as read_schedule
    from mrftorch.io.store import load_dictionary as load_dictionary
    from mrftorch.io.store import save_dictionary as save_dictionary
    from mrftorch.scan import Scan as Scan
    from mrftorch.scan import Series as Series

# Names load on first use, since each format's library takes a noticeable time to import.
_MODULES = {
    "Scan": "scan",
    "Series": "scan",
    "load_dictionary": "io.store",
    "load_network": "io.checkpoint",
    "read_dictionary": "io.dictionaries",
    "read_ismrmrd": "io.mrd.reader",
    "read_kspace": "io.kspace",
    "read_map": "io.maps",
    "read_schedule": "io.schedules",
    "read_series": "io.images",
    "save_dictionary": "io.store",
    "save_network": "io.checkpoint",
    "write_nifti": "io.nifti",
}
__all__ = list(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'mrftorch.io' has no attribute {name!r}")
    return getattr(import_module(f"mrftorch.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})

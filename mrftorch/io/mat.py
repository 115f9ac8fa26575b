"""MATLAB files up to version 7. Fields of structs are named `scan.kspace`, and cells `scans.0`."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import scipy.io

from mrftorch.io.arrays import Entries

_CONTAINERS = ("struct", "cell")
_WITHOUT_NUMBERS = ("char", "sparse", "object", "function", "opaque", "unknown")


def arrays(path: Path) -> Entries:
    _require_whole(path)
    for name, shape, kind in scipy.io.whosmat(path):
        if kind in _CONTAINERS:
            for inner, value in _flatten(name, _variable(path, name)):
                yield inner, value.shape, value.itemsize, value.view
        elif kind not in _WITHOUT_NUMBERS and not name.startswith("__"):
            yield name, tuple(map(int, shape)), 8 if kind == "single" else 16, partial(_variable, path, name)


def _require_whole(path: Path) -> None:
    """SciPy lists a truncated file without complaint, leaving out the variables that were lost."""
    if scipy.io.matlab.matfile_version(str(path))[0] != 1:
        return
    size, end = path.stat().st_size, 128
    with path.open("rb") as stream:
        little = stream.read(end).endswith(b"IM")
        while end < size:
            stream.seek(end + 4)
            end += 8 + int.from_bytes(stream.read(4), "little" if little else "big")
    if end > size:
        raise ValueError(f"its variables take {end:,} bytes, but there are {size:,}")


def _variable(path: Path, name: str) -> np.ndarray:
    return scipy.io.loadmat(path, variable_names=[name])[name]


def _flatten(name: str, value: object) -> Iterator[tuple[str, np.ndarray]]:
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.kind in "biufc":
        yield name, value
    elif value.dtype.names or value.dtype.hasobject:
        for index, element in enumerate(value.ravel(order="F")):
            if not value.dtype.names:
                yield from _flatten(f"{name}.{index}", element)
            for field in value.dtype.names or ():
                parent = name if value.size == 1 else f"{name}.{index}"
                yield from _flatten(f"{parent}.{field}", element[field])

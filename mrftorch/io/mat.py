"""MATLAB files up to version 7. Fields of structs are named `scan.kspace`, and cells `scans.0`."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.io

from mrftorch.io._guard import require_room

_CONTAINERS = ("struct", "cell")
_WITHOUT_NUMBERS = ("char", "sparse", "object", "function", "opaque", "unknown")


def list_arrays(path: Path) -> dict[str, tuple[int, ...]]:
    _require_whole(path)
    shapes: dict[str, tuple[int, ...]] = {}
    for name, shape, kind in scipy.io.whosmat(path):
        if kind in _CONTAINERS:
            shapes |= {inner: array.shape for inner, array in _variable(path, name)}
        elif kind not in _WITHOUT_NUMBERS and not name.startswith("__"):
            shapes[name] = tuple(map(int, shape))
    return shapes


def load_array(path: Path, name: str) -> np.ndarray:
    outer = name.partition(".")[0]
    for found, shape, kind in scipy.io.whosmat(path):
        if found == outer:
            require_room(path, tuple(map(int, shape)), 8 if kind == "single" else 16)
    return dict(_variable(path, outer))[name]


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


def _variable(path: Path, name: str) -> Iterator[tuple[str, np.ndarray]]:
    return _flatten(name, scipy.io.loadmat(path, variable_names=[name])[name])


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

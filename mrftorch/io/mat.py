"""MATLAB files up to version 7. Fields of structs are named `scan.kspace`, and cells `scans.0`."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from io import BytesIO
from pathlib import Path

import numpy as np
import scipy.io

from mrftorch.io.arrays import Entries

_ENOUGH_FOR_A_NAME = 2**18
_CONTAINERS = ("struct", "cell")
_WITHOUT_NUMBERS = ("char", "sparse", "object", "function", "opaque", "unknown")


def arrays(path: Path) -> Entries:
    for name, shape, kind in _variables(path):
        if kind in _CONTAINERS:
            for inner, value in _flatten(name, _variable(path, name)):
                yield inner, value.shape, value.itemsize, value.view
        elif kind not in _WITHOUT_NUMBERS and not name.startswith("__"):
            yield name, tuple(map(int, shape)), 8 if kind == "single" else 16, partial(_variable, path, name)


def _variables(path: Path) -> list[tuple[str, tuple[int, ...], str]]:
    """Listed one by one: SciPy fails on MATLAB's objects, and passes over what a truncated file has lost."""
    if scipy.io.matlab.matfile_version(str(path))[0] != 1:
        return scipy.io.whosmat(path)
    size, end = path.stat().st_size, 128
    found: list[tuple[str, tuple[int, ...], str]] = []
    with path.open("rb") as stream:
        header = stream.read(end)
        while end < size:
            stream.seek(end)
            start = stream.read(_ENOUGH_FOR_A_NAME)
            length = 8 + int.from_bytes(start[4:8], "little" if header.endswith(b"IM") else "big")
            end += length
            with suppress(TypeError):  # an object, such as a string, has no shape
                found += scipy.io.whosmat(BytesIO(header + start[:length])) if end <= size else []
    if end > size:
        raise ValueError(f"its variables take {end:,} bytes, but there are {size:,}")
    return found


def _variable(path: Path, name: str) -> np.ndarray:
    return scipy.io.loadmat(path, variable_names=[name])[name]


def _flatten(name: str, value: object) -> Iterator[tuple[str, np.ndarray]]:
    if type(value) is not np.ndarray:  # its subclasses are MATLAB's objects and functions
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

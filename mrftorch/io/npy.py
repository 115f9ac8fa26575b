"""NumPy's .npy and .npz files. Pickled objects are never loaded."""

import math
import zipfile
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy_format

from mrftorch.errors import InputError
from mrftorch.io._guard import require_room


def list_arrays(path: Path) -> dict[str, tuple[int, ...]]:
    if path.suffix.lower() == ".npy":
        with path.open("rb") as stream:
            headers = {"array": _header(stream, path.stat().st_size)}
    else:
        with zipfile.ZipFile(path) as archive:
            headers = {
                member.filename.removesuffix(".npy"): _header(archive.open(member), member.file_size)
                for member in archive.infolist()
                if member.filename.endswith(".npy")
            }
    shapes = {name: shape for name, (shape, dtype) in headers.items() if dtype.kind in "biufc"}
    if not shapes and any(dtype.hasobject for _, dtype in headers.values()):
        raise InputError(
            f"{path} holds pickled Python objects, which could run code if loaded. "
            "Save plain arrays instead: numpy.savez(file, name=array)."
        )
    return shapes


def load_array(path: Path, name: str) -> np.ndarray:
    if path.suffix.lower() == ".npy":
        with path.open("rb") as stream:
            return _read(path, stream, path.stat().st_size)
    with zipfile.ZipFile(path) as archive, archive.open(f"{name}.npy") as member:
        return _read(path, member, archive.getinfo(f"{name}.npy").file_size)


def _read(path: Path, stream: IO[bytes], size: int) -> np.ndarray:
    shape, dtype = _header(stream, size)
    require_room(path, shape, dtype.itemsize)
    stream.seek(0)
    return npy_format.read_array(stream, allow_pickle=False)


def _header(stream: IO[bytes], size: int) -> tuple[tuple[int, ...], np.dtype]:
    first = npy_format.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy_format.read_array_header_1_0 if first else npy_format.read_array_header_2_0)(
        stream
    )
    promised, present = math.prod(shape) * dtype.itemsize, size - stream.tell()
    if promised != present and not dtype.hasobject:
        raise ValueError(f"shape {shape} takes {promised:,} bytes, but there are {present:,}")
    return shape, dtype

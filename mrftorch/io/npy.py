"""NumPy's .npy and .npz files. Pickled objects are never loaded."""

import math
import zipfile
from functools import partial
from pathlib import Path
from typing import IO

from numpy.lib import format as npy

from mrftorch.errors import InputError
from mrftorch.io.arrays import Entries


def arrays(path: Path) -> Entries:
    kinds = set()
    with path.open("rb") as file:
        members: list[tuple[str, IO[bytes], int]] = [("array", file, path.stat().st_size)]
        if path.suffix.lower() == ".npz":
            archive = zipfile.ZipFile(file)
            inside = [member for member in archive.infolist() if member.filename.endswith(".npy")]
            members = [(member.filename[:-4], archive.open(member), member.file_size) for member in inside]
        for name, stream, size in members:
            first = npy.read_magic(stream) == (1, 0)
            shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(stream)
            promised, present = math.prod(shape) * dtype.itemsize, size - stream.tell()
            if promised != present and not dtype.hasobject:
                raise ValueError(f"shape {shape} takes {promised:,} bytes, but there are {present:,}")
            kinds.add("O" if dtype.hasobject else dtype.kind)
            if dtype.kind in "biufc":
                stream.seek(0)
                yield name, shape, dtype.itemsize, partial(npy.read_array, stream, allow_pickle=False)
    if "O" in kinds and kinds.isdisjoint("biufc"):
        raise InputError(
            f"{path} holds pickled Python objects, which could run code if loaded. "
            "Save plain arrays instead: numpy.savez(file, name=array)."
        )

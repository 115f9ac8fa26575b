"""NumPy's .npy and .npz files. Pickled objects are never loaded."""

import math
import struct
import zipfile
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
from numpy.lib import format as npy

from mrftorch._runtime.threads import run_in_chunks
from mrftorch.errors import InputError
from mrftorch.io.arrays import Entries

_PIECE_BYTES = 1 << 24
# A zip member's own header ends with the lengths of the two fields that come before its data.
_MEMBER_HEADER = struct.Struct("<26xHH")


class _Member(NamedTuple):
    name: str
    stream: IO[bytes]
    size: int
    start: int | None  # in the file, unless it is compressed
    checksum: int | None


def arrays(path: Path) -> Entries:
    kinds = set()
    with path.open("rb") as file:
        for member in _members(path, file):
            stream = member.stream
            first = npy.read_magic(stream) == (1, 0)
            shape, is_fortran, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(
                stream
            )
            promised, present = math.prod(shape) * dtype.itemsize, member.size - stream.tell()
            if promised != present and not dtype.hasobject:
                raise ValueError(f"shape {shape} takes {promised:,} bytes, but there are {present:,}")
            kinds.add("O" if dtype.hasobject else dtype.kind)
            if dtype.kind in "biufc":
                yield (
                    member.name,
                    shape,
                    dtype.itemsize,
                    partial(_read, path, member, shape, is_fortran, dtype),
                )
    if "O" in kinds and kinds.isdisjoint("biufc"):
        raise InputError(
            f"{path} holds pickled Python objects, which could run code if loaded. "
            "Save plain arrays instead: numpy.savez(file, name=array)."
        )


def _members(path: Path, file: IO[bytes]) -> Iterator[_Member]:
    if path.suffix.lower() != ".npz":
        yield _Member("array", file, path.stat().st_size, 0, None)
        return
    archive = zipfile.ZipFile(file)
    for each in archive.infolist():
        if each.filename.endswith(".npy"):
            stream = archive.open(each)
            file.seek(each.header_offset)
            fields = _MEMBER_HEADER.unpack(file.read(_MEMBER_HEADER.size))
            start = each.header_offset + _MEMBER_HEADER.size + sum(fields)
            is_plain = each.compress_type == zipfile.ZIP_STORED
            yield _Member(each.filename[:-4], stream, each.file_size, start if is_plain else None, each.CRC)


def _read(
    path: Path, member: _Member, shape: tuple[int, ...], is_fortran: bool, dtype: np.dtype
) -> np.ndarray:
    """Plain bytes are read on all threads, since to touch fresh memory takes longer than to copy."""
    if (start := member.start) is None:
        member.stream.seek(0)
        return npy.read_array(member.stream, allow_pickle=False)
    values = np.empty(math.prod(shape), dtype)
    data, header = values.view(np.uint8), member.size - values.nbytes

    def fill(first: int, last: int) -> None:
        with path.open("rb") as file:
            file.seek(start + header + first)
            if file.readinto(data[first:last].data) != last - first:
                raise EOFError("it ends early")

    run_in_chunks(fill, len(data), _PIECE_BYTES)
    member.stream.seek(0)
    if member.checksum is not None and member.checksum != zlib.crc32(
        data.data, zlib.crc32(member.stream.read(header))
    ):
        raise zipfile.BadZipFile(f"{member.name} fails its checksum")
    return values.reshape(shape, order="F" if is_fortran else "C")

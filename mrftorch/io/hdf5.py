"""HDF5 files, and MATLAB v7.3 files, whose arrays come out in the shape that MATLAB shows."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import h5py
import numpy as np

from mrftorch.errors import InputError
from mrftorch.io.arrays import Entries

_COMPLEX_PARTS = (("real", "imag"), ("re", "im"), ("r", "i"))
_MATLAB_NUMBERS = ("double", "single", "logical", "int", "uint")
_DEEPEST = 16


def open_file(path: Path) -> h5py.File:
    try:
        return h5py.File(path, "r", locking=False)  # locks fail on many cluster file systems
    except OSError:
        return h5py.File(path, "r")  # as it must be, if this process has the file open with locks


def members(group: h5py.Group) -> Iterator[tuple[str, h5py.Group | h5py.Dataset]]:
    """What `group` holds itself; links into other files are not followed."""
    for name in group:
        if not isinstance(group.get(name, getlink=True), h5py.ExternalLink):
            yield name, group[name]


def holds_acquisitions(node: h5py.HLObject) -> bool:
    """Whether `node` is an ISMRMRD dataset with raw data."""
    return isinstance(node, h5py.Group) and {"xml", "data"} <= dict(members(node)).keys()


def arrays(path: Path) -> Entries:
    with path.open("rb") as stream:
        step = -1 if stream.read(6) == b"MATLAB" else 1
    with open_file(path) as file:
        if any(holds_acquisitions(node) for _, node in members(file)):
            raise InputError(f"{path} is an ISMRMRD file of raw data. Read it with data=ismrmrd.")
        for name, dataset in _walk("", file, 0):
            yield name, dataset.shape[::step], dataset.dtype.itemsize, partial(_values, dataset, step < 0)


def _values(dataset: h5py.Dataset, from_matlab: bool) -> np.ndarray:
    values = np.asarray(dataset[()])
    if parts := _complex_parts(values.dtype):
        joined = np.empty(values.shape, np.result_type(values.dtype[0], np.complex64))
        joined.real, joined.imag = values[parts[0]], values[parts[1]]
        values = joined
    return values.T if from_matlab else values


def _complex_parts(dtype: np.dtype) -> tuple[str, str] | None:
    names = {name.lower(): name for name in dtype.names or ()}
    return next(((names[a], names[b]) for a, b in _COMPLEX_PARTS if set(names) == {a, b}), None)


def _walk(name: str, node: h5py.HLObject, depth: int) -> Iterator[tuple[str, h5py.Dataset]]:
    if depth > _DEEPEST or "MATLAB_sparse" in node.attrs or "MATLAB_empty" in node.attrs:
        return
    if isinstance(node, h5py.Group):
        for key, child in members(node):
            if not key.startswith("#"):  # MATLAB's own storage, reached through references
                yield from _walk(f"{name}.{key}" if name else key, child, depth + 1)
    elif isinstance(node, h5py.Dataset) and node.shape is not None:
        kind = node.attrs.get("MATLAB_class")
        kind = kind.decode() if isinstance(kind, bytes) else kind
        if h5py.check_ref_dtype(node.dtype):
            parent, _, field = name.rpartition(".")
            for index, reference in enumerate(np.ravel(node[()])):
                inner = f"{name}.{index}" if kind or not parent else f"{parent}.{index}.{field}"
                if reference:
                    yield from _walk(inner, node.file[reference], depth + 1)
        elif (node.dtype.kind in "biufc" or _complex_parts(node.dtype)) and (
            kind is None or kind.startswith(_MATLAB_NUMBERS)
        ):
            yield name, node

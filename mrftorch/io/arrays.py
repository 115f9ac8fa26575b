"""One view of every format that holds named arrays, and the search for the array that a user means."""

import importlib
import math
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mrftorch.errors import InputError
from mrftorch.io._guard import existing_file, explained, guarded, require_room

Shape = tuple[int, ...]
# What `arrays(path)` yields in each format's module: name, shape, bytes a value, and a call that reads it.
Entries = Iterator[tuple[str, Shape, int, Callable[[], np.ndarray]]]

_FORMATS = {".mat": "mat", ".npz": "npy", ".npy": "npy", ".nii": "nifti", ".nii.gz": "nifti", ".cfl": "cfl"}
_FORMATS |= dict.fromkeys((".h5", ".hdf5", ".mrd"), "hdf5")
_OTHER_SUFFIXES = (".csv", ".txt", ".tsv", ".hdr")
_HDF5_SIGNATURE = b"\x89HDF"
_MOST_LISTED = 12


class ArrayFile:
    """The numeric arrays in a file: `shapes` lists them by name, and `file[name]` is one.

    `setting` is the config key that named the file, for messages.
    """

    def __init__(self, path: str | Path, setting: str) -> None:
        self.path = Path(os.path.expanduser(_with_bart_suffix(path)))  # noqa: PTH111  (never raises)
        self.format = array_format(self.path) or ("dicom" if next(dicom_files(self.path), None) else None)
        if self.format != "dicom":
            existing_file(self.path, setting)
        if self.format is None:
            known = ", ".join([*_FORMATS, "DICOM"])
            raise InputError(f"{setting}: {self.path} is none of the formats read: {known}.")
        if self.format == "mat":
            with self.path.open("rb") as stream:
                start = stream.read(516)
            if _HDF5_SIGNATURE in (start[:4], start[512:]) or start.startswith(b"MATLAB 7.3"):
                self.format = "hdf5"
        # On demand, since each format's library takes a noticeable time to import.
        self._reader = importlib.import_module(f"mrftorch.io.{self.format}")
        self._run = guarded if self.format in ("mat", "hdf5") else explained
        self.shapes = self._run(self._list, self.path)
        if not self.shapes:
            raise InputError(f"{setting}: {self.path} holds no numbers: its arrays are empty or not numeric.")

    def __getitem__(self, name: str) -> "StoredArray":
        return StoredArray(self, name, self.shapes[name], self.label(name))

    def contents(self) -> str:
        """The arrays as text, largest first."""
        names = sorted(self.shapes, key=lambda name: -math.prod(self.shapes[name]))
        return listing(f"{name} {self.shapes[name]}" for name in names)

    def label(self, name: str) -> str:
        """What to call an array in a message."""
        return (
            str(self.path)
            if self.format in ("nifti", "cfl", "dicom") or name == "array"
            else f"{self.path}:{name}"
        )

    def called(self, *names: str) -> list[str]:
        """The arrays that have one of these lower-case names, in any letter case and inside any struct."""
        return [name for name in self.shapes if name.rpartition(".")[2].lower() in names]

    def named(self, name: str) -> list[str]:
        """The arrays that a user may mean by `name`."""
        name = name.strip("/").replace("/", ".")
        return [name] if name in self.shapes else self.called(name.lower())

    def choose(
        self,
        name: str | None,
        what: str,
        setting: str,
        *,
        usual: Sequence[str] = (),
        fits: Callable[[Shape], object] = lambda shape: math.prod(shape) > 1,
        taken: Sequence[str | None] = (),
    ) -> "StoredArray":
        """`name` if given; else the only array; else the one that `fits`, with a `usual` name if several do.

        `setting` shows how to give the name, as in "data.variable=NAME". `taken` names are something else.
        """
        if name is not None:
            found = self.named(str(name))
            problem = f"has no array named {name!r}"
        else:
            fitting = [name for name, shape in self.shapes.items() if fits(shape) and name not in taken]
            found = [name for name in self.called(*usual) if name in fitting] or fitting
            found = list(self.shapes) if len(self.shapes) == 1 and not taken else found
            problem = f"has no array that could be {what}"
        if len(found) == 1:
            return self[found[0]]
        if found:
            problem = f"has several arrays that could be {what}"
        raise InputError(f"{self.path} {problem}. It holds {self.contents()}. Set {setting}.")

    def geometry(self) -> tuple[Tensor | None, bool]:
        """The affine, if the format has one, and whether it tells more than the size of a voxel."""
        if self.format not in ("nifti", "dicom"):
            return None, False
        affine, oriented = self._run(self._reader.load_geometry, self.path)
        return torch.from_numpy(affine), oriented

    def _list(self, path: Path) -> dict[str, Shape]:
        return {name: shape for name, shape, _, _ in self._reader.arrays(path) if math.prod(shape) > 0}

    def _load(self, path: Path, wanted: str) -> np.ndarray:
        for name, shape, itemsize, read in self._reader.arrays(path):
            if name == wanted:
                require_room(path, shape, itemsize)
                return read()
        raise KeyError(wanted)


@dataclass(frozen=True)
class StoredArray:
    """An array in a file, not yet read."""

    file: ArrayFile
    name: str
    shape: Shape
    label: str

    def load(self, *, holes: bool = False) -> np.ndarray:
        """The values, which must be finite; with `holes` they may be NaN."""
        values = self.file._run(self.file._load, self.file.path, self.name)
        if values.dtype.kind not in "biufc" or values.shape != self.shape:
            raise InputError(f"{self.label} is damaged, or is not an array of numbers.")
        missing = np.isnan(values) if holes else np.False_
        require_finite(np.where(missing, 0, values) if missing.any() else values, self.label)
        return values

    def load_real(self, *, holes: bool = False) -> np.ndarray:
        """In double precision. BART stores even real values as complex ones."""
        values = self.load(holes=holes)
        if np.nan_to_num(values.imag).any():
            raise InputError(f"{self.label} is complex, but must be real. Save its magnitude or its phase.")
        return values.real.astype(np.float64)


def array_format(path: Path) -> str | None:
    return next((name for suffix, name in _FORMATS.items() if path.name.lower().endswith(suffix)), None)


def dicom_files(path: Path) -> Iterator[Path]:
    """`path` if it is a DICOM file, or those in and below it."""
    is_folder = os.path.isdir(path)  # noqa: PTH112  (never raises)
    for file in filter(os.path.isfile, sorted(path.rglob("[!.]*")) if is_folder else [path]):
        with suppress(OSError, ValueError), file.open("rb") as stream:
            if stream.read(132)[128:] == b"DICM" or file.suffix.lower() in (".dcm", ".ima"):
                yield file


def split_source(source: str | Path) -> tuple[str | None, str | None]:
    """The file and the name in "FILE", "FILE:NAME" or "NAME"."""
    text = str(source)
    file, _, name = text.rpartition(":")
    if _is_file(text):
        return text, None
    if file and (_is_file(file) or Path(file).suffix):
        return file, name
    looks_like_file = text.lower().endswith((*_FORMATS, *_OTHER_SUFFIXES))
    return (text, None) if looks_like_file or isinstance(source, Path) else (None, text)


def open_source(source: str | Path, setting: str, main: ArrayFile | None) -> tuple[ArrayFile, str | None]:
    """The file of a `source` "FILE", "FILE:NAME" or "NAME" in `main`, and the name if there is one."""
    path, name = split_source(source)
    if path is None and main is not None:
        return main, name
    return ArrayFile(path or source, setting), name if path else None


def find_array(
    source: str | Path, setting: str, what: str, main: ArrayFile | None = None, **clues: Any
) -> StoredArray:
    """The array that `setting` names as `source`. The `clues` are those of `ArrayFile.choose`."""
    file, name = open_source(source, setting, main)
    return file.choose(name, what, f"{setting}={'NAME or ' * (file is main)}FILE:NAME", **clues)


def require_finite(values: np.ndarray, label: str) -> None:
    """Refuse NaN, infinity, and values that single precision would turn into infinity."""
    if values.dtype.kind not in "fc":
        return
    largest = np.finfo(np.float32).max
    parts = (values.real, values.imag) if values.dtype.kind == "c" else (values,)
    numbers = values.ravel("K").view(values.real.dtype)  # Side by side, the parts are scanned far faster.
    with np.errstate(invalid="ignore"):
        if -largest <= numbers.min() and numbers.max() <= largest:
            return
        bad = ~np.logical_and.reduce([np.abs(part) <= largest for part in parts])
    first = tuple(int(index) for index in np.unravel_index(bad.argmax(), bad.shape))
    raise InputError(
        f"{label} holds NaN or infinite values ({bad.sum():,} of {bad.size:,}, the first at index {first}). "
        "Mend them where the file was made."
    )


def as_numbers(setting: object, key: str) -> np.ndarray:
    """A number or a list of them, which the user gave as `key`, as a vector."""
    try:
        values = np.array(setting, dtype=np.float64, ndmin=1)
    except (TypeError, ValueError):
        values = np.array([])
    if values.ndim != 1 or not values.size or not np.isfinite(values).all():
        raise InputError(f"{key} must be a finite number, a list of them, a column or a file, not {setting}.")
    return values


def to_tensor(values: np.ndarray) -> Tensor:
    """A contiguous tensor in single precision; real stays real."""
    dtype = np.complex64 if values.dtype.kind == "c" else np.float32
    return torch.from_numpy(np.require(values, dtype, ["C", "W", "A"]))


def long_axes(shape: Sequence[int]) -> Shape:
    """`shape` without the axes of length 1, which MATLAB and BART add and drop freely."""
    return tuple(size for size in shape if size != 1)


def listing(items: Iterable[str]) -> str:
    """A list of bounded length for a message, safe to print whatever a file calls its contents."""
    texts = ["".join(letter if letter.isprintable() else "?" for letter in item[:80]) for item in items]
    rest = len(texts) - _MOST_LISTED
    return ", ".join(texts[:_MOST_LISTED]) + (f" and {rest} more" if rest > 0 else "")


def _is_file(text: str) -> bool:
    return os.path.isfile(os.path.expanduser(_with_bart_suffix(text)))  # noqa: PTH111, PTH113  (never raises)


def _with_bart_suffix(path: str | Path) -> str:
    """BART users name a pair of files by either one, or by the stem."""
    text = str(path)
    paired = os.path.expanduser(text.removesuffix(".hdr") + ".cfl")  # noqa: PTH111
    is_pair = os.path.isfile(paired) and (text.endswith(".hdr") or not os.path.isfile(text))  # noqa: PTH113
    return paired if is_pair else text

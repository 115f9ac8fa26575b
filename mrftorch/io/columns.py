"""The named vectors in a schedule file of any format, and what their names say about them."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from mrftorch.errors import InputError
from mrftorch.io._guard import existing_file
from mrftorch.io.arrays import ArrayFile, StoredArray, array_format, long_axes
from mrftorch.io.table import read_table

_WIDEST = 16
_QUANTITIES = {
    "flip": r"(rf ?)?(flips?|fas?|alpha)( ?angles?)?|rf ?pulses",
    "tr": r"trs?|repetition ?times?",
    "te": r"tes?|echo ?times?",
    "rf_phase": r"(rf ?)?(phases?|ph|phi)",
}
_UNITS = {
    "deg": r"deg|degs|degrees?",
    "rad": r"rad|rads|radians?",
    "ms": r"ms|msecs?|milliseconds?",
    "us": r"[uμ]s|[uμ]secs?|microseconds?",
    "s": r"s|secs?|seconds?",
}
_RELATIVE = r"fraction|relative|rel|normali[sz]ed|extension|ext|extra|added|delta|offset"
_FILLERS = r"of|in|base|nominal|pattern|train|list|array|values?"


@dataclass(frozen=True)
class Column:
    """A vector that `load` reads. Its name may tell its `quantity`, its `unit` and that it is `relative`."""

    name: str
    label: str
    load: Callable[[], np.ndarray]

    @property
    def unit(self) -> str | None:
        return next((unit for unit, words in _UNITS.items() if self._has(words)), None)

    @property
    def relative(self) -> bool:
        return self._has(_RELATIVE)

    @property
    def quantity(self) -> str | None:
        other = "|".join([*_UNITS.values(), _RELATIVE, _FILLERS])
        core = " ".join(word for word in self._words() if not re.fullmatch(other, word))
        return next((quantity for quantity, names in _QUANTITIES.items() if re.fullmatch(names, core)), None)

    def _words(self) -> list[str]:
        leaf = re.sub(r"^(\w+\.)+(?=\w)", "", self.name)
        spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=T[RE])(?=ms)|(?<=T[re])(?=Ms)", " ", leaf)
        return re.findall(r"[^\W_]+", spaced.replace("°", " deg ").lower())

    def _has(self, words: str) -> bool:
        return any(re.fullmatch(words, word) for word in self._words())


def read_columns(path: str | Path, setting: str, *, one_quantity: bool = False) -> list[Column]:
    """The columns of a text table, or the vectors in an array file. Nameless ones are column0 etc."""
    path = existing_file(path, setting)
    if array_format(path) is None:
        table = read_table(path, one_quantity=one_quantity)
        names = [name or f"column{index}" for index, name in enumerate(table.names)]
        return [
            Column(
                name, f"{path}" if len(names) == 1 else f"{path}:{name[:60]}", partial(table.column, index)
            )
            for index, name in enumerate(names)
        ]
    file = ArrayFile(path, setting)
    columns = []
    for name, shape in file.shapes.items():
        sizes = long_axes(shape)
        if len(sizes) <= 1:
            columns.append(Column(name, file.label(name), partial(_vector, file[name], None)))
        elif len(sizes) == 2 and min(sizes) <= _WIDEST:
            for index in range(min(sizes)):
                inner = f"column{index}" if len(file.shapes) == 1 else f"{name}.column{index}"
                columns.append(Column(inner, f"{path}:{inner}", partial(_vector, file[name], index)))
    if not columns:
        raise InputError(f"{setting}: {path} holds {file.contents()}, but no vector with a value a frame.")
    return columns


def _vector(array: StoredArray, index: int | None) -> np.ndarray:
    values = array.load_real().squeeze()
    return values if index is None else values[:, index] if len(values) >= values.shape[1] else values[index]

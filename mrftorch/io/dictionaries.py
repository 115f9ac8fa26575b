"""A lab's own dictionary: a matrix of atoms and a table of the parameters of each."""

import logging
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from mrftorch.dictionary.dictionary import Dictionary
from mrftorch.errors import InputError
from mrftorch.io.arrays import ArrayFile, Shape, find_array, long_axes, to_tensor

_UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "hz": 1.0, "khz": 1e3, "rad": 1.0, "deg": math.pi / 180}
_TIMES = ("s", "ms", "us")
_UNITS_NEEDED = {"t1": _TIMES, "t2": _TIMES, "df": ("hz", "khz")}
# Where the longest relaxation time of a dictionary can lie, in seconds.
_LONGEST = {"t1": (0.02, 30.0), "t2": (0.006, 20.0)}
_SKIP = "_"
_EXAMPLE = "dictionary.columns=[t1_ms,t2_ms,b1]"

logger = logging.getLogger(__name__)


def read_dictionary(
    path: str | Path,
    *,
    columns: Sequence[str] | None = None,
    atoms: str | None = None,
    table: str | Sequence[str] | None = None,
    atom_axis: int | None = None,
) -> Dictionary:
    """Read atoms, in rows or columns, and their parameters from a .mat, .npz, .npy, .h5 or .cfl file.

    Args:
        columns: The table's columns with their units, as in `["t1_ms", "t2_ms", "b1"]`; `"_"` skips one.
            Not needed if the file has a vector for each parameter, named in this way.
        atoms: The name of the matrix of atoms, if the shapes leave it open.
        table: The table as "NAME", "FILE" or "FILE:NAME", or a list with one vector for each column.
        atom_axis: 0 if atoms are rows, 1 if they are columns; needed only for a square matrix.
    """
    file = ArrayFile(path, "dictionary.path")
    columns = _column_names(file, columns)
    parameters = _read_table(file, columns, atoms, table)
    count = len(parameters)

    def fits(shape: Shape) -> bool:
        return len(long_axes(shape)) == 2 and count in shape and math.prod(shape) != parameters.size

    array = file.choose(
        atoms, f"the {count:,} atoms that the table lists", "dictionary.atoms=NAME", fits=fits
    )
    shape, label = long_axes(array.shape), array.label
    axes = [axis for axis, size in enumerate(shape) if size == count and atom_axis in (None, axis)]
    if len(shape) != 2 or not axes:
        raise InputError(
            f"{label} has shape {array.shape}, but the table lists {count:,} atoms. "
            "Check dictionary.atoms, dictionary.table and dictionary.atom_axis."
        )
    if len(axes) > 1:
        raise InputError(f"{label} is square. Set dictionary.atom_axis=0 if atoms are rows, or 1 if columns.")
    signals = np.moveaxis(array.load().reshape(shape), axes[0], 0)
    filled = signals.any(axis=1)
    if not filled.any():
        raise InputError(f"{label} is zero everywhere. Check the export, or set dictionary.atoms.")
    if not filled.all():
        logger.warning("Left out %d atoms of %s that are zero.", (~filled).sum(), label)
        signals, parameters = signals[filled], parameters[filled]
    values = _in_our_units(parameters, columns, file.path)
    return Dictionary(to_tensor(signals), {name: to_tensor(column) for name, column in values.items()})


def _split_unit(column: str) -> tuple[str, str | None]:
    name, _, unit = column.rpartition("_")
    return (name, unit) if name and unit in _UNITS else (column, None)


def _column_names(file: ArrayFile, columns: Sequence[str] | None) -> list[str]:
    if not columns:
        leaves = [name.rpartition(".")[2].lower() for name in file.shapes]
        columns = [leaf for leaf in leaves if _split_unit(leaf)[0] in _UNITS_NEEDED and _split_unit(leaf)[1]]
        if not columns:
            raise InputError(
                f"{file.path} holds {file.contents()}, and does not say which parameter is which. "
                f"Name the table's columns in order, with units, as in {_EXAMPLE}."
            )
        size = math.prod(file.shapes[file.called(columns[0])[0]])
        columns += ["b1" for name in file.called("b1") if math.prod(file.shapes[name]) == size]
    names = [str(column).strip().lower() for column in ([columns] if isinstance(columns, str) else columns)]
    seen = ["pd"]
    for name, unit in (_split_unit(column) for column in names if column != _SKIP):
        if name in seen or not (name.isidentifier() and name.isascii()):
            raise InputError(f"dictionary.columns: {name!r} is repeated, reserved or not a plain name.")
        allowed = _UNITS_NEEDED.get(name.partition("_")[0])
        if allowed and unit not in allowed:
            options = " or ".join(f"{name.partition('_')[0]}_{unit}" for unit in allowed[:2])
            raise InputError(f"dictionary.columns: {name} needs its unit in the name: {options}.")
        seen.append(name)
    if len(seen) == 1:
        raise InputError(f"dictionary.columns names no parameter. An example is {_EXAMPLE}.")
    return names


def _read_table(
    file: ArrayFile, columns: list[str], atoms: str | None, table: str | Sequence[str] | None
) -> np.ndarray:
    """The parameters as (atoms, columns)."""
    if table is None:
        named = [file.called(column) or file.called(_split_unit(column)[0]) for column in columns]
        if all(len(found) == 1 for found in named):
            table = [found[0] for found in named]
    if isinstance(table, Sequence) and not isinstance(table, str):
        vectors = [_vector(file, source) for source in table]
        if len(vectors) != len(columns) or len({len(vector) for vector in vectors}) != 1:
            raise InputError(
                f"dictionary.table needs {len(columns)} vectors with a value for each atom, but "
                f"those in {file.path}, {list(table)}, have lengths {[len(vector) for vector in vectors]}."
            )
        return np.stack(vectors, axis=1)

    matrices = [shape for shape in file.shapes.values() if len(long_axes(shape)) == 2]
    if atoms is not None:
        matrices = [file.choose(atoms, "the atoms", "dictionary.atoms=NAME").shape]

    def fits(shape: Shape) -> bool:
        count = math.prod(shape) // len(columns)
        return _is_table(shape, len(columns)) and any(count in other for other in matrices if other != shape)

    what = f"a table with the {len(columns)} columns in dictionary.columns"
    if table is None:
        array = file.choose(None, what, "dictionary.columns to match, or dictionary.table=NAME", fits=fits)
    else:
        array = find_array(table, "dictionary.table", what, file, fits=fits)
    if not _is_table(array.shape, len(columns)):
        raise InputError(f"{array.label} has shape {array.shape}, so it is not {what}. Skip one with _.")
    values = array.load_real().squeeze()
    return (values if values.shape[-1] == len(columns) else values.T).reshape(-1, len(columns))


def _is_table(shape: Shape, width: int) -> bool:
    sizes = long_axes(shape)
    return len(sizes) == 1 if width == 1 else len(sizes) == 2 and width in sizes


def _vector(file: ArrayFile, source: str) -> np.ndarray:
    array = find_array(source, "dictionary.table", "a parameter", file)
    if len(long_axes(array.shape)) > 1:
        raise InputError(f"{array.label} has shape {array.shape}, but must be a vector.")
    return array.load_real().ravel()


def _in_our_units(parameters: np.ndarray, columns: list[str], path: Path) -> dict[str, np.ndarray]:
    values = {}
    for column, stored in zip(columns, parameters.T, strict=True):
        if column == _SKIP:
            continue
        name, unit = _split_unit(column)
        values[name] = stored * _UNITS[unit] if unit else stored
        found = f"dictionary.columns: {column} in {path} runs from {stored.min():g} to {stored.max():g}"
        if name in _LONGEST:
            if stored.min() <= 0:
                raise InputError(f"{found}, but relaxation times are positive. Check the columns' order.")
            if not _LONGEST[name][0] <= values[name].max() <= _LONGEST[name][1]:
                likely = "s" if values[name].max() < 1 else "ms" if unit == "s" else "us"
                raise InputError(f"{found}, which is implausible. Is it {name}_{likely}, or another column?")
        if name == "b1" and (stored.min() < 0 or stored.max() > 5):
            raise InputError(f"{found}, but B1 is a factor near 1. Is it in percent, or another column?")
    if "t1" in values and "t2" in values and np.mean(values["t2"] > values["t1"]) > 0.75:
        raise InputError(
            f"T2 exceeds T1 in most atoms of {path}. Check the order and units in dictionary.columns."
        )
    return values

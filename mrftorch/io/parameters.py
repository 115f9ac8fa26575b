"""The parameters of a lab's atoms: one table, an array for each parameter, or the axes of a grid."""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from mrftorch.errors import InputError
from mrftorch.io.arrays import ArrayFile, Shape, StoredArray, find_array, long_axes

# Tables (*grid, columns) for each way to lay the parameters on the atoms, and the arrays that they came from.
Reading = tuple[list[np.ndarray], list[str]]

_MOST_GRID_AXES = 6


def atom_axes(shape: Shape, grid: Shape) -> list[int]:
    """Where an array of `shape` has a `grid` of atoms: 0 if before its frames, 1 if after."""
    sizes = long_axes(shape)
    return [axis for axis, rest in enumerate((sizes[:-1], sizes[1:])) if rest and rest == long_axes(grid)]


def parameter_tables(
    file: ArrayFile, columns: list[tuple[str, str]], atoms: list[str], table: str | Sequence[str] | None
) -> Reading:
    """The values of `columns`, each named with and without its unit, for one of the arrays `atoms`."""
    width = len(columns)

    def has_atoms(grid: Shape, used: Sequence[str]) -> bool:
        return any(atom_axes(file.shapes[name], grid) for name in atoms if name not in used)

    def is_table(shape: Shape) -> bool:
        sizes = long_axes(shape)
        return len(sizes) == 1 if width == 1 else len(sizes) == 2 and width in sizes

    def fits(shape: Shape) -> bool:
        alike = [name for name in atoms if file.shapes[name] == shape]
        return is_table(shape) and has_atoms((math.prod(shape) // width,), alike)

    apart: list[StoredArray] = []
    if isinstance(table, Sequence) and not isinstance(table, str):
        apart = [find_array(source, "dictionary.table", "a parameter", file) for source in table]
    elif table is None:
        named = [file.called(full) or file.called(bare) for full, bare in columns]
        apart = [file[found[0]] for found in named if len(found) == 1]
    listed = max((math.prod(shape) for shape in file.shapes.values() if fits(shape)), default=0)
    used, tables = [array.name for array in apart if array.file is file], []
    if len(apart) == width:
        tables = _laid_out([each.load_real().squeeze() for each in apart], lambda grid: has_atoms(grid, used))
    # Beside a longer table, the vectors are only the axes that it was made from.
    if tables and (table is not None or tables[0].size >= listed):
        return tables, used
    if (apart and table is not None) or (len(apart) == width and not listed):
        raise InputError(
            f"The parameters {[array.name for array in apart]} fit no atoms in {file.path}, which holds "
            f"{file.contents()}. dictionary.table needs {width} arrays with a value for each atom, or atoms "
            "with an axis for each: a flat list does not tell the order of its grid."
        )

    what = f"a table with the {width} columns in dictionary.columns"
    if table is not None:
        array = find_array(str(table), "dictionary.table", what, file, fits=fits)
    else:
        array = file.choose(None, what, "dictionary.columns to match, or dictionary.table=NAME", fits=fits)
    if not is_table(array.shape):
        raise InputError(f"{array.label} has shape {array.shape}, so it is not {what}. Skip one with _.")
    values = array.load_real().squeeze()
    values = (values if values.shape[-1] == width else values.T).reshape(-1, width)
    return [values], [array.name] if array.file is file else []


def _laid_out(arrays: list[np.ndarray], has_atoms: Callable[[Shape], bool]) -> list[np.ndarray]:
    """Vectors as the axes of a grid, in each order that fits; or else arrays paired value by value."""
    tables = []
    long = [index for index, array in enumerate(arrays) if array.ndim]
    if all(array.ndim <= 1 for array in arrays) and len(long) <= _MOST_GRID_AXES:
        for order in itertools.permutations(long):
            if has_atoms(tuple(len(arrays[index]) for index in order)):
                spread = dict(zip(order, np.ix_(*(arrays[index] for index in order)), strict=True))
                tables.append(np.stack(np.broadcast_arrays(*map(spread.get, range(len(arrays)), arrays)), -1))
    if not tables and len({array.shape for array in arrays} - {()}) == 1:
        tables = [np.stack(np.broadcast_arrays(*arrays), -1)]
    return [table for table in tables if has_atoms(table.shape[:-1])]

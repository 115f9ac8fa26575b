"""A lab's own dictionary: a matrix of atoms and a table of the parameters of each."""

import logging
import math
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from mrftorch.dictionary.dictionary import Dictionary
from mrftorch.errors import InputError
from mrftorch.io.arrays import ArrayFile, Shape, StoredArray, long_axes, require_finite, to_tensor
from mrftorch.io.parameters import atom_axes, parameter_tables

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
    """Read atoms and their parameters from a .mat, .npz, .npy, .h5 or .cfl file.

    The atoms are the rows or the columns of a matrix, or lie on a grid such as (T1, T2, frames). Unit atoms
    get their size back from a vector with "norm" in its name. Coefficients get their basis from a matrix with
    orthonormal columns or rows, as in `atoms = D @ V'`, `D @ Vh` or `U @ D`.

    Args:
        path: The file.
        columns: The table's columns with their units, as in `["t1_ms", "t2_ms", "b1"]`; `"_"` skips one.
            Not needed if the file has an array for each parameter, named in this way.
        atoms: The name of the atoms.
        table: "NAME", "FILE" or "FILE:NAME" of the table; or a list with an array for each column, which
            holds a value for each atom or is an axis of the grid, in the order of the axes.
        atom_axis: 0 if atoms come before frames, 1 if after. Only needed if lengths do not tell.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.savez(f"{folder}/lab.npz", D=np.ones((3, 2, 50)), t1_ms=[500, 900, 1400], t2_ms=[40, 80])
    ...     read_dictionary(f"{folder}/lab.npz")
    Dictionary(atoms=6, frames=50, rank=50, parameters=('t1', 't2'))
    """
    file = ArrayFile(path, "dictionary.path")
    columns = _column_names(file, columns)
    named = None if atoms is None else file.choose(atoms, "the atoms", "dictionary.atoms=NAME")
    aliases = [(column, _split_unit(column)[0]) for column in columns]
    tables, used = parameter_tables(file, aliases, [named.name] if named else list(file.shapes), table)
    grids = {each.shape[:-1] for each in tables}

    def fits(shape: Shape) -> bool:
        return any(atom_axes(shape, grid) for grid in grids)

    what = f"the {tables[0][..., 0].size:,} atoms that the table lists"
    array = named or file.choose(None, what, "dictionary.atoms=NAME", fits=fits, taken=used)
    layouts = [
        (each, axis)
        for each in tables
        for axis in atom_axes(array.shape, each.shape[:-1])
        if atom_axis in (None, axis)
    ]
    if not layouts:
        raise InputError(
            f"{array.label} has shape {array.shape}, so it is not {what}. Check dictionary.atoms, "
            "dictionary.table and dictionary.atom_axis."
        )
    if len({axis for _, axis in layouts}) > 1:
        raise InputError(
            f"{array.label} is square. Set dictionary.atom_axis=0 if atoms are rows, or 1 if columns."
        )
    if len(layouts) > 1 and table is None:
        raise InputError(
            f"The grid of {array.label} {array.shape} has axes of equal length. List them in their order, in "
            f"both dictionary.table=[{','.join(used)}] and dictionary.columns=[{','.join(columns)}]."
        )
    parameters, axis = layouts[0]
    parameters = parameters.reshape(-1, len(columns))
    signals = array.load(holes=True).reshape((len(parameters), -1) if axis == 0 else (-1, len(parameters)))
    signals = signals if axis == 0 else signals.T
    # Atoms that were never simulated are 0, or NaN once normalised.
    filled = signals.any(axis=1) & ~np.isnan(signals).all(axis=1)
    if not filled.any():
        raise InputError(
            f"{array.label} is zero or NaN everywhere. Check the export, or set dictionary.atoms."
        )
    if not filled.all():
        logger.warning("Left out %d atoms of %s that are zero or NaN.", (~filled).sum(), array.label)
        signals, parameters = signals[filled], parameters[filled]
    require_finite(signals, array.label)
    others = [file[name] for name in file.shapes if name not in (array.name, *used)]
    signals = _with_norms(signals, filled, others, array.label)
    values = {name: to_tensor(each) for name, each in _in_our_units(parameters, columns, file.path).items()}
    basis = _basis(others, len(filled), signals.shape[1], rows=axis == 0)
    return Dictionary(to_tensor(signals), values, basis=None if basis is None else to_tensor(basis))


def _with_norms(signals: np.ndarray, filled: np.ndarray, others: list[StoredArray], label: str) -> np.ndarray:
    """`signals` at their true size, which gives proton density its scale."""
    vectors = [each for each in others if math.prod(each.shape) == len(filled)]
    found = [each for each in vectors if re.search("norm|nrm|scal", each.name.rpartition(".")[2].lower())]
    if not vectors:
        return signals
    sizes = np.linalg.norm(signals, axis=1)
    # Compression takes a little of each atom.
    unit = np.allclose(sizes, 1, atol=0.1 if found else 1e-3)
    norms = (found or vectors)[0].load(holes=True).ravel()[filled]
    if unit and len(found) == 1 and (np.abs(norms) > 0).all():
        return signals * norms[:, None]
    if unit or (found and not np.allclose(sizes, norms, rtol=0.1)):
        logger.warning(
            "%s is not used. If it holds the norms of %s, PD is off: save unit atoms with one vector `norm`.",
            (found or vectors)[0].label,
            label,
        )
    return signals


def _basis(others: list[StoredArray], count: int, rank: int, rows: bool) -> np.ndarray | None:
    """The basis (frames, rank) in the sense of `Dictionary`, if the `count` atoms are coefficients in one."""
    bases = []
    for array in others:
        sizes = long_axes(array.shape)
        if len(sizes) == 2 and rank <= min(sizes) and max(sizes) not in (rank, count):
            matrix = array.load(holes=True).reshape(sizes)
            tall = sizes[0] > sizes[1] or (
                sizes[0] == sizes[1] and not array.name.lower().endswith(("vh", "vt"))
            )
            basis = (matrix if tall else matrix.T)[:, :rank]
            if np.allclose(basis.conj().T @ basis, np.eye(rank), atol=1e-2):
                bases.append((array.label, basis.conj() if tall == rows else basis))
    if len(bases) > 1:
        raise InputError(f"Both {bases[0][0]} and {bases[1][0]} could be the atoms' basis. Keep only one.")
    return bases[0][1] if bases else None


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
        sizes = {
            size,
            *(size for shape in file.shapes.values() if len(long_axes(shape)) > 3 for size in shape),
        }
        columns += ["b1" for name in file.called("b1") if math.prod(file.shapes[name]) in sizes]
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

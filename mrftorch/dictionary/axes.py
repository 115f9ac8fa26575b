"""The parameter values that the settings of a grid describe."""

import math

import torch
from torch import Tensor

from mrftorch._runtime.memory import require_memory
from mrftorch._runtime.settings import filled
from mrftorch.dictionary.grids import parameter_grid
from mrftorch.errors import InputError
from mrftorch.options import Axis, Grid


def grid_values(grid: Grid | None = None) -> dict[str, Tensor]:
    """The paired values of the atoms, in seconds and hertz; by default, of the grid for measured data."""
    grid = grid or filled(Grid, {}, "dictionary.")
    axes = {name: axis for name, axis in grid.axes.items() if axis.size}
    require_atoms_fit(math.prod(axis.size for axis in axes.values()), len(axes))
    values = parameter_grid(
        **{
            name.split("_")[0]: _points(axis, 1e-3 if name.endswith("_ms") else 1)
            for name, axis in axes.items()
        }
    )
    if not grid.t2_below_t1:
        return values
    kept = values["t2"] < values["t1"]
    if not kept.any():
        raise InputError(
            "The grid is empty: no T2 is below a T1. Check dictionary.t1_ms and dictionary.t2_ms."
        )
    return {name: each[kept] for name, each in values.items()}


def require_atoms_fit(count: int, length: int) -> None:
    """Room for the atoms, their unit vectors, the tree's layout, and what building it holds for a while."""
    remedy = "Lower dictionary.rank, or a count such as dictionary.t1_ms.count."
    require_memory(6 * 4 * count * length, f"A dictionary of {count:,} atoms", remedy)


def _points(axis: Axis, factor: float) -> Tensor:
    if axis.points is not None:
        return (factor * torch.tensor(axis.points, dtype=torch.float64)).unique().float()
    assert axis.min is not None and axis.max is not None
    low, high = factor * axis.min, factor * axis.max
    if axis.spacing == "log":
        return torch.logspace(math.log10(low), math.log10(high), axis.size).unique()
    return torch.linspace(low, high, axis.size).unique()

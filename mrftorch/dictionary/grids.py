"""Grids over named parameters."""

import math
from typing import Any

import torch
from torch import Tensor

from mrftorch.errors import InputError


def parameter_grid(**axes: Tensor) -> dict[str, Any]:
    """Every combination of the axes' values as paired 1-D tensors; the last axis varies fastest.

    >>> parameter_grid(t1=torch.tensor([1.0, 2.0]), t2=torch.tensor([0.1, 0.2]))["t2"]
    tensor([0.1000, 0.2000, 0.1000, 0.2000])
    """
    vectors = {name: torch.atleast_1d(torch.as_tensor(axis)) for name, axis in axes.items()}
    if not vectors:
        raise InputError("The grid is empty: it has no parameter. Give at least one, such as t1.")
    for name, axis in vectors.items():
        if axis.ndim != 1 or len(axis) == 0:
            raise InputError(
                f"The grid's {name} has shape {tuple(axis.shape)}; give one or more values in 1-D."
            )
    indices = torch.meshgrid(*(torch.arange(len(axis)) for axis in vectors.values()), indexing="ij")
    return {name: axis[index.flatten()] for (name, axis), index in zip(vectors.items(), indices, strict=True)}


def paper_grid() -> dict[str, Any]:
    """241 × 202 = 48,682 pairs of T1 (0.1–5 s) and T2 (0.02–1.8 s), in constant ratios."""
    return parameter_grid(
        t1=torch.logspace(math.log10(0.1), math.log10(5.0), 241),
        t2=torch.logspace(math.log10(0.02), math.log10(1.8), 202),
    )

"""What several experiments share."""

import math
import os
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import mrftorch as mrf

# The settings around which the experiments reconstruct raw data.
RAW_DATA_DEFAULTS: dict[str, Any] = {"rank": 8, "epsilon": 0.05, "strength": 1.0, "iterations": 30}


class NoReferenceData(mrf.InputError):
    """The reference data is not at hand."""


def reference_data() -> Path:
    folder = os.environ.get("MRFTORCH_REFERENCE_DATA")
    if not folder or not Path(folder).is_dir():
        raise NoReferenceData("This needs the reference data; set MRFTORCH_REFERENCE_DATA to its folder.")
    return Path(folder)


def tissue_grid(size: int = 200) -> dict[str, Any]:
    """`size` values each of T1 (0.1–5 s) and T2 (0.01–2 s), in those pairs that have T2 below T1."""
    grid = mrf.parameter_grid(
        t1=torch.logspace(-1, math.log10(5), size), t2=torch.logspace(-2, math.log10(2), size)
    )
    return {name: values[grid["t2"] < grid["t1"]] for name, values in grid.items()}


def relative_errors(maps: dict[str, Tensor], truth: dict[str, Tensor], mask: Tensor) -> tuple[float, float]:
    """The mean absolute relative errors of T1 and T2 on `mask`, in percent."""
    t1, t2 = (100 * float((maps[name] / truth[name] - 1)[mask].abs().mean()) for name in ("t1", "t2"))
    return t1, t2

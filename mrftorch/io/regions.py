"""A table of the maps' values in labelled regions."""

import csv
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from mrftorch._runtime.atomic import atomic_path
from mrftorch.errors import InputError

_UNITS = {"t1": ("_ms", 1e3), "t2": ("_ms", 1e3), "df": ("_hz", 1)}
_STATISTICS: dict[str, Callable[[np.ndarray], Any]] = {"mean": np.mean, "median": np.median, "std": np.std}


def check_labels(labels: Tensor, source: str) -> None:
    if (labels % 1 != 0).any():
        raise InputError(
            f"regions: {source} holds fractions. Give a whole number for each region, 0 for none."
        )
    if not labels.any():
        raise InputError(
            f"regions: {source} labels no voxel of the scan. Give a whole number for each region."
        )


def write_regions(path: Path, maps: Mapping[str, Tensor], labels: Tensor, mask: Tensor | None) -> None:
    """A row for each label but 0. Voxels outside `mask` have no values, and do not count."""
    columns = {}
    for name, image in maps.items():
        suffix, factor = _UNITS.get(name, ("", 1))
        columns[name + suffix] = factor * (image.abs() if image.is_complex() else image).double().numpy(
            force=True
        )
    numbers = labels.long().numpy(force=True)
    counted = numbers if mask is None else numbers * (mask != 0).numpy(force=True)
    with atomic_path(path) as temporary, temporary.open("w", newline="", encoding="utf-8") as file:
        table = csv.writer(file)
        table.writerow(["label", "count", *(f"{name}_{each}" for name in columns for each in _STATISTICS)])
        for label in np.unique(numbers[numbers != 0]):
            inside = counted == label
            samples = [image[inside] for image in columns.values()]
            cells = [
                f"{of(each):.7g}" if len(each) else "" for each in samples for of in _STATISTICS.values()
            ]
            table.writerow([label, inside.sum(), *cells])

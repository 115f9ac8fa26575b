"""True maps, where they are known, and the errors against them. The solver never sees these."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from torch import Tensor

from mrftorch import io
from mrftorch.app.data import chosen_slices
from mrftorch.app.settings import MeasuredData
from mrftorch.dictionary.dictionary import Model
from mrftorch.errors import InputError
from mrftorch.io.tissue_maps import read_relaxation
from mrftorch.phantoms import ErrorMeasure, Phantom
from mrftorch.recon.result import Reconstruction
from mrftorch.scan import Scan, Series


class Truth(NamedTuple):
    """The known `maps`, with the "mask" to score on, and errors under the names of `metrics.json`."""

    maps: dict[str, Tensor]
    score: Callable[[Reconstruction], dict[str, float]]


def truth_of_phantom(phantom: Phantom, model: Model, scan: Scan) -> Truth:
    """Only a phantom has a true series, and so an NRMSE."""
    phantom = replace(phantom, mask=_scored(phantom.mask, scan))
    measure = ErrorMeasure(phantom, model)
    return Truth(phantom.maps | {"mask": phantom.mask}, lambda estimate: measure(estimate)._asdict())


def read_truth(data: MeasuredData, scan: Scan | Series) -> Truth:
    """T1 and T2 from a file or another run's folder, if `data.truth` names one."""
    if data.truth is None:
        return Truth({}, lambda _: {})
    read = partial(io.read_map, setting="data.truth", like=scan, slices=chosen_slices(data))
    maps = read_relaxation(data.truth, data.truth_unit, "data.truth", "data.truth_unit", read)
    inside = _scored(maps.pop("mask"), scan)

    def score(estimate: Reconstruction) -> dict[str, float]:
        errors = {}
        for name in sorted(maps.keys() & estimate.maps.keys()):
            error = (estimate.maps[name].cpu() - maps[name])[inside].abs()
            errors[f"{name}_mae"] = float(error.mean())
            errors[f"{name}_relative"] = float((error / maps[name][inside]).mean())
        return errors

    return Truth(maps | {"mask": inside}, score)


def _scored(known: Tensor, scan: Scan | Series) -> Tensor:
    if scan.mask is not None and not (known := known & scan.mask).any():
        raise InputError("data.mask covers none of the voxels whose true values are known.")
    return known

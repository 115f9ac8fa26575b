"""True maps, where they are known, and the errors against them. The solver never sees these."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from torch import Tensor

from mrftorch import io
from mrftorch.app.data import chosen_slices
from mrftorch.app.settings import MeasuredData
from mrftorch.dictionary.dictionary import Model
from mrftorch.errors import InputError
from mrftorch.io.arrays import ArrayFile
from mrftorch.phantoms import ErrorMeasure, Phantom
from mrftorch.recon.result import Reconstruction
from mrftorch.scan import Scan, Series

_SECONDS = {"s": 1.0, "ms": 1e-3}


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
    if (folder := Path(data.truth).expanduser()).is_dir():
        sources = {name: (str(folder / f"{name.upper()}map.nii.gz"), 1.0) for name in ("t1", "t2")}
    else:
        file = ArrayFile(data.truth, "data.truth")
        sources = {name: _relaxation_source(file, name, data.truth_unit) for name in ("t1", "t2")}
        if masks := file.called("mask"):
            sources["mask"] = (f"{file.path}:{masks[0]}", 1.0)
    maps = {
        name: factor * io.read_map(source, setting="data.truth", like=scan, slices=chosen_slices(data))
        for name, (source, factor) in sources.items()
    }
    known = (maps["t1"] > 0) & (maps["t2"] > 0) & (maps.pop("mask", maps["t1"]) != 0)
    if not known.any():
        raise InputError(f"data.truth: no voxel in the mask of {data.truth} has a positive T1 and T2.")
    if not 0.01 < (typical := maps["t1"][known].median()) < 20:
        raise InputError(f"data.truth: the median T1 would be {typical:g} s. Check data.truth_unit.")
    inside = _scored(known, scan)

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


def _relaxation_source(file: ArrayFile, name: str, unit: str | None) -> tuple[str, float]:
    for suffix, factor in _SECONDS.items():
        if found := file.called(f"{name}_{suffix}"):
            return f"{file.path}:{found[0]}", factor
    if not (found := file.called(name)):
        raise InputError(
            f"data.truth: {file.path} has no {name}_ms, {name}_s or {name}. It holds {file.contents()}."
        )
    if unit is None:
        raise InputError(
            f"data.truth: the unit of {file.label(found[0])} is unknown. Set data.truth_unit=s or ms."
        )
    return f"{file.path}:{found[0]}", _SECONDS[unit]

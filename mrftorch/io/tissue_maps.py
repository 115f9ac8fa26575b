"""T1, T2 and proton density that are known already: from a run's folder, or from one file of arrays."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

from mrftorch.errors import InputError
from mrftorch.io.arrays import ArrayFile, to_tensor
from mrftorch.io.maps import read_map

_SECONDS = {"s": 1.0, "ms": 1e-3}


def read_relaxation(
    path: str | Path, unit: str | None, setting: str, unit_setting: str, read: Callable[[str], Tensor]
) -> dict[str, Tensor]:
    """The maps t1 and t2 in seconds, each by `read`, and the mask of the voxels in which they count."""
    if (folder := Path(path).expanduser()).is_dir():
        sources = {name: (str(folder / f"{name.upper()}map.nii.gz"), 1.0) for name in ("t1", "t2")}
    else:
        file = ArrayFile(path, setting)
        sources = {name: _source(file, name, unit, setting, unit_setting) for name in ("t1", "t2")}
        if masks := file.called("mask"):
            sources["mask"] = (f"{file.path}:{masks[0]}", 1.0)
    maps = {name: factor * read(source) for name, (source, factor) in sources.items()}
    _require_alike(maps, path, setting)
    known = (maps["t1"] > 0) & (maps["t2"] > 0) & (maps.get("mask", maps["t1"]) != 0)
    if not known.any():
        raise InputError(f"{setting}: no voxel in the mask of {path} has a positive T1 and T2.")
    if not 0.01 < (typical := maps["t1"][known].median()) < 20:
        raise InputError(f"{setting}: the median T1 of {path} would be {typical:g} s. Check {unit_setting}.")
    return maps | {"mask": known}


def read_tissue_maps(path: Path, unit: str | None, setting: str, unit_setting: str) -> dict[str, Tensor]:
    """`read_relaxation`, and the complex "pd". Without a mask, faint voxels do not count."""
    read = partial(read_map, setting=setting)
    maps = read_relaxation(path, unit, setting, unit_setting, read)
    if path.is_dir():
        found = {"pd": path / "PDmap.nii.gz", "phase": path / "PDmap_phase.nii.gz"}
        maps |= {name: read(file) for name, file in found.items() if name == "pd" or file.exists()}
        has_mask = False
    else:
        file = ArrayFile(path, setting)
        if not (density := file.called("pd", "m0")):
            raise InputError(f"{setting}: {path} has no pd. It holds {file.contents()}.")
        maps["pd"] = to_tensor(file[density[0]].load(holes=True)).squeeze().nan_to_num()
        if phases := file.called("phase"):
            maps["phase"] = read(f"{path}:{phases[0]}")
        has_mask = bool(file.called("mask"))
    _require_alike(maps, path, setting)
    phase, size = maps.pop("phase", torch.zeros(())), maps["pd"].abs()
    if phase.abs().max() > 7:
        raise InputError(f"{setting}: the phase in {path} reaches {phase.abs().max():.0f}; give radians.")
    bright = has_mask or size > 0.2 * size.square().sum() / size.sum()
    return maps | {"pd": maps["pd"] * torch.exp(1j * phase), "mask": maps["mask"] & bright}


def _require_alike(maps: dict[str, Tensor], path: str | Path, setting: str) -> None:
    if len({each.shape for each in maps.values()}) > 1:
        shapes = ", ".join(f"{name} {tuple(each.shape)}" for name, each in maps.items())
        raise InputError(f"{setting}: the maps in {path} must have one shape, but are {shapes}.")


def _source(
    file: ArrayFile, name: str, unit: str | None, setting: str, unit_setting: str
) -> tuple[str, float]:
    for suffix, factor in _SECONDS.items():
        if found := file.called(f"{name}_{suffix}"):
            return f"{file.path}:{found[0]}", factor
    if not (found := file.called(name)):
        raise InputError(
            f"{setting}: {file.path} has no {name}_ms, {name}_s or {name}. It holds {file.contents()}."
        )
    if unit is None:
        raise InputError(
            f"{setting}: the unit of {file.label(found[0])} is unknown. Set {unit_setting}=s or ms."
        )
    return f"{file.path}:{found[0]}", _SECONDS[unit]

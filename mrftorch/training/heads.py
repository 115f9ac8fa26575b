"""The anatomy to train on: the user's maps, or random heads."""

from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d
from torch.utils.data import Dataset

from mrftorch.errors import InputError
from mrftorch.io.arrays import array_format
from mrftorch.io.tissue_maps import read_tissue_maps
from mrftorch.phantoms import Phantom, brain, from_maps
from mrftorch.training.settings import Maps

_HEAD, _VALIDATION = 0, 3
# A slice with a smaller share of tissue than this is passed over.
_EMPTY = 0.02


class RandomHeads(Dataset[Phantom]):
    """A head for every number, with a side within `sizes`. Without a seed, those that no training sees."""

    def __init__(self, sizes: Sequence[int], seed: int | None) -> None:
        self.sizes, self.seed = tuple(sizes), seed

    def __getitem__(self, number: int) -> Phantom:
        source = (_VALIDATION, number) if self.seed is None else (_HEAD, self.seed, number)
        return _random_head(self.sizes, source)


def read_volumes(maps: Maps) -> tuple[list[list[Phantom]], list[list[Phantom]]]:
    """The slices of each volume to train on, and of each that is held out."""
    folder = Path(maps.path or "").expanduser()
    if not folder.is_dir():
        raise InputError(f"maps.path: there is no folder {folder.absolute()}.")
    sources = [
        each
        for each in sorted(folder.iterdir())
        if not each.name.startswith(".")
        and ((each / "T1map.nii.gz").exists() if each.is_dir() else array_format(each))
    ]
    if len(sources) <= maps.held_out:
        raise InputError(
            f"maps.path: {folder} has {len(sources)} volumes, and maps.held_out={maps.held_out} leaves none "
            "to train on. Each is an array file with t1, t2 and pd, or the folder of a run."
        )
    volumes = [_slices(source, maps.unit) for source in sources]
    return volumes[: -maps.held_out], volumes[-maps.held_out :]


def _slices(source: Path, unit: str | None) -> list[Phantom]:
    """A volume is cut across its shortest axis."""
    maps = read_tissue_maps(source, unit, "maps.path", "maps.unit")
    if (shape := maps["t1"].shape) not in (shape[:2], shape[:3]) or len(shape) < 2:
        raise InputError(f"maps.path: the maps in {source} have shape {tuple(shape)}; give 2 or 3 axes.")
    volume = from_maps({name: maps[name] for name in ("t1", "t2", "pd")}, mask=maps["mask"])
    images = [*volume.maps.values(), volume.mask]
    stacks = [each[None] if each.ndim == 2 else each.movedim(shape.index(min(shape)), 0) for each in images]
    return [
        Phantom(dict(zip(volume.maps, planes, strict=True)), None, mask)
        for *planes, mask in zip(*stacks, strict=True)
        if mask.sum() >= _EMPTY * stacks[-1].sum((1, 2)).max()
    ]


@lru_cache(32)
def _random_head(sizes: tuple[int, ...], source: tuple[int, ...]) -> Phantom:
    """A head with lesions and smooth changes. Half of all heads have mixed borders, and half have grain."""
    random = np.random.default_rng(source)
    size, finer = int(random.integers(sizes[0], sizes[1], endpoint=True)), int(random.integers(1, 3))
    head = brain(
        (finer * size, finer * size),
        seed=int(random.integers(2**62)),
        variation=max(0.0, random.uniform(-0.04, 0.12)),
        lesions=int(random.integers(8)),
        phase=random.uniform(0.01, 1.5),
    )
    density = head.maps["pd"]

    def mean(image: Tensor) -> Tensor:
        return avg_pool2d(image[None], finer)[0]

    weight = mean(density.abs())
    rates = {name: mean(density.abs() / head.maps[name].clamp(min=1e-3)) for name in ("t1", "t2")}
    maps = {name: weight / rate.clamp(min=1e-9) for name, rate in rates.items()}
    maps["pd"] = torch.complex(mean(density.real), mean(density.imag))
    # Without grain the network learns that all fine detail is noise.
    strength, width = max(0.0, random.uniform(-0.15, 0.15)), int(random.integers(1, 5))
    for name, image in maps.items():
        noise = torch.from_numpy(random.standard_normal((1, size + width - 1, size + width - 1), np.float32))
        maps[name] = image * torch.exp(strength * width * avg_pool2d(noise, width, stride=1)[0])
    return from_maps(maps)

"""An estimate of a reconstruction's peak memory, made before it allocates anything large."""

import math

import torch

from mrftorch._runtime.memory import require_memory
from mrftorch.app import settings as schema

_COMPLEX = 8
# Iterates, descents and the temporaries of one step; a prior adds its flows along each axis.
_IMAGE_COPIES, _PRIOR_COPIES = 12, 6
_KSPACE_COPIES = 4
# A tolerance settles the rank only once the dictionary is simulated; few give less than this.
_LOW_RANK = 6
# How many more samples than a Cartesian scan of the same ratio the built-in trajectories have.
_OVERSAMPLING = 3


def require_room(
    settings: schema.Settings,
    device: torch.device,
    *,
    shape: tuple[int, ...],
    frames: int,
    coils: int = 1,
    slices: int = 1,
    samples: int | None = None,
    gridded: bool | None = None,
) -> None:
    """Refuse a job that cannot fit, naming its largest part. The sampling is the settings' unless given."""
    atoms, voxels = settings.dictionary, math.prod(shape)
    rank = min(atoms.rank or (frames if atoms.tolerance is None else _LOW_RANK), frames)
    gridded = settings.sampling.name in ("spiral", "radial") if gridded is None else gridded
    if samples is None:
        samples = int(voxels / (settings.sampling.ratio or 1) * (_OVERSAMPLING if gridded else 1))
    smaller = "data.shape" if settings.data.name == "phantom" else "the number of data.slices"
    fewer = {"phantom": "sequence.frames or data.coils", "series": "sequence.frames"}

    images = _COMPLEX * slices * voxels * rank
    parts = {f"dictionary.rank (now {rank}) or {smaller}": 3.0 * images}
    if not schema.is_matched_as_it_is(settings):
        copies = _IMAGE_COPIES + _PRIOR_COPIES * (settings.solver.prior != "none")
        kernel = 4 * 2 ** len(shape) * voxels * rank**2 if gridded and rank < frames else 0
        kspace = _COMPLEX * slices * coils * (_KSPACE_COPIES * frames * samples + 3 * voxels)
        parts = dict.fromkeys(parts, float(copies * images + kernel))
        parts[f"{fewer.get(settings.data.name, 'data.virtual_coils')}, or {smaller}"] = kspace
    size = " x ".join(map(str, shape)) + (f" x {slices}" if slices > 1 else "")
    what = f"Reconstructing {size} voxels and {frames:,} frames"
    require_memory(sum(parts.values()), what, f"Lower {max(parts, key=parts.__getitem__)}.", device=device)

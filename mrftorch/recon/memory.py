"""An estimate of a reconstruction's peak memory, made before it allocates anything large."""

import math

import torch

from mrftorch._runtime.memory import require_memory

_COMPLEX = 8
# Iterates, descents and the temporaries of one step; a prior adds its flows along each axis.
_IMAGE_COPIES, _PRIOR_COPIES = 10, 4
# Beside the scan, the steps work on about this many coils' worth of k-space.
_SPARE_COILS = 6


def require_room(
    shape: tuple[int, ...],
    rank: int,
    *,
    slices: int = 1,
    kspace: tuple[int, int, int] | None = None,
    prior: bool = False,
    device: torch.device | None = None,
) -> None:
    """Refuse what cannot fit, naming its largest part. Images have no `kspace`, (frames, coils, samples)."""
    voxels, smaller = math.prod(shape), "data.shape or the number of data.slices"
    images = _COMPLEX * slices * voxels * rank
    of_rank, of_samples = 3 * images, 0
    if kspace is not None:
        frames, coils, samples = kspace
        of_rank = (_IMAGE_COPIES + _PRIOR_COPIES * prior) * images
        of_samples = _COMPLEX * slices * ((coils + _SPARE_COILS) * frames * samples + coils * voxels)
    largest = f"dictionary.rank (now {rank})" if of_rank > of_samples else "the frames, the coils"
    size = " x ".join(map(str, (*shape, slices) if slices > 1 else shape))
    remedy = f"Lower {largest}, {smaller}."
    require_memory(of_rank + of_samples, f"Reconstructing {size} voxels", remedy, device=device)


def require_room_to_iterate(images: torch.Tensor) -> None:
    """Ask again once the operator has its kernel, whose size depends on the trajectory's structure."""
    size = (_IMAGE_COPIES - 1) * images.numel() * images.element_size()
    require_memory(
        size, "Iterating", "Lower the dictionary's rank, or the image's size.", device=images.device
    )

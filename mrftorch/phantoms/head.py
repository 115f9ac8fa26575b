"""The procedural brain phantom: where the voxels lie in the head, and which tissue values they get."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from mrftorch.errors import InputError
from mrftorch.phantoms.anatomy import Anatomy
from mrftorch.phantoms.fields import RandomField, uniform
from mrftorch.phantoms.phantom import Phantom, checked_shape, from_labels
from mrftorch.phantoms.tissues import BACKGROUND, GREY_MATTER, SEGMENTS, TISSUES, WHITE_MATTER, Tissue

_FIELD_OF_VIEW_MM = 236.0
_THICKEST_SLAB_MM = 130.0
_DEFAULT_SEED = 6
_POINTS_AT_ONCE = 32768
# Random times stay inside the default dictionary grid.
_LIMITS = {"t1": (0.12, 4.95), "t2": (0.022, 1.7)}


def brain(
    shape: Sequence[int],
    *,
    seed: int | None = None,
    variation: float = 0.0,
    lesions: int = 0,
    phase: float = 0.0,
) -> Phantom:
    """A head with the six segments of `SEGMENTS`. It fills about 40% of an axial slice.

    Args:
        shape: Voxels from front to back, from side to side and, for a slab, upwards. The anatomy is the same
            at every size.
        seed: Draws another head: its folds, size, pose, slice and tissue values. Without one, the head is
            always the same and has the values of `TISSUES`.
        variation: The relative standard deviation of a smooth change of T1, T2 and density across the head.
        lesions: How many blobs of random tissue to put in the brain. Their labels start at 6.
        phase: The standard deviation, in radians, of a smooth image phase. It makes the density complex.

    >>> head = brain((64, 64))
    >>> head.maps["t1"][head.labels == SEGMENTS.index("white matter")].unique()
    tensor([0.8110])
    """
    shape = checked_shape(shape)
    for name, value in {"variation": variation, "lesions": lesions, "phase": phase}.items():
        if not 0 <= value < math.inf:
            raise InputError(f"{name} must be 0 or more, not {value}.")
    generator = torch.Generator().manual_seed(_DEFAULT_SEED if seed is None else seed)
    anatomy, points, tissues = Anatomy(generator), _positions(shape), dict(TISSUES)
    if seed is not None:
        points = _random_pose(points, generator)
        tissues = {label: _varied(TISSUES[label], generator) for label in TISSUES if label != BACKGROUND}
    labels = _in_chunks(anatomy, points)
    for label in range(len(SEGMENTS), len(SEGMENTS) + lesions):
        labels[_lesion(points, labels, generator)] = label
        tissues[label] = _lesion_tissue(generator)

    phantom = from_labels(labels.reshape(shape), tissues)
    maps = dict(phantom.maps)
    if variation:
        for name, image in phantom.maps.items():
            field = _in_chunks(RandomField(uniform(30, 120, generator), generator), points).reshape(shape)
            varied = (image * torch.exp(variation * field)).clamp(*_LIMITS.get(name, (0, math.inf)))
            maps[name] = varied * phantom.mask
    if phase:
        field = _in_chunks(RandomField(400, generator), points).reshape(shape)
        maps["pd"] = maps["pd"] * torch.exp(1j * phase * field)
    return replace(phantom, maps=maps)


def _positions(shape: tuple[int, ...]) -> Tensor:
    """Voxel centres in millimetres, `(voxels, 3)`. A slab has cubic voxels while the head lasts."""
    sizes = (*shape, 1)[:3]
    slab = min(_FIELD_OF_VIEW_MM * sizes[2] / max(shape[:2]), _THICKEST_SLAB_MM)
    axes = [
        ((torch.arange(size, dtype=torch.float32) + 0.5) / size - 0.5) * length
        for size, length in zip(sizes, (_FIELD_OF_VIEW_MM, _FIELD_OF_VIEW_MM, slab), strict=True)
    ]
    return torch.cartesian_prod(*axes)


def _in_chunks(function: Anatomy | RandomField, points: Tensor) -> Tensor:
    return torch.cat([function(chunk) for chunk in points.split(_POINTS_AT_ONCE)])


def _random_pose(points: Tensor, generator: torch.Generator) -> Tensor:
    turn = uniform(-0.3, 0.3, generator)
    rotation = [[math.cos(turn), -math.sin(turn), 0], [math.sin(turn), math.cos(turn), 0], [0, 0, 1]]
    zoom = [uniform(0.9, 1.08, generator), uniform(0.8, 1.08, generator), 1]
    shift = [uniform(-5, 5, generator), uniform(-5, 5, generator), uniform(-12, 35, generator)]
    return points @ points.new_tensor(rotation) * points.new_tensor(zoom) + points.new_tensor(shift)


def _varied(tissue: Tissue, generator: torch.Generator) -> Tissue:
    """Values up to about a third away from those of `tissue`, as between subjects and field strengths."""
    t1, t2, density = tissue
    t1 *= math.exp(uniform(-0.35, min(0.3, math.log(_LIMITS["t1"][1] / t1)), generator))
    return t1, t2 * math.exp(uniform(-0.35, 0.35, generator)), density * uniform(0.8, 1.1, generator)


def _lesion(points: Tensor, labels: Tensor, generator: torch.Generator) -> Tensor:
    """Which voxels lie in an uneven blob around a random voxel of the brain."""
    parenchyma = (labels == GREY_MATTER) | (labels == WHITE_MATTER)
    if not parenchyma.any():
        return parenchyma
    centre = points[parenchyma][torch.randint(int(parenchyma.sum()), (), generator=generator)]
    outline = 1 + 0.2 * _in_chunks(RandomField(20, generator), points).clamp(-2, 2)
    return parenchyma & ((points - centre).norm(dim=-1) < uniform(3, 14, generator) * outline)


def _lesion_tissue(generator: torch.Generator) -> Tissue:
    t1 = math.exp(uniform(math.log(0.3), math.log(4.0), generator))
    t2 = math.exp(uniform(math.log(0.03), math.log(0.4 * t1), generator))
    return t1, t2, uniform(0.5, 1.1, generator)

"""Spiral and radial trajectories, `(frames, samples, ndim)` in cycles per voxel, in double precision.

`ratio` is the undersampling of one frame at the edge of k-space, against the Nyquist rate.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from mrftorch.errors import InputError
from mrftorch.operators.base import checked_shape

_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2
# The two-dimensional golden means of Chan and others, which spread spokes evenly over a sphere.
_GOLDEN_MEANS = (0.465571231876768, 0.682327803828019)
# Samples for each cell of the Cartesian grid along a readout.
_OVERSAMPLING = 2
# How much closer a spiral's turns lie at the centre than at the edge.
_CENTRE_DENSITY = 4


def spiral(shape: Sequence[int], frames: int, ratio: float = 16) -> Tensor:
    """One variable-density interleaf a frame, from a set of `ceil(ratio)` that fills k-space.

    Successive frames take interleaves about a golden angle apart. In 3-D the spirals lie in the plane of
    axes 0 and 1 and are stacked along axis 2; each frame has every partition, each with its own interleaf.
    """
    shape = _checked(shape, frames, ratio)
    arm = _spiral_arm(max(shape[:2]), ratio)
    interleaves = math.ceil(ratio)
    coprime = (step for step in range(1, interleaves + 1) if math.gcd(step, interleaves) == 1)
    stride = min(coprime, key=lambda step: abs(step - interleaves / _GOLDEN_RATIO**2))
    partitions = shape[2] if len(shape) == 3 else 1
    turn = (torch.arange(interleaves)[:, None] + torch.arange(partitions)) * stride % interleaves
    points = torch.view_as_real(arm * torch.exp(2j * math.pi * turn.double() / interleaves)[..., None])
    if len(shape) == 3:
        height = (torch.arange(partitions, dtype=torch.float64) - partitions // 2) / partitions
        points = torch.cat([points, height[:, None, None].expand(*points.shape[:3], 1)], -1)
    return points.flatten(1, 2)[torch.arange(frames) % interleaves]


def radial(shape: Sequence[int], frames: int, ratio: float = 16) -> Tensor:
    """Spokes through the centre, each 111.25° on from the last; in 3-D, by the golden means.

    A frame has one in `ratio` of the spokes that the Nyquist rate asks for, and at least one.
    """
    shape = _checked(shape, frames, ratio)
    size = max(shape)
    needed = math.pi / 2 * math.prod(sorted(shape)[1:])
    count = torch.arange(frames * max(1, round(needed / ratio)), dtype=torch.float64)
    if len(shape) == 2:
        angle = count * math.pi / _GOLDEN_RATIO
        directions = torch.stack([angle.cos(), angle.sin()], -1)
    else:
        height, angle = count * _GOLDEN_MEANS[0] % 1, count * _GOLDEN_MEANS[1] * 2 * math.pi
        across = (1 - height**2).sqrt()
        directions = torch.stack([across * angle.cos(), across * angle.sin(), height], -1)
    radius = torch.arange(_OVERSAMPLING * size, dtype=torch.float64) / (_OVERSAMPLING * size) - 0.5
    return (directions[:, None] * radius[:, None]).reshape(frames, -1, len(shape))


def _spiral_arm(size: int, ratio: float) -> Tensor:
    """kx + i ky at equal steps along an arm whose turns end `ratio` cells apart."""
    radius = torch.linspace(0, size / 2, 64 * size, dtype=torch.float64)
    centre_gap = max(1, ratio / _CENTRE_DENSITY)
    gap = centre_gap + (ratio - centre_gap) * radius / (size / 2)
    angle = _integral(2 * math.pi / gap, radius)
    length = _integral((1 + (2 * math.pi * radius / gap) ** 2).sqrt(), radius)
    steps = torch.arange(0, float(length[-1]), 1 / _OVERSAMPLING, dtype=torch.float64)
    after = torch.searchsorted(length, steps, right=True)
    share = (steps - length[after - 1]) / (length[after] - length[after - 1])
    return torch.polar(*(torch.lerp(v[after - 1], v[after], share) for v in (radius / size, angle)))


def _integral(values: Tensor, over: Tensor) -> Tensor:
    return torch.cat([values.new_zeros(1), torch.cumulative_trapezoid(values, over)])


def _checked(shape: Sequence[int], frames: int, ratio: float) -> tuple[int, ...]:
    sizes = checked_shape(shape)
    if len(sizes) not in (2, 3):
        raise InputError(f"`shape` is {sizes}; a non-Cartesian image has two or three axes.")
    if frames < 1:
        raise InputError(f"`frames` must be at least 1; got {frames}.")
    if not 1 <= ratio <= math.prod(sizes):
        raise InputError(f"The sampling `ratio` must lie between 1 and the number of voxels; got {ratio}.")
    return sizes

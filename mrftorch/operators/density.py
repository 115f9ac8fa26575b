"""Density weights for any set of k-space points."""

import torch
from torch import Tensor

from mrftorch._runtime.tensors import is_tracked
from mrftorch.operators.gridding import to_grid, to_points

_ITERATIONS = 4


def density_weights(points: Tensor, visits: Tensor, shape: tuple[int, ...]) -> Tensor:
    """The k-space area, in grid cells, that each acquisition of a point stands for.

    This is the iteration of Pipe and Menon: divide the weights by their own smoothed sum until that is one.
    The smoothing is Fejér's kernel, which is never negative, applied as a triangular window in the image.

    Args:
        points: `(samples, ndim)`, in cycles per voxel.
        visits: `(samples,)`, how often each point is acquired.
        shape: the image's size in voxels.
    """
    doubled = [2 * size for size in shape]
    window = points.new_ones(())
    for size in shape:
        offset = torch.arange(-size, size, dtype=points.dtype, device=points.device)
        window = window[..., None] * (1 - offset.abs() / size) / size
    weights = torch.ones_like(points[:, 0])
    for _ in range(_ITERATIONS):
        image = to_grid(torch.complex(weights, torch.zeros_like(weights))[None, None], points[None], doubled)
        smoothed = to_points(image * window if is_tracked(image) else image.mul_(window), points[None])[
            0, 0
        ].real
        # A point's own share is a lower bound, which rounding beside a very dense centre could break.
        weights = weights / torch.maximum(smoothed, weights)
    return weights / visits

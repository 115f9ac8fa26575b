"""A plain least-squares fit, for questions about the encoding that need no dictionary."""

import torch
from torch import Tensor

from mrftorch.operators.base import LinearOperator

# Below this share of the first residual, further steps would fit the error of an approximate `normal`.
_SETTLED = 3e-3


def least_squares(
    operator: LinearOperator, backprojection: Tensor, iterations: int, start: Tensor | None = None
) -> Tensor:
    """Conjugate gradients on Aᴴ W A x = `backprojection`, for each item of a batch by itself."""
    axes = tuple(range(-len(operator.image_shape), 0))

    def inner(a: Tensor, b: Tensor) -> Tensor:
        return (a.conj() * b).real.sum(axes, keepdim=True).clamp(min=1e-30)

    scale = backprojection.abs().max().clamp(min=1e-30)
    images = torch.zeros_like(backprojection) if start is None else start / scale
    left = backprojection / scale - (0 if start is None else operator.normal(images))
    direction, settled = left, _SETTLED**2 * inner(left, left)
    energy = inner(left, left)
    for _ in range(iterations):
        curved = operator.normal(direction)
        # An approximate `normal` can bend the wrong way, along what the data hardly see.
        curvature = inner(direction, curved)
        step = torch.where((curvature > 1e-30) & (energy > settled), energy / curvature, 0)
        images, left, before = images + step * direction, left - step * curved, energy
        energy = inner(left, left)
        direction = left + energy / before * direction
    return images * scale

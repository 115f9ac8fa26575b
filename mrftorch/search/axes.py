"""Turns points that are not compressed to their principal axes, which keeps every distance.

Their first coordinates, the *head*, then hold nearly all the variance. The last ones, in which the points
have nothing but rounding, merge into one.
"""

import math

import numpy as np
import torch
from torch.nn.functional import pad

from mrftorch._runtime.kernels import Array, lean_kernel
from mrftorch._runtime.lanes import LANES, item, load, store, zeros
from mrftorch.search.metric import padded

NO_AXES = np.empty((0, 0, LANES))
_VARIANCE_IN_TAIL, _POINTS_SAMPLED = 1e-5, 2048
# Turning a query costs the square of its length, and must shorten the head by many coordinates to pay.
_LONGEST, _WORTH_TURNING = 128, 16


def to_principal_axes(rows: Array) -> tuple[Array, Array, int]:
    """The real `rows` turned, the axes `(groups, width, 16)`, and the head; without a gain, no axes."""
    width = rows.shape[1]
    if _WORTH_TURNING < width <= _LONGEST:
        chosen = np.random.default_rng(0).integers(len(rows), size=_POINTS_SAMPLED)
        sample = torch.from_numpy(rows[chosen]).double()
        axes = torch.linalg.eigh(sample.T @ sample).eigenvectors.flip(1).contiguous()
        variances = torch.stack([sample, sample @ axes]).var(1).flip(1).cumsum(1)
        before, head = (variances > _VARIANCE_IN_TAIL * variances[:, -1:]).sum(1).clamp(min=4).tolist()
        if before - head >= _WORTH_TURNING:
            in_lanes = pad(axes, (0, -width % LANES)).unflatten(1, (-1, LANES)).transpose(0, 1).contiguous()
            whole = turned(rows, in_lanes.numpy(), width)
            beyond = np.square(whole[:, ::-1], dtype=np.float64).cumsum(axis=1)
            needed = (beyond > (4 * np.finfo(rows.dtype).eps) ** 2 * beyond[:, -1:]).any(axis=0).sum()
            length = min(width, padded(max(head, int(needed)) + 1))
            return turned(rows, in_lanes.numpy(), length), in_lanes.numpy(), head
    return rows, NO_AXES, width


def turned(rows: Array, axes: Array, length: int) -> Array:
    """`rows`, of one part or two, in the coordinates of `axes`, with each part merged down to `length`."""
    parts = rows.reshape(-1, axes.shape[1])
    result = np.empty((len(parts), length), rows.dtype)
    _turn(parts, axes, np.empty(len(axes) * LANES), result)
    return result.reshape(len(rows), -1)


@lean_kernel
def _turn(rows: Array, axes: Array, whole: Array, result: Array) -> None:
    """In double precision, so that each coordinate is rounded only once."""
    width, length = rows.shape[1], result.shape[1]
    for row in range(len(rows)):
        for group in range(len(axes)):
            even = odd = zeros(axes)
            for i in range(0, width, 2):
                even += item(rows, row * width + i) * load(axes, group * width + i)
                odd += item(rows, row * width + i + 1) * load(axes, group * width + i + 1)
            store(whole, group, even + odd)
        for i in range(length):
            result[row, i] = whole[i]
        if length < width:
            merged = 0.0
            for i in range(length - 1, width):
                merged += item(whole, i) ** 2
            result[row, length - 1] = math.sqrt(merged)

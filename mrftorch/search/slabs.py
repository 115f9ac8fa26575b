"""Fits a slab to each branch: a box along its main directions, and a thickness across them.

On a smooth manifold the slab is far thinner than the branch's ball, so it can dismiss a branch even when the
query lies far off the manifold, where all the balls are about equally near.

The directions lie in the *head*: the first coordinates, or all of them. The *tail* has its own thickness.
"""

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

from mrftorch._runtime.kernels import Array, summing_kernel
from mrftorch._runtime.lanes import LANES, aligned_empty
from mrftorch._runtime.threads import run_in_chunks
from mrftorch.search.metric import alignment, offsets

DIRECTIONS = 3
# Rows of the extents; the box has one middle and one half-width for each direction.
RADIUS, THICKNESS, TAIL, MIDDLE, HALF_WIDTH, EXTENTS = 0, 1, 2, 3, 3 + DIRECTIONS, 3 + 2 * DIRECTIONS
_POWER_ITERATIONS, _MEMBERS_SAMPLED, _NUMBERS_AT_ONCE = 3, 32, 1 << 19


def fit_slabs(
    rows: Array, half: int, head: int, order: Array, firsts: Array, lasts: Array
) -> tuple[Array, ...]:
    """The extents, directions and thicknesses of `Blocks`, for the branches `order[first:last]`."""
    width, shape = rows.shape[1], firsts.shape
    firsts, sizes = firsts.flatten().astype(np.int64), np.maximum(lasts - firsts, 1).ravel().astype(np.int64)
    directions = np.zeros((len(firsts), DIRECTIONS, head), rows.dtype)
    (wanted,) = np.nonzero(sizes > 1)
    for some in np.array_split(wanted, 1 + len(wanted) * _MEMBERS_SAMPLED * width // _NUMBERS_AT_ONCE):
        steps = sizes[some, None] * np.arange(_MEMBERS_SAMPLED) // _MEMBERS_SAMPLED
        members = torch.from_numpy(rows[order[firsts[some, None] + steps]])
        directions[some] = _main_directions(
            offsets(members, members[:, :1], half)[..., :head].double()
        ).numpy()

    extents, thicknesses = np.zeros((len(firsts), EXTENTS)), np.zeros((len(firsts), width), rows.dtype)
    # Branches come largest first, and in that order one thread would have most of the work.
    wanted = np.random.default_rng(0).permutation(wanted)
    work = partial(_measure, rows, half, order, wanted, firsts, sizes, directions, extents, thicknesses)
    run_in_chunks(lambda first, last: work(np.empty(width, rows.dtype), first, last), len(wanted), LANES)
    low, high = extents[:, MIDDLE:HALF_WIDTH], extents[:, HALF_WIDTH:]
    low[:], high[:] = (high + low) / 2, (high - low) / 2
    extents[:, :MIDDLE] **= 0.5
    extents[sizes == 1, RADIUS] = -math.inf
    return tuple(_in_lanes(each, shape, rows.dtype) for each in (extents, directions.mT, thicknesses))


def _in_lanes(values: Array, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """`(blocks × 16, ...)` as `(blocks, ..., 16)`."""
    values = np.moveaxis(values.reshape(*shape, *values.shape[1:]), 1, -1)
    result = aligned_empty(values.shape, dtype)
    result[...] = values
    return result


def _main_directions(spread: Tensor) -> Tensor:
    """By power iteration, for `(branches, members, head)`. Any orthonormal ones give a valid slab."""
    directions, radius = [], spread.norm(dim=2).amax(1)[:, None, None]
    spread = spread / radius.clamp(min=1e-300)
    for _ in range(DIRECTIONS):
        length, longest = spread.norm(dim=2, keepdim=True).max(1, keepdim=True)
        direction = spread.take_along_dim(longest, 1)
        for _ in range(_POWER_ITERATIONS):
            direction = direction @ spread.mT @ spread
        # What is left below this length is rounding, and not orthogonal to the directions so far.
        direction = torch.where(length > 1e-5, direction / direction.norm(dim=2, keepdim=True), 0)
        spread = spread - (spread @ direction.mT) * direction
        directions.append(direction)
    return torch.cat(directions, 1)


@summing_kernel
def _measure(
    rows: Array,
    half: int,
    order: Array,
    wanted: Array,
    firsts: Array,
    sizes: Array,
    directions: Array,
    extents: Array,
    thicknesses: Array,
    offset: Array,
    first: int,
    last: int,
) -> None:
    """Leaves the squares of the radius and thicknesses in `extents`, and the box's lower and upper ends."""
    width, head, number = rows.shape[1], directions.shape[2], rows.dtype.type
    for turn in range(first, last):
        branch = wanted[turn]
        centre, extent, thickness = rows[order[firsts[branch]]], extents[branch], thicknesses[branch]
        for member in range(firsts[branch] + 1, firsts[branch] + sizes[branch]):
            row = rows[order[member]]
            cosine, sine = alignment(row, centre, half) if half else (1.0, 0.0)
            squared = across = tail = 0.0
            for i in range(width):
                other = 0 if not 0 < half < width else row[i + half] if i < half else -row[i - half]
                value = cosine * row[i] + sine * other - centre[i]
                offset[i], squared = value, squared + value * value
            for k in range(DIRECTIONS):
                along = number(0)
                for i in range(head):
                    along += offset[i] * directions[branch, k, i]
                for i in range(head):
                    offset[i] -= along * directions[branch, k, i]
                extent[MIDDLE + k] = min(extent[MIDDLE + k], along)
                extent[HALF_WIDTH + k] = max(extent[HALF_WIDTH + k], along)
            for i in range(width):
                thickness[i] = max(thickness[i], abs(offset[i]))
                across += offset[i] * offset[i] if i < head else 0
                tail += 0 if i < head else offset[i] * offset[i]
            extent[RADIUS], extent[TAIL] = max(extent[RADIUS], squared), max(extent[TAIL], tail)
            extent[THICKNESS] = max(extent[THICKNESS], across)

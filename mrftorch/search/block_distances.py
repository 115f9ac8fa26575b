"""Distances from one query to the 16 centres of a block, and lower bounds for the branches behind them."""

from typing import Any

import numpy as np

from mrftorch._lanes import absolute, load, maximum, sqrt, store, zeros
from mrftorch.search.blocks import DIRECTIONS, EXTENTS, HALF_WIDTH, MIDDLE, RADIUS, THICKNESS, Blocks
from mrftorch.search.metric import Array, inner_kernel

Lanes = Any
_TINY = 1e-30


@inner_kernel
def to_centres(query: Array, centres: Array, block: int, half: int, offsets: Array) -> tuple[Lanes, Lanes]:
    """Squared distances, and |⟨centre, query⟩| if the phase is free. Leaves query − centre in `offsets`."""
    if half:
        return _phase_invariant(query, centres, block, half, offsets)
    width = centres.shape[1]
    row = block * width
    even = odd = zeros(centres)  # Two sums, so that neither waits for its last addition.
    for i in range(0, width, 2):
        a, b = query[i] - load(centres, row + i), query[i + 1] - load(centres, row + i + 1)
        even += a * a
        odd += b * b
        store(offsets, i, a)
        store(offsets, i + 1, b)
    return even + odd, zeros(centres)


@inner_kernel
def _phase_invariant(
    query: Array, centres: Array, block: int, half: int, offsets: Array
) -> tuple[Lanes, Lanes]:
    width = centres.shape[1]
    row = block * width
    real = imaginary = zeros(centres)
    for i in range(half):
        real += query[i] * load(centres, row + i)
        imaginary += query[half + i] * load(centres, row + i)
    for i in range(half, width):
        real += query[i] * load(centres, row + i)
        imaginary -= query[i - half] * load(centres, row + i)
    # Where the overlap is zero any phase will do; the shift picks phase 0 and vanishes elsewhere.
    real += 1e-18
    overlap = sqrt(real * real + imaginary * imaginary)
    cosine, sine = real / overlap, imaginary / overlap

    real_sum = imaginary_sum = zeros(centres)
    for i in range(half):
        a = cosine * query[i] + sine * query[half + i] - load(centres, row + i)
        b = cosine * query[half + i] - sine * query[i]
        store(offsets, i, a)
        if width > half:
            b -= load(centres, row + half + i)
            store(offsets, half + i, b)
        real_sum += a * a
        imaginary_sum += b * b
    return real_sum + imaginary_sum, overlap


@inner_kernel
def squared_to_slabs(blocks: Blocks, block: int, squared: Lanes, offsets: Array) -> Lanes:
    """Squared Euclidean distances to the slabs, from what `to_centres` found."""
    width = blocks.centres.shape[1]
    first = second = third = zeros(offsets)
    for i in range(width):
        offset, row = load(offsets, i), (block * width + i) * DIRECTIONS
        first += offset * load(blocks.directions, row)
        second += offset * load(blocks.directions, row + 1)
        third += offset * load(blocks.directions, row + 2)

    row = block * EXTENTS
    across, beside = squared, zeros(offsets)
    for k, along in enumerate((first, second, third)):
        across -= along * along
        outside = absolute(along - load(blocks.extents, row + MIDDLE + k)) - load(
            blocks.extents, row + HALF_WIDTH + k
        )
        outside = maximum(outside, 0)
        beside += outside * outside
    above = maximum(sqrt(maximum(across, 0)) - load(blocks.extents, row + THICKNESS), 0)
    rounding = 8 * np.finfo(offsets.dtype).eps * squared
    return beside + above * above - rounding


@inner_kernel
def phase_allowance(blocks: Blocks, block: int, squared: Lanes, overlap: Lanes, query_norm: float) -> Lanes:
    """The most that a squared distance can fall when a member takes its own phase and not its centre's.

    With query and member turned to the centre's phase, their inner product has an imaginary part of at most
    distance × radius and a real part of at least overlap − ‖query‖ × radius. The fall is
    2 (|product| − real) ≤ imaginary² / real.
    """
    radius = maximum(load(blocks.extents, block * EXTENTS + RADIUS), 0)
    return squared * radius * radius / maximum(overlap - query_norm * radius, _TINY)

"""Lower bounds for the distances from one query to the 16 branches of a block."""

from typing import Any

import numpy as np

from mrftorch._runtime.kernels import Array, inner_kernel
from mrftorch._runtime.lanes import absolute, item, load, maximum, minimum, sqrt, zeros
from mrftorch.search.blocks import Blocks
from mrftorch.search.centres import Lanes, polar
from mrftorch.search.slabs import DIRECTIONS, EXTENTS, HALF_WIDTH, MIDDLE, RADIUS, TAIL, THICKNESS

_TINY = 1e-30


@inner_kernel
def squared_to_slabs(
    blocks: Blocks, block: int, query: Array, half: int, squared: Lanes, offsets: Array
) -> Lanes:
    """Squared Euclidean distances to the slabs, from what `to_centres` found."""
    head, row = blocks.directions.shape[1], block * blocks.centres.shape[1]
    in_head = beside = zeros(offsets)
    alongs = (beside, beside, beside)
    for i in range(head):
        offset = load(offsets, i) if half else item(query, i) - load(blocks.centres, row + i)
        in_head += offset * offset
        alongs = _add_along(alongs, offset, blocks.directions, block * head + i)

    row, across = block * EXTENTS, in_head
    for k in range(DIRECTIONS):
        across -= alongs[k] * alongs[k]
        middle, half_width = (
            load(blocks.extents, row + MIDDLE + k),
            load(blocks.extents, row + HALF_WIDTH + k),
        )
        outside = maximum(absolute(alongs[k] - middle) - half_width, 0)
        beside += outside * outside
    above = maximum(sqrt(maximum(across, 0)) - load(blocks.extents, row + THICKNESS), 0)
    behind = maximum(sqrt(maximum(squared - in_head, 0)) - load(blocks.extents, row + TAIL), 0)
    # With np.finfo here, loading the kernel would import SciPy.
    rounding = 8 * (2.0**-23 if offsets.itemsize == 4 else 2.0**-52) * squared
    return beside + above * above + behind * behind - rounding


@inner_kernel
def _add_along(
    sums: tuple[Lanes, ...], factor: Any, directions: Array, row: int
) -> tuple[Lanes, Lanes, Lanes]:
    """`sums` plus `factor` times one coordinate of each direction."""
    return (
        sums[0] + factor * load(directions, row * DIRECTIONS),
        sums[1] + factor * load(directions, row * DIRECTIONS + 1),
        sums[2] + factor * load(directions, row * DIRECTIONS + 2),
    )


@inner_kernel
def phase_allowance(blocks: Blocks, block: int, squared: Lanes, overlap: Lanes, query_norm: float) -> Lanes:
    """The most that a squared distance can fall when a member takes its own phase and not its centre's.

    With query and member turned to the centre's phase, their inner product has an imaginary part of at most
    distance × radius and a real part of at least overlap − ‖query‖ × radius. The fall is
    2 (|product| − real) ≤ imaginary² / real.
    """
    radius = maximum(load(blocks.extents, block * EXTENTS + RADIUS), 0)
    return squared * radius * radius / maximum(overlap - query_norm * radius, _TINY)


@inner_kernel
def most_overlap(
    blocks: Blocks, block: int, query: Array, query_norm: float, moduli: Array, half: int
) -> Lanes:
    """The largest inner product, or modulus of it if the phase is free, of the query with each branch.

    For a query nearly orthogonal to all points, a slab's one thickness says little. This bound takes the
    thickness along each coordinate, weighted by the `moduli` of the query's coordinates.
    """
    width = blocks.centres.shape[1]
    rest = zeros(query)
    for i in range(width):
        rest += item(moduli, i) * load(blocks.thicknesses, block * width + i)
    thickness, tail = (
        load(blocks.extents, block * EXTENTS + THICKNESS),
        load(blocks.extents, block * EXTENTS + TAIL),
    )
    rest = minimum(rest, query_norm * sqrt(thickness * thickness + tail * tail))

    real, real_slopes = _over_box(blocks, block, query, np.int64(0), width)
    if half == 0:
        return real + absolute(real_slopes[0]) + absolute(real_slopes[1]) + absolute(real_slopes[2]) + rest
    imaginary, imaginary_slopes = _over_box(blocks, block, query, half, half)
    # The product ranges over a polygon; enclose that in a rectangle that points away from zero.
    cosine, sine, along = polar(real, imaginary)
    across = zeros(query)
    for k in range(DIRECTIONS):
        along += absolute(cosine * real_slopes[k] + sine * imaginary_slopes[k])
        across += absolute(cosine * imaginary_slopes[k] - sine * real_slopes[k])
    return sqrt(along * along + across * across) + rest


@inner_kernel
def _over_box(
    blocks: Blocks, block: int, query: Array, shift: int, turn: int
) -> tuple[Lanes, tuple[Lanes, ...]]:
    """An inner product at the middle of the box, and its change from there to each face.

    The factor is the query from `shift` on; from coordinate `turn` on, it is minus the query's beginning.
    """
    width, head = blocks.centres.shape[1], blocks.directions.shape[1]
    value = zeros(query)
    slopes = (value, value, value)
    for i in range(width):
        factor = item(query, shift + i) if i < turn else -item(query, i - turn)
        value += factor * load(blocks.centres, block * width + i)
        if i < head:
            slopes = _add_along(slopes, factor, blocks.directions, block * head + i)
    first, second, third = slopes
    middle, half_width = block * EXTENTS + MIDDLE, block * EXTENTS + HALF_WIDTH
    for k in range(DIRECTIONS):
        value += slopes[k] * load(blocks.extents, middle + k)
    return value, (
        first * load(blocks.extents, half_width),
        second * load(blocks.extents, half_width + 1),
        third * load(blocks.extents, half_width + 2),
    )

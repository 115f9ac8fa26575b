"""Distances from one query to the 16 centres of a block, and lower bounds for the branches behind them."""

from typing import Any

import numpy as np

from mrftorch._runtime.kernels import Array, inner_kernel
from mrftorch._runtime.lanes import absolute, item, load, maximum, minimum, sqrt, store, zeros
from mrftorch.search.blocks import DIRECTIONS, EXTENTS, HALF_WIDTH, MIDDLE, RADIUS, THICKNESS, Blocks

Lanes = Any
_TINY = 1e-30


@inner_kernel
def to_centres(
    query: Array, centres: Array, block: int, half: int, offsets: Array, keep: bool
) -> tuple[Lanes, Lanes]:
    """Squared distances, and |⟨centre, query⟩| if the phase is free. `keep` fills `offsets`."""
    if half:
        return _phase_invariant(query, centres, block, half, offsets)
    width = centres.shape[1]
    row = block * width
    a = b = c = d = zeros(centres)  # Four sums, so that none waits for its last addition.
    for i in range(0, width, 4):
        a += _squared_offset(query, centres, row, i, offsets, keep)
        b += _squared_offset(query, centres, row, i + 1, offsets, keep)
        c += _squared_offset(query, centres, row, i + 2, offsets, keep)
        d += _squared_offset(query, centres, row, i + 3, offsets, keep)
    return (a + b) + (c + d), zeros(centres)


@inner_kernel
def _squared_offset(query: Array, centres: Array, row: int, i: int, offsets: Array, keep: bool) -> Lanes:
    offset = item(query, i) - load(centres, row + i)
    if keep:
        store(offsets, i, offset)
    return offset * offset


@inner_kernel
def _phase_invariant(
    query: Array, centres: Array, block: int, half: int, offsets: Array
) -> tuple[Lanes, Lanes]:
    width = centres.shape[1]
    row = block * width
    real = imaginary = zeros(centres)
    for i in range(half):
        real += item(query, i) * load(centres, row + i)
        imaginary += item(query, half + i) * load(centres, row + i)
    for i in range(half, width):
        real += item(query, i) * load(centres, row + i)
        imaginary -= item(query, i - half) * load(centres, row + i)
    cosine, sine, overlap = _polar(real, imaginary)

    real_sum = imaginary_sum = zeros(centres)
    for i in range(half):
        a = cosine * item(query, i) + sine * item(query, half + i) - load(centres, row + i)
        b = cosine * item(query, half + i) - sine * item(query, i)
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
    even = odd = (zeros(offsets), zeros(offsets), zeros(offsets))
    for i in range(0, width, 2):
        even = _add_along(even, load(offsets, i), blocks.directions, block * width + i)
        odd = _add_along(odd, load(offsets, i + 1), blocks.directions, block * width + i + 1)
    first, second, third = even[0] + odd[0], even[1] + odd[1], even[2] + odd[2]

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
    rest = minimum(rest, query_norm * load(blocks.extents, block * EXTENTS + THICKNESS))

    real, real_slopes = _over_box(blocks, block, query, 0, width)
    if half == 0:
        return real + absolute(real_slopes[0]) + absolute(real_slopes[1]) + absolute(real_slopes[2]) + rest
    imaginary, imaginary_slopes = _over_box(blocks, block, query, half, half)
    # The product ranges over a polygon; enclose that in a rectangle that points away from zero.
    cosine, sine, along = _polar(real, imaginary)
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
    width = blocks.centres.shape[1]
    value = zeros(query)
    slopes = (value, value, value)
    for i in range(width):
        factor = item(query, shift + i) if i < turn else -item(query, i - turn)
        row = block * width + i
        value += factor * load(blocks.centres, row)
        slopes = _add_along(slopes, factor, blocks.directions, row)
    first, second, third = slopes
    middle, half_width = block * EXTENTS + MIDDLE, block * EXTENTS + HALF_WIDTH
    for k, slope in enumerate(slopes):
        value += slope * load(blocks.extents, middle + k)
    return value, (
        first * load(blocks.extents, half_width),
        second * load(blocks.extents, half_width + 1),
        third * load(blocks.extents, half_width + 2),
    )


@inner_kernel
def _polar(real: Lanes, imaginary: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Cosine, sine and modulus. At zero any phase will do; the shift picks 0 and vanishes elsewhere."""
    real += 1e-18
    modulus = sqrt(real * real + imaginary * imaginary)
    return real / modulus, imaginary / modulus, modulus

"""Distances from one query to the 16 centres of a block."""

from typing import Any

from mrftorch._runtime.kernels import Array, inner_kernel
from mrftorch._runtime.lanes import item, load, sqrt, store, zeros

Lanes = Any


@inner_kernel
def to_centres(query: Array, centres: Array, block: int, half: int, offsets: Array) -> tuple[Lanes, Lanes]:
    """Squared distances, and |⟨centre, query⟩| if the phase is free, in which case it fills `offsets`."""
    if half:
        return _phase_invariant(query, centres, block, half, offsets)
    row = block * centres.shape[1]
    a = b = c = d = zeros(centres)  # Four sums, so that none waits for its last addition.
    for i in range(0, centres.shape[1], 4):
        e, f = item(query, i) - load(centres, row + i), item(query, i + 1) - load(centres, row + i + 1)
        g, h = (
            item(query, i + 2) - load(centres, row + i + 2),
            item(query, i + 3) - load(centres, row + i + 3),
        )
        a, b, c, d = a + e * e, b + f * f, c + g * g, d + h * h
    return (a + b) + (c + d), zeros(centres)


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
    cosine, sine, overlap = polar(real, imaginary)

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
def polar(real: Lanes, imaginary: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Cosine, sine and modulus. At zero any phase will do; the shift picks 0 and vanishes elsewhere."""
    real += 1e-18
    modulus = sqrt(real * real + imaginary * imaginary)
    return real / modulus, imaginary / modulus, modulus

"""The convolution of a plane by compiled kernels: down the columns, along the rows and back, and up again.

Eight rows of the spectrum stay in the cache from their transform, through the kernel, to their inverse.
"""

from functools import partial
from typing import Any

import numpy as np
import torch
from llvmlite import ir
from numba import types
from torch import Tensor

from mrftorch._runtime.kernels import Array, inner_kernel, kernel
from mrftorch._runtime.lanes import intrinsic, item
from mrftorch._runtime.large import new_empty
from mrftorch._runtime.threads import run_in_chunks
from mrftorch.operators.vector_fft import LINES, Plan, clear, load, plan, read, store, transform, write

# Numbers at one position of a buffer.
_STEP = 2 * LINES


def convolve(matrices: Tensor, entries: Tensor, images: Tensor) -> None:
    """In place on `images`, `(batch, rank, rows, columns)`, contiguous and with `LINES` columns or more.

    `matrices` are `(row blocks, columns, entries, LINES)` of the doubled grid. `entries`, `(1 or 2, rank,
    rank)`, says where each element's real part is, and any imaginary part of the upper triangle.
    """
    (rank, _, columns), blocks, numbers = images.shape[1:], len(matrices), matrices.numpy()
    down, along = plan(blocks * LINES, numbers.dtype), plan(matrices.shape[1], numbers.dtype)
    middle, strips = new_empty(matrices, (blocks, rank, columns * _STEP)).numpy(), rank * -(-columns // LINES)
    for planes in torch.view_as_real(images).flatten(-2).numpy():
        run_in_chunks(partial(_down, planes, middle, down), strips, 16)
        run_in_chunks(partial(_along, numbers, entries.numpy(), middle, along), blocks, 2)
        run_in_chunks(partial(_up, planes, middle, down), strips, 16)


def _shuffler(*orders: list[int]) -> Any:
    """An intrinsic that makes two vectors from the lanes of two, which are numbered on through both."""

    @intrinsic
    def shuffle(_: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            masks = [ir.Constant(ir.VectorType(ir.IntType(32), LINES), order) for order in orders]
            vectors = [builder.shuffle_vector(*values, mask) for mask in masks]
            return context.make_tuple(builder, signature.return_type, vectors)

        return types.UniTuple(left, 2)(left, right), generate

    return shuffle


_unzip = _shuffler([0, 2, 4, 6, 8, 10, 12, 14], [1, 3, 5, 7, 9, 11, 13, 15])
_zip = _shuffler([0, 8, 1, 9, 2, 10, 3, 11], [4, 12, 5, 13, 6, 14, 7, 15])
_swap_ones = _shuffler([0, 8, 2, 10, 4, 12, 6, 14], [1, 9, 3, 11, 5, 13, 7, 15])
_swap_twos = _shuffler([0, 1, 8, 9, 4, 5, 12, 13], [2, 3, 10, 11, 6, 7, 14, 15])
_swap_fours = _shuffler([0, 1, 2, 3, 8, 9, 10, 11], [4, 5, 6, 7, 12, 13, 14, 15])


@inner_kernel
def _transposed(buffer: Array, first: int) -> Any:
    """The columns of every second vector from `first` on."""
    a, b = _swap_ones(load(buffer, first), load(buffer, first + 2))
    c, d = _swap_ones(load(buffer, first + 4), load(buffer, first + 6))
    e, f = _swap_ones(load(buffer, first + 8), load(buffer, first + 10))
    g, h = _swap_ones(load(buffer, first + 12), load(buffer, first + 14))
    (a, c), (b, d), (e, g), (f, h) = _swap_twos(a, c), _swap_twos(b, d), _swap_twos(e, g), _swap_twos(f, h)
    (a, e), (b, f), (c, g), (d, h) = (
        _swap_fours(a, e),
        _swap_fours(b, f),
        _swap_fours(c, g),
        _swap_fours(d, h),
    )
    return a, b, c, d, e, f, g, h


@inner_kernel
def _strip(job: int, columns: int) -> tuple[int, int]:
    """A job's plane and first column. The last two strips of a plane may overlap."""
    strips = -(-columns // LINES)
    return job // strips, min(job % strips * LINES, columns - LINES)


@kernel
def _down(planes: Array, middle: Array, plan: Plan, first: int, last: int) -> None:
    radices, roots, places = plan
    buffer = np.empty(len(places) * _STEP, middle.dtype)
    for job in range(first, last):
        plane, left = _strip(job, planes.shape[2] // 2)
        clear(buffer, places[planes.shape[1] :])
        for row in range(planes.shape[1]):
            pairs = planes[plane, row, 2 * left :]
            real, imaginary = _unzip(load(pairs, 0), load(pairs, 1))
            write(buffer, item(places, row), real, imaginary)
        transform(buffer, radices, roots)
        for block in range(len(middle)):
            target = middle[block, plane]
            for part in range(2):
                lines = _transposed(buffer, block * _STEP + part)
                for line in range(LINES):
                    store(target, 2 * (left + line) + part, lines[line])


@kernel
def _along(matrices: Array, entries: Array, middle: Array, plan: Plan, first: int, last: int) -> None:
    """It leaves the two parts swapped, which makes the transforms that follow inverse ones."""
    (radices, roots, places), rank, columns = plan, middle.shape[1], middle.shape[2] // _STEP
    # Buffers a power of two apart would evict each other.
    length = len(places) + 1
    spectra, mixed = np.empty((2, rank, length * _STEP), middle.dtype)
    for block in range(first, last):
        for plane in range(rank):
            source, buffer = middle[block, plane], spectra[plane]
            clear(buffer, places[columns:])
            for column in range(columns):
                real, imaginary = read(source, column)
                write(buffer, item(places, column), real, imaginary)
            transform(buffer, radices, roots)
        for frequency in range(len(places)):
            _mix(matrices[block, frequency], entries, spectra, mixed, frequency, item(places, frequency))
        for plane in range(rank):
            target, buffer = middle[block, plane], mixed[plane]
            transform(buffer, radices, roots)
            for vector in range(2 * columns):
                store(target, vector, load(buffer, vector))


@inner_kernel
def _mix(matrix: Array, entries: Array, spectra: Array, mixed: Array, frequency: int, place: int) -> None:
    rank, length = len(spectra), spectra.shape[1] // _STEP
    for row in range(rank):
        element, (x, y) = load(matrix, item(entries, row * rank)), read(spectra, frequency)
        real, imaginary = element * x, element * y
        for column in range(1, rank):
            element = load(matrix, item(entries, row * rank + column))
            x, y = read(spectra, column * length + frequency)
            real, imaginary = real + element * x, imaginary + element * y
        for column in range(rank if len(entries) > 1 else 0):
            element = np.sign(column - row) * load(matrix, item(entries, (rank + row) * rank + column))
            x, y = read(spectra, column * length + frequency)
            real, imaginary = real - element * y, imaginary + element * x
        write(mixed, row * length + place, imaginary, real)


@kernel
def _up(planes: Array, middle: Array, plan: Plan, first: int, last: int) -> None:
    radices, roots, places = plan
    buffer = np.empty(len(places) * _STEP, middle.dtype)
    for job in range(first, last):
        plane, left = _strip(job, planes.shape[2] // 2)
        for block in range(len(middle)):
            source = middle[block, plane]
            for part in range(2):
                lines = _transposed(source, 2 * left + part)
                for line in range(LINES):
                    store(buffer, 2 * item(places, block * LINES + line) + part, lines[line])
        transform(buffer, radices, roots)
        for row in range(planes.shape[1]):
            imaginary, real = read(buffer, row)
            pairs, (low, high) = planes[plane, row, 2 * left :], _zip(real, imaginary)
            write(pairs, 0, low, high)

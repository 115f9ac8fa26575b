"""Gridding of 2-D images in single precision, eight at a time.

FINUFFT works out the window around each point anew for every image. A subspace brings many images on the
same points, so here they lie side by side in one vector, which is several times as fast. The window is
FINUFFT's, the exponential of a semicircle. Its sign alternates from cell to cell, which puts the image in
the middle of the fine grid.
"""

import math
from collections.abc import Callable
from functools import cache, partial

import numpy as np
import torch

from mrftorch._runtime.kernels import Array, inner_kernel, kernel
from mrftorch._runtime.lanes import LANES, item, load, store, zeros
from mrftorch._runtime.large import new_empty
from mrftorch._runtime.threads import run_in_chunks
from mrftorch.operators.vector_fft import quick_size

SIDE_BY_SIDE = LANES // 2
# Together these give a relative error of about 1e-5.
_WIDTH, _UPSAMPLING, _DEGREE = 7, 1.5, 7
_FEWEST = 4096
_STEEPNESS = 0.97 * math.pi * _WIDTH * (1 - 0.5 / _UPSAMPLING)


def suits(batch: int, points: Array) -> bool:
    """Whether this way is the quicker one for `points`, `(sets, samples, ndim)`, and can take them."""
    return batch > 2 and points.shape[2] == 2 and points.shape[1] >= _FEWEST and np.abs(points).max() < 0.6


def interpolate(images: Array, points: Array, values: Array) -> None:
    """Fill `values`, `(batch, samples)`, with the transform of `images`, `(batch, *shape)`, at `points`."""
    fine, (rows, columns), correction = _layout(images.shape[1:])
    grid = new_empty(torch.from_numpy(values), (*fine, SIDE_BY_SIDE)).numpy()
    for first in range(0, len(images), SIDE_BY_SIDE):
        some, target = images[first : first + SIDE_BY_SIDE], values[first : first + SIDE_BY_SIDE]
        torch.from_numpy(grid).zero_()
        used = grid[..., : len(some)]
        torch.from_numpy(used[rows, columns]).copy_(torch.from_numpy(some * correction).movedim(0, -1))
        _along_rows(np.fft.fft, used[rows])
        _along_rows(np.fft.fft, used.swapaxes(0, 1))
        work = partial(_gather, points, _polynomials(), grid.view(np.float32), target)
        run_in_chunks(work, len(points), 1024)


def spread(values: Array, points: Array, images: Array) -> None:
    """The adjoint of `interpolate`: fill `images` from `values`."""
    fine, (rows, columns), correction = _layout(images.shape[1:])
    grid, bands = new_empty(torch.from_numpy(values), (*fine, SIDE_BY_SIDE)).numpy(), torch.get_num_threads()
    for first in range(0, len(images), SIDE_BY_SIDE):
        some, target = values[first : first + SIDE_BY_SIDE], images[first : first + SIDE_BY_SIDE]
        run_in_chunks(partial(_scatter, points, _polynomials(), grid.view(np.float32), some, bands), bands, 1)
        used = grid[..., : len(some)]
        _along_rows(np.fft.ifft, used.swapaxes(0, 1))
        _along_rows(np.fft.ifft, used[rows])
        torch.from_numpy(target).copy_(torch.from_numpy(used[rows, columns]).movedim(-1, 0))
        target *= correction


def _along_rows(transform: Callable[..., Array], grid: Array) -> None:
    """NumPy's FFT, unlike torch's, works in place and across the images."""
    run_in_chunks(lambda i, j: transform(grid[i:j], axis=1, norm="ortho", out=grid[i:j]), len(grid), 32)


def _window(offset: Array) -> Array:
    """At distances in cells of the fine grid."""
    return np.exp(_STEEPNESS * (np.sqrt(1 - (2 * offset / _WIDTH) ** 2) - 1))


@cache
def _polynomials() -> Array:
    """The window in each cell, by powers of the point's place between cells: `(degree + 1, lanes)`."""
    places, cells = np.polynomial.chebyshev.chebpts1(32) / 2, np.arange(_WIDTH) - _WIDTH // 2
    fitted = np.polyfit(places, _window(cells - places[:, None]) * (-1.0) ** cells, _DEGREE)
    return np.pad(fitted, ((0, 0), (0, LANES - _WIDTH))).astype(np.float32)


@cache
def _layout(shape: tuple[int, ...]) -> tuple[list[int], list[slice], Array]:
    """The fine grid's size, the image's place in it, and the factor that undoes the window."""
    fine = [quick_size(max(_UPSAMPLING * size, 2 * _WIDTH), 2) for size in shape]
    nodes, shares = (_WIDTH / 2 * each for each in np.polynomial.legendre.leggauss(32))
    places, factors = [], []
    for size, cells in zip(shape, fine, strict=True):
        phase = 2 * math.pi / cells * np.outer(np.arange(size) - size // 2, nodes)
        factors.append(math.sqrt(cells) / (np.cos(phase) @ (shares * _window(nodes))))
        places.append(slice(cells // 2 - size // 2, cells // 2 - size // 2 + size))
    return fine, places, np.outer(*factors).astype(np.float32)


@inner_kernel
def _first_cell(coordinate: float, size: int) -> int:
    cell = math.floor(np.float64(coordinate) * size + 0.5) - _WIDTH // 2
    return cell + size if cell < 0 else cell


@inner_kernel
def _fill_window(coordinate: float, size: int, polynomials: Array, windows: Array, axis: int) -> None:
    position = np.float64(coordinate) * size
    nearest, weights = math.floor(position + 0.5), load(polynomials, 0)
    for power in range(1, _DEGREE + 1):
        weights = weights * (position - nearest) + load(polynomials, power)
    store(windows, axis, weights * (1 - 2 * (nearest & 1)))


@inner_kernel
def _wrapped(cell: int, size: int) -> int:
    return cell - size if cell >= size else cell


@kernel
def _gather(points: Array, polynomials: Array, grid: Array, values: Array, first: int, last: int) -> None:
    height, width, _ = grid.shape
    windows, sums = np.empty((2, LANES), np.float32), np.empty(LANES, np.float32)
    for point in range(first, last):
        y, x = item(points, 2 * point), item(points, 2 * point + 1)
        top, left, total = _first_cell(y, height), _first_cell(x, width), zeros(grid)
        _fill_window(y, height, polynomials, windows, 0)
        _fill_window(x, width, polynomials, windows, 1)
        for i in range(_WIDTH):
            along, row = zeros(grid), _wrapped(top + i, height) * width
            for j in range(_WIDTH):
                along += item(windows, LANES + j) * load(grid, row + _wrapped(left + j, width))
            total += item(windows, i) * along
        store(sums, 0, total)
        for image in range(len(values)):
            values[image, point] = complex(item(sums, 2 * image), item(sums, 2 * image + 1))


@kernel
def _scatter(
    points: Array, polynomials: Array, grid: Array, values: Array, bands: int, first: int, last: int
) -> None:
    """Each thread fills its own band of rows, so the result does not depend on their number."""
    height, width, _ = grid.shape
    low, high = first * height // bands, last * height // bands
    for cell in range(low * width, high * width):
        store(grid, cell, zeros(grid))
    windows, given = np.empty((2, LANES), np.float32), np.zeros(LANES, np.float32)
    for point in range(len(points)):
        y, x = item(points, 2 * point), item(points, 2 * point + 1)
        top, left = _first_cell(y, height), _first_cell(x, width)
        if (top >= high or top + _WIDTH <= low) and top + _WIDTH <= low + height:
            continue
        for image in range(len(values)):
            given[2 * image], given[2 * image + 1] = values[image, point].real, values[image, point].imag
        _fill_window(y, height, polynomials, windows, 0)
        _fill_window(x, width, polynomials, windows, 1)
        for i in range(_WIDTH):
            row = _wrapped(top + i, height)
            if low <= row < high:
                along = item(windows, i) * load(given, 0)
                for j in range(_WIDTH):
                    cell = row * width + _wrapped(left + j, width)
                    store(grid, cell, load(grid, cell) + item(windows, LANES + j) * along)

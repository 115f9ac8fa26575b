"""Exhaustive search on the CPU: a matrix product in registers, with near-ties measured by differences."""

import numpy as np
from torch import Tensor

from mrftorch._runtime.kernels import Array, inner_kernel, lean_kernel
from mrftorch._runtime.lanes import (
    LANES,
    aligned_empty,
    at_most,
    first_lane,
    item,
    load,
    smallest,
    sqrt,
    store,
    zeros,
)
from mrftorch._runtime.threads import run_in_chunks
from mrftorch.search.centres import Lanes, to_centres
from mrftorch.search.metric import rounding_margin
from mrftorch.search.tiles import empty_results, flat, read_rows

_TILE, _FACTORS, BLOCKS_AT_ONCE = 64, 4, 4
_NUMBERS_AT_ONCE = 1 << 18


def search(
    queries: Tensor, rows: Tensor, blocks: list[Tensor], half: int, normalize: bool
) -> tuple[Tensor, Tensor, Tensor]:
    centres, nodes, squared_norms = (array.numpy() for array in blocks)
    margin, largest = rounding_margin(rows), float(squared_norms.max())
    results = empty_results(queries)
    source, width, parts = flat(queries), centres.shape[1], 2 if half else 1

    def work(first: int, last: int) -> None:
        tile, norms = np.zeros((last - first, max(width, 2 * half)), centres.dtype), np.empty(last - first)
        read_rows(source, first, normalize, tile, norms)
        (wanted,) = np.nonzero((norms != 0) | (not normalize))
        tile, best, away = tile[wanted], np.zeros(len(wanted), np.int64), np.full(len(wanted), np.inf)
        # With a free phase, a query gives two factors: for the real and the imaginary part of the product.
        factors = np.zeros((len(tile) + _FACTORS, parts, width), centres.dtype)
        factors[: len(tile), 0] = tile[:, :width]
        if half:
            factors[: len(tile), 1] = np.concatenate([tile[:, half:], -tile[:, :half]], axis=1)[:, :width]
        squared = norms[wanted] ** 2
        lanes = aligned_empty((_TILE * parts * BLOCKS_AT_ONCE + width, LANES), centres.dtype)
        scratch = lanes[width:], lanes[:width], np.full(len(tile), np.inf, centres.dtype)
        problem = (centres, nodes, squared_norms, half, margin * (squared + largest) - squared)
        _nearest(tile, factors.reshape(-1, width), *problem, *scratch, best, away)
        for result, blank, found in zip(results, (0, np.inf, 0), (best, away, len(rows)), strict=True):
            result.numpy()[first:last] = blank
            result.numpy()[first + wanted] = found

    size = _TILE * (1 + _NUMBERS_AT_ONCE // (_TILE * width))

    def share(first: int, last: int) -> None:
        for start in range(first, last, size):
            work(start, min(start + size, last))

    run_in_chunks(share, len(queries), _TILE)
    return results


@lean_kernel
def _nearest(
    queries: Array,
    factors: Array,
    centres: Array,
    nodes: Array,
    squared_norms: Array,
    half: int,
    shifts: Array,
    products: Array,
    offsets: Array,
    limits: Array,
    best: Array,
    best_distance: Array,
) -> None:
    """A point gets a second look if its score is within the query's limit: its best² plus its shift."""
    parts = 2 if half else 1
    for begin in range(0, len(queries), _TILE):
        count = min(_TILE, len(queries) - begin)
        tile = factors[begin * parts :]
        for group in range(0, len(centres), BLOCKS_AT_ONCE):
            for factor in range(0, count * parts, _FACTORS):
                _multiply(tile, factor, centres, group, products)
            for slot in range(count):
                row = begin + slot
                for k in range(BLOCKS_AT_ONCE):
                    overlap = load(products, slot * parts * BLOCKS_AT_ONCE + k)
                    if half:
                        imaginary = load(products, (slot * parts + 1) * BLOCKS_AT_ONCE + k)
                        overlap = sqrt(overlap * overlap + imaginary * imaginary)
                    if not at_most(load(squared_norms, group + k) - 2 * overlap, item(limits, row)):
                        continue
                    away = sqrt(to_centres(queries[row], centres, group + k, half, offsets)[0])
                    least = smallest(away)
                    if least < best_distance[row]:
                        best[row] = nodes[group + k, first_lane(at_most(away, least))]
                        best_distance[row], limits[row] = least, np.float64(least) ** 2 + shifts[row]


@inner_kernel
def _multiply(factors: Array, factor: int, centres: Array, block: int, products: Array) -> None:
    """Four factors times four blocks: 16 sums that stay in registers."""
    width = centres.shape[1]
    zero = zeros(centres)
    a = b = c = d = (zero, zero, zero, zero)
    for i in range(width):
        row = block * width + i
        column = (
            load(centres, row),
            load(centres, row + width),
            load(centres, row + 2 * width),
            load(centres, row + 3 * width),
        )
        a, b = _add(a, factors[factor, i], column), _add(b, factors[factor + 1, i], column)
        c, d = _add(c, factors[factor + 2, i], column), _add(d, factors[factor + 3, i], column)
    for k in range(BLOCKS_AT_ONCE):
        store(products, factor * BLOCKS_AT_ONCE + k, a[k])
        store(products, (factor + 1) * BLOCKS_AT_ONCE + k, b[k])
        store(products, (factor + 2) * BLOCKS_AT_ONCE + k, c[k])
        store(products, (factor + 3) * BLOCKS_AT_ONCE + k, d[k])


@inner_kernel
def _add(sums: tuple[Lanes, ...], weight: float, column: tuple[Lanes, ...]) -> tuple[Lanes, ...]:
    return (
        sums[0] + weight * column[0],
        sums[1] + weight * column[1],
        sums[2] + weight * column[2],
        sums[3] + weight * column[3],
    )

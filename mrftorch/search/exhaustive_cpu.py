"""Exhaustive search on the CPU: a matrix product in registers, with near-ties measured by differences."""

import math
from functools import partial

import numpy as np
from torch import Tensor

from mrftorch._runtime.kernels import Array, inner_kernel, kernel
from mrftorch._runtime.lanes import at_most, first_lane, load, smallest, sqrt, store, zeros
from mrftorch._runtime.threads import run_in_chunks
from mrftorch.search.block_distances import Lanes, to_centres
from mrftorch.search.metric import rounding_margin
from mrftorch.search.tiles import Queries, aligned_lanes, empty_results, flat, read_tile

_TILE, _FACTORS, BLOCKS_AT_ONCE = 64, 4, 4


def search(
    queries: Tensor, rows: Tensor, blocks: list[Tensor], half: int, normalize: bool
) -> tuple[Tensor, Tensor, Tensor]:
    centres, nodes, squared_norms = (array.numpy() for array in blocks)
    margin, largest = rounding_margin(rows), float(squared_norms.max())
    results = empty_results(queries)
    problem = (flat(queries), centres, nodes, squared_norms, len(rows), half, normalize, margin, largest)
    arrays = tuple(result.numpy() for result in results)
    run_in_chunks(partial(_search_range, *problem, arrays), len(queries), _TILE)
    return results


@kernel
def _search_range(
    queries: Queries,
    centres: Array,
    nodes: Array,
    squared_norms: Array,
    points: int,
    half: int,
    normalize: bool,
    margin: float,
    largest: float,
    results: tuple[Array, Array, Array],
    first: int,
    last: int,
) -> None:
    width = centres.shape[1]
    tile, norms = np.zeros((_TILE, max(width, 2 * half)), centres.dtype), np.empty(_TILE)
    # With a free phase, a query gives two factors: for the real and the imaginary part of the product.
    parts = 2 if half else 1
    factors, limits = np.zeros((_TILE * parts, width), centres.dtype), np.empty(_TILE, centres.dtype)
    products, offsets = aligned_lanes(_TILE * parts * BLOCKS_AT_ONCE, centres), aligned_lanes(width, centres)
    wanted = np.empty(_TILE, np.int64)
    best, best_distance, evaluations = results

    for begin in range(first, last, _TILE):
        end, count = min(begin + _TILE, last), 0
        read_tile(queries, begin, end, normalize, tile, norms)
        best[begin:end], best_distance[begin:end], evaluations[begin:end], limits[:] = (
            0,
            math.inf,
            0,
            math.inf,
        )
        for row in range(end - begin):
            if norms[row] != 0 or not normalize:
                for i in range(width):
                    factors[count * parts, i] = tile[row, i]
                    if half:
                        factors[count * parts + 1, i] = (
                            tile[row, half + i] if i < half else -tile[row, i - half]
                        )
                wanted[count], evaluations[begin + row], count = row, points, count + 1

        for group in range(0, len(centres), BLOCKS_AT_ONCE):
            for factor in range(0, count * parts, _FACTORS):
                _multiply(factors, factor, centres, group, products)
            for slot in range(count):
                for k in range(BLOCKS_AT_ONCE):
                    overlap = load(products, slot * parts * BLOCKS_AT_ONCE + k)
                    if half:
                        imaginary = load(products, (slot * parts + 1) * BLOCKS_AT_ONCE + k)
                        overlap = sqrt(overlap * overlap + imaginary * imaginary)
                    if not at_most(load(squared_norms, group + k) - 2 * overlap, limits[slot]):
                        continue
                    row = wanted[slot]
                    away = sqrt(to_centres(tile[row], centres, group + k, half, offsets, False)[0])
                    least = smallest(away)
                    if least < best_distance[begin + row]:
                        best[begin + row] = nodes[group + k, first_lane(at_most(away, least))]
                        best_distance[begin + row] = least
                        limits[slot] = least**2 - norms[row] ** 2 + margin * (norms[row] ** 2 + largest)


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

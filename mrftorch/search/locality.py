"""An order of the queries in which successive ones need the same blocks, so that those stay in the cache."""

import math

import numpy as np

from mrftorch._runtime.kernels import Array, inner_kernel, lean_kernel
from mrftorch._runtime.threads import run_in_chunks
from mrftorch.search.axes import turned
from mrftorch.search.tiles import TILE, Queries, read_rows

_STRIPES, _ALONG_STRIPES = 64, 1024


def read_and_order(
    queries: Queries, first: int, last: int, width: int, half: int, axes: Array, normalize: bool
) -> tuple[Array, Array, Array]:
    """The queries from `first` to `last` as rows of `width`, their norms, and the order to take them in."""
    rows = np.empty((last - first, width), queries.memory.dtype)
    norms, keys = np.empty(len(rows)), np.empty(len(rows), np.uint16)
    parts = 2 if half else 1

    def read(i: int, j: int) -> None:
        rows[i:j] = 0
        given = np.zeros((j - i, parts * axes.shape[1]), rows.dtype) if len(axes) else rows[i:j]
        read_rows(queries, first + i, normalize, given, norms[i:j])
        if len(axes):
            rows[i:j] = turned(given, axes, width // parts)
        _fill_keys(rows[i:j], half, keys[i:j])

    run_in_chunks(read, len(rows), 2 * TILE)
    return rows, norms, np.argsort(keys, kind="stable")


@lean_kernel
def _fill_keys(rows: Array, half: int, keys: Array) -> None:
    """The keys run along stripes: coarsely with the second coordinate, and finely with the third."""
    for row in range(len(rows)):
        key = 0
        for coordinate in range(1, 3):
            count = _STRIPES if coordinate == 1 else _ALONG_STRIPES
            key = key * count + _bucket(rows[row], coordinate, half, count)
        keys[row] = key


@inner_kernel
def _bucket(query: Array, coordinate: int, half: int, count: int) -> int:
    """By the ratio of a coordinate to the first one, which no scale or phase changes."""
    first, other, product = query[0] ** 2, query[coordinate] ** 2, query[0] * query[coordinate]
    if half:
        first, other = first + query[half] ** 2, other + query[half + coordinate] ** 2
        product += query[half] * query[half + coordinate]
    turn = (1 + math.copysign(math.sqrt(other / (first + other)), product)) / 2
    return int(turn * (count - 1)) if 0 <= turn <= 1 else 0

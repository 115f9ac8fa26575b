"""An order of the queries in which successive ones need the same blocks, so that those stay in the cache."""

import math

import numpy as np

from mrftorch._runtime.kernels import Array, inner_kernel, kernel
from mrftorch._runtime.threads import run_in_chunks
from mrftorch.search.tiles import Queries, read_tile

_STRIPES, _ALONG_STRIPES = 64, 1024
# Rows transposed together: long runs to read, and still within the first-level cache.
_TILE = 256


def read_and_order(
    queries: Queries, first: int, last: int, width: int, half: int, normalize: bool
) -> tuple[Array, Array, Array]:
    """The queries from `first` to `last` as rows of `width`, their norms, and the order to take them in."""
    rows = np.empty((last - first, width), queries.memory.dtype)
    norms, keys = np.empty(len(rows)), np.empty(len(rows), np.uint16)
    run_in_chunks(
        lambda i, j: _read(queries, first + i, half, normalize, rows[i:j], norms[i:j], keys[i:j]),
        len(rows),
        _TILE,
    )
    return rows, norms, np.argsort(keys, kind="stable")


@kernel
def _read(
    queries: Queries, first: int, half: int, normalize: bool, rows: Array, norms: Array, keys: Array
) -> None:
    """The keys run along stripes: coarsely with the second coordinate, and finely with the third."""
    for begin in range(0, len(rows), _TILE):
        end = min(begin + _TILE, len(rows))
        rows[begin:end] = 0
        read_tile(queries, first + begin, first + end, normalize, rows[begin:end], norms[begin:end])
        for row in range(begin, end):
            stripe = _bucket(rows[row], 1, half, _STRIPES)
            keys[row] = stripe * _ALONG_STRIPES + _bucket(rows[row], 2, half, _ALONG_STRIPES)


@inner_kernel
def _bucket(query: Array, coordinate: int, half: int, count: int) -> int:
    """By the ratio of a coordinate to the first one, which no scale or phase changes."""
    first, other, product = query[0] ** 2, query[coordinate] ** 2, query[0] * query[coordinate]
    if half:
        first, other = first + query[half] ** 2, other + query[half + coordinate] ** 2
        product += query[half] * query[half + coordinate]
    turn = (1 + math.copysign(math.sqrt(other / (first + other)), product)) / 2
    return int(turn * (count - 1)) if 0 <= turn <= 1 else 0

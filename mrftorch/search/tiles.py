"""Reads queries of any strides into rows, a tile at a time."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mrftorch._runtime.kernels import Array, inner_kernel, kernel, summing_kernel
from mrftorch._runtime.lanes import LANES, item


class Queries(NamedTuple):
    memory: Array
    dim: int
    parts: int
    query_stride: int
    coordinate_stride: int
    part_stride: int


def empty_results(queries: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Room for the index, distance and evaluations of each query."""
    count = queries.shape[0]
    index = queries.new_empty(count, dtype=torch.int64)
    return index, queries.new_empty(count), torch.empty_like(index)


def flat(queries: Tensor) -> Queries:
    """Numba would compile a kernel again for each memory layout of an array, so the strides go separately."""
    span = 1 + sum((size - 1) * stride for size, stride in zip(queries.shape, queries.stride(), strict=True))
    memory = queries.as_strided((span if len(queries) else 0,), (1,)).numpy()
    return Queries(memory, *queries.shape[1:], *queries.stride())


@kernel
def aligned_lanes(count: int, like: Array) -> Array:
    """Scratch of `(count, 16)` in which no row straddles a cache line."""
    spare = np.zeros((count + 1) * LANES, like.dtype)
    shift = -np.int64(spare.ctypes.data) % 64 // spare.itemsize
    return spare[shift : shift + count * LANES].reshape(count, LANES)


@inner_kernel
def read_tile(queries: Queries, first: int, last: int, normalize: bool, tile: Array, norms: Array) -> None:
    """Copy the queries from `first` to `last` into the rows of `tile`, and fill in `norms`."""
    memory, dim, parts, query_stride, coordinate_stride, part_stride = queries
    length = -(-dim // 4) * 4
    for i in range(dim):
        for part in range(parts):
            column = tile[:, part * length + i]
            source = first * query_stride + i * coordinate_stride + part * part_stride
            for row in range(last - first):
                column[row] = item(memory, source + row * query_stride)
    for row in range(last - first):
        norms[row] = _norm(tile[row], normalize)


@summing_kernel
def _norm(row: Array, normalize: bool) -> float:
    """The norm of `row`, after scaling it to 1 if asked. In double, squares cannot overflow."""
    squared = 0.0
    for i in range(len(row)):
        squared += np.float64(row[i]) ** 2
    if not (normalize and squared > 0):
        return math.sqrt(squared)
    scale = 1 / math.sqrt(squared)
    for i in range(len(row)):
        row[i] *= scale
    return 1.0

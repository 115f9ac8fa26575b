"""Reads queries of any strides into rows, a tile at a time."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mrftorch._runtime.kernels import Array, summing_kernel
from mrftorch._runtime.lanes import item

# Rows transposed together: long runs to read, and still within the first-level cache.
TILE = 256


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


@summing_kernel
def read_rows(queries: Queries, first: int, normalize: bool, rows: Array, norms: Array) -> None:
    """Copy queries from `first` on into the zeros of `rows`, scaled to norm 1 if asked; fill in `norms`."""
    memory, dim, parts, query_stride, coordinate_stride, part_stride = queries
    length = -(-dim // 4) * 4
    for begin in range(0, len(rows), TILE):
        end = min(begin + TILE, len(rows))
        for column in range(parts * dim):
            part, i = divmod(column, dim)
            source = first * query_stride + i * coordinate_stride + part * part_stride
            for row in range(begin, end):
                rows[row, part * length + i] = item(memory, source + row * query_stride)
        for row in range(begin, end):
            squared = 0.0  # In double, squares cannot overflow.
            for i in range(rows.shape[1]):
                squared += np.float64(rows[row, i]) ** 2
            norms[row] = math.sqrt(squared)
            if normalize and squared > 0:
                scale, norms[row] = 1 / norms[row], 1
                for i in range(rows.shape[1]):
                    rows[row, i] *= scale

"""The two metrics, between single rows in compiled code and between tensors.

A row is a vector as the kernels see it: its real parts, then its imaginary parts if it has any, each padded
with zeros to a multiple of four. `half` is the padded length of one part under the phase-invariant metric,
min over φ of ‖e^{iφ} a − b‖, and 0 under the Euclidean one, which needs no knowledge of the parts.

Distances come from differences, never from inner products: in single precision, those cannot tell apart
unit vectors that lie 1e-4 from each other.
"""

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

from mrftorch._runtime.kernels import Array, lean_kernel, summing_kernel
from mrftorch._runtime.lanes import aligned_empty, prefetch
from mrftorch._runtime.threads import run_in_chunks

_PAIR_NUMBERS, _NUMBERS_IN_CACHE = 1 << 22, 1 << 16


def padded(dim: int) -> int:
    return -(-dim // 4) * 4


def as_parts(vectors: Tensor) -> Tensor:
    """`(n, dim)` as a real `(n, dim, 1 or 2)` view."""
    return torch.view_as_real(vectors.resolve_conj()) if vectors.is_complex() else vectors.unsqueeze(-1)


def as_rows(parts: Tensor) -> Tensor:
    """`(n, dim, parts)` as contiguous rows."""
    dim = parts.shape[1]
    return torch.nn.functional.pad(parts.mT, (0, padded(dim) - dim)).flatten(1).contiguous()


def side_by_side(rows: Array, nodes: Array) -> Array:
    """The rows `nodes`, `(blocks, 16)`, as `(blocks, width, 16)`."""
    blocks = aligned_empty((len(nodes), rows.shape[1], nodes.shape[1]), rows.dtype)
    size = 1 + _NUMBERS_IN_CACHE // blocks[0].size
    for first in range(0, len(nodes), size):
        blocks[first : first + size] = rows.take(nodes[first : first + size], axis=0).mT
    return blocks


@summing_kernel
def alignment(query: Array, point: Array, half: int) -> tuple[float, float]:
    """Cosine and sine of the phase of ⟨point, query⟩. The point has no more parts than the query."""
    real = imaginary = query.dtype.type(0)
    for i in range(len(point)):
        real += query[i] * point[i]
    if len(query) > half:
        for i in range(half):
            imaginary += query[half + i] * point[i]
    if len(point) > half:
        for i in range(half):
            imaginary -= query[i] * point[half + i]
    size = math.sqrt(np.float64(real) ** 2 + np.float64(imaginary) ** 2)
    return (real / size, imaginary / size) if size > 0 else (1.0, 0.0)


@summing_kernel
def distance(query: Array, point: Array, half: int) -> float:
    number = query.dtype.type
    total = number(0)
    if half == 0:
        for i in range(len(point)):
            total += (query[i] - point[i]) ** 2
        return math.sqrt(total)
    cosine, sine = alignment(query, point, half)
    for i in range(half):
        real = point[i]
        imaginary = point[half + i] if len(point) > half else number(0)
        total += (query[i] - number(cosine) * real + number(sine) * imaginary) ** 2
        if len(query) > half:
            total += (query[half + i] - number(sine) * real - number(cosine) * imaginary) ** 2
    return math.sqrt(total)


def distances(queries: Array, query: Array, points: Array, point: Array, half: int) -> Array:
    """Distances between the rows `queries[query]` and `points[point]`, for indices that broadcast."""
    shape = np.broadcast_shapes(query.shape, point.shape)
    query, point = (i if i.shape == shape else np.broadcast_to(i, shape).copy() for i in (query, point))
    result = np.empty(shape, points.dtype)
    work = partial(_distances, queries, query.ravel(), points, point.ravel(), half, result.ravel())
    run_in_chunks(work, result.size, 1 + _PAIR_NUMBERS // 16 // points.shape[1])
    return result


@lean_kernel
def _distances(
    queries: Array, query: Array, points: Array, point: Array, half: int, result: Array, first: int, last: int
) -> None:
    for pair in range(first, last):
        soon = query[min(pair + 8, last - 1)] * queries.shape[1]
        prefetch(queries, soon)
        prefetch(queries, soon + 16)
        result[pair] = distance(queries[query[pair]], points[point[pair]], half)


def pair_distances(queries: Tensor, points: Tensor, query: Tensor, point: Tensor, half: int) -> Tensor:
    """Distances between the rows `queries[query]` and `points[point]`, in bounded memory on any device."""
    size = max(1, _PAIR_NUMBERS // queries.shape[1])
    pairs = zip(query.split(size), point.split(size), strict=True)
    return torch.cat([offsets(points[j], queries[i], half).norm(dim=-1) for i, j in pairs])


def offsets(rows: Tensor, centres: Tensor, half: int) -> Tensor:
    """`rows` minus `centres`, after turning each row to its centre's phase if that is free."""
    if not half:
        return rows - centres
    rows, centres = _as_complex(rows, half), _as_complex(centres, half)
    overlap = (rows.conj() * centres).sum(-1, keepdim=True)
    offset = rows * torch.where(overlap == 0, 1, overlap.sgn()) - centres
    return torch.cat([offset.real, offset.imag], dim=-1)


def _as_complex(rows: Tensor, half: int) -> Tensor:
    return torch.complex(
        rows[..., :half], rows[..., half:] if rows.shape[-1] > half else torch.zeros_like(rows)
    )


def rounding_margin(rows: Tensor) -> float:
    """Allowance for rounding in a squared distance from inner products, relative to the squared norms."""
    return torch.finfo(rows.dtype).eps * (4 + math.sqrt(rows.shape[1]))

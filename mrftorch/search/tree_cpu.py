"""The cover tree search on the CPU: many queries, on threads."""

import math

import numpy as np
import torch
from torch import Tensor

from mrftorch._kernels import Array, kernel
from mrftorch.search.blocks import Blocks
from mrftorch.search.build import Children
from mrftorch.search.descent import Scratch, level_by_level, nearest_branch_first
from mrftorch.search.metric import distance
from mrftorch.search.tiles import TILE, Queries, aligned_lanes, read_tile, search_in_tiles

# Past this many candidates at one scale the query is far from the points, and the slabs do better.
_MOST_CANDIDATES = 256
# The most numbers in the queries that are put in order together.
_NUMBERS_AT_ONCE = 1 << 18
_BUCKETS = 1024


def search(
    queries: Tensor,
    start: Tensor,
    rows: Tensor,
    children: list[Tensor],
    blocks: list[Tensor],
    root: int,
    depth: int,
    half: int,
    epsilon: float,
    level_rule: bool,
    normalize: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    return search_in_tiles(
        _search_range,
        queries,
        start.contiguous().numpy(),
        rows.numpy(),
        Children(*(array.numpy() for array in children)),
        Blocks(*(array.numpy() for array in blocks)),
        root,
        depth,
        half,
        epsilon,
        level_rule and epsilon > 0,
        normalize,
        False,
    )


def clearances(rows: Array, children: Children, blocks: Blocks, depth: int, half: int) -> Array:
    """Each point's distance to the nearest node other than itself."""
    points = torch.from_numpy(rows).unflatten(1, (-1, half or rows.shape[1])).mT
    start, root = np.full(len(rows), -1), int(blocks.nodes[0, 0])
    layout = (rows, children, blocks, root, depth, half)
    distances = search_in_tiles(_search_range, points, start, *layout, 0.0, False, False, True)[1]
    return distances.nan_to_num(posinf=0).numpy()


@kernel
def _search_range(
    queries: Queries,
    start: Array,
    rows: Array,
    children: Children,
    blocks: Blocks,
    root: int,
    depth: int,
    half: int,
    epsilon: float,
    level_rule: bool,
    normalize: bool,
    among_themselves: bool,
    results: tuple[Array, Array, Array],
    first: int,
    last: int,
) -> None:
    width = max(rows.shape[1], 2 * half)
    size = min(max(TILE, _NUMBERS_AT_ONCE // width), last - first + 1)
    tile, norms = np.zeros((size, width), rows.dtype), np.empty(size)
    offsets, bounds = aligned_lanes(rows.shape[1], rows), aligned_lanes(depth, rows)
    scratch = Scratch(offsets, np.empty(rows.shape[1], rows.dtype), np.empty(depth, np.int64), bounds)
    candidates, distances = np.empty((_MOST_CANDIDATES, 2), np.int64), np.empty(_MOST_CANDIDATES)

    for begin in range(first, last, size):
        count = min(size, last - begin)
        read_tile(queries, begin, begin + count, normalize, tile, norms)
        for row in _alike_together(tile[:count], half):
            query, index = tile[row], begin + row
            best, away, evaluations, done = root, math.inf, 0, normalize and norms[row] == 0
            if start[index] >= 0 and not done:
                best, away, evaluations = start[index], distance(query, rows[start[index]], half), 1
            if level_rule and not done:
                best, away, spent, done = level_by_level(
                    rows, children, root, half, query, epsilon, best, away, candidates, distances
                )
                evaluations += spent
            if not done:
                best, away, spent = nearest_branch_first(
                    blocks,
                    half,
                    query,
                    norms[row],
                    epsilon,
                    best,
                    away,
                    scratch,
                    index if among_themselves else -1,
                )
                evaluations += spent
            results[0][index], results[1][index], results[2][index] = best, away, evaluations


@kernel
def _alike_together(queries: Array, half: int) -> Array:
    """An order in which successive queries need the same blocks, so that those stay in the cache.

    It is a counting sort on the ratio of the first two coordinates, which no scale or phase changes.
    """
    buckets, ends = np.empty(len(queries), np.int64), np.zeros(_BUCKETS + 1, np.int64)
    for row, query in enumerate(queries):
        first, product = query[0] ** 2, query[0] * query[1]
        second = query[1] ** 2
        if half:
            first, second = first + query[half] ** 2, second + query[half + 1] ** 2
            product += query[half] * query[half + 1]
        share = math.sqrt(second / (first + second))
        turn = (1 + math.copysign(share, product)) / 2
        buckets[row] = int(turn * (_BUCKETS - 1)) if 0 <= turn <= 1 else 0
        ends[buckets[row] + 1] += 1
    ends, order = ends.cumsum(), np.empty(len(queries), np.int64)
    for row, bucket in enumerate(buckets):
        order[ends[bucket]] = row
        ends[bucket] += 1
    return order

"""The cover tree search on the CPU: many queries, on threads."""

import math

import numpy as np
from torch import Tensor

from mrftorch.search.blocks import Blocks
from mrftorch.search.build import Children
from mrftorch.search.descent import level_by_level, nearest_branch_first
from mrftorch.search.metric import Array, distance, kernel
from mrftorch.search.tiles import TILE, aligned_lanes, read_tile, search_in_tiles

# Past this many candidates at one scale the query is far from the points, and the slabs do better.
_MOST_CANDIDATES = 256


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
    )


@kernel
def _search_range(
    queries: Array,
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
    results: tuple[Array, Array, Array],
    first: int,
    last: int,
) -> None:
    tile, norms = np.zeros((TILE, max(rows.shape[1], 2 * half)), rows.dtype), np.empty(TILE)
    offsets, bounds = aligned_lanes(rows.shape[1], rows), aligned_lanes(depth, rows)
    path = np.empty(depth, np.int64)
    candidates, distances = np.empty((_MOST_CANDIDATES, 2), np.int64), np.empty(_MOST_CANDIDATES)

    for index in range(first, last):
        row = (index - first) % TILE
        if row == 0:
            read_tile(queries, index, min(index + TILE, last), normalize, tile, norms)
        query = tile[row]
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
                blocks, half, query, norms[row], epsilon, best, away, offsets, path, bounds
            )
            evaluations += spent
        results[0][index], results[1][index], results[2][index] = best, away, evaluations

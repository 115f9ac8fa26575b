"""The cover tree search on the CPU: many queries, on threads."""

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

from mrftorch._runtime.kernels import Array, kernel
from mrftorch._runtime.lanes import LANES, prefetch
from mrftorch._runtime.threads import run_in_chunks
from mrftorch.search.blocks import Blocks
from mrftorch.search.build import Children
from mrftorch.search.descent import Scratch, level_by_level, nearest_branch_first
from mrftorch.search.locality import read_and_order
from mrftorch.search.metric import distance
from mrftorch.search.tiles import aligned_lanes, empty_results, flat

# Past this many candidates at one scale the query is far from the points, and the slabs do better.
_MOST_CANDIDATES = 256
# The most numbers in the queries that are put in order together.
_NUMBERS_AT_ONCE = 1 << 22
_SMALLEST_CHUNK, _LOOK_AHEAD = 64, 4

# Rows, children, blocks, root, depth and half.
_Layout = tuple[Array, Children, Blocks, int, int, int]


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
    kept = Children(*(array.numpy() for array in children)), Blocks(*(array.numpy() for array in blocks))
    layout = (rows.numpy(), *kept, root, depth, half)
    return _search_batches(
        queries, start.contiguous().numpy(), layout, epsilon, level_rule and epsilon > 0, normalize, False
    )


def clearances(rows: Array, children: Children, blocks: Blocks, depth: int, half: int) -> Array:
    """Each point's distance to the nearest node other than itself."""
    points = torch.from_numpy(rows).unflatten(1, (-1, half or rows.shape[1])).mT
    layout = (rows, children, blocks, int(blocks.nodes[0, 0]), depth, half)
    distances = _search_batches(points, np.full(len(rows), -1), layout, 0.0, False, False, True)[1]
    return distances.nan_to_num(posinf=0).numpy()


def _search_batches(
    queries: Tensor,
    start: Array,
    layout: _Layout,
    epsilon: float,
    level_rule: bool,
    normalize: bool,
    among_themselves: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    results, half = empty_results(queries), layout[-1]
    width = max(layout[0].shape[1], 2 * half)
    size = max(_SMALLEST_CHUNK * torch.get_num_threads(), _NUMBERS_AT_ONCE // width)
    for first in range(0, len(queries), size):
        last = min(first + size, len(queries))
        rows, norms, order = read_and_order(flat(queries), first, last, width, half, normalize)
        answers = tuple(result[first:last].numpy() for result in results)
        options = (epsilon, level_rule, normalize, first if among_themselves else -1)
        work = partial(_search_range, rows, norms, order, start[first:last], layout, *options, answers)
        run_in_chunks(work, last - first, _SMALLEST_CHUNK)
    return results


@kernel
def _search_range(
    queries: Array,
    norms: Array,
    order: Array,
    start: Array,
    layout: _Layout,
    epsilon: float,
    level_rule: bool,
    normalize: bool,
    own_point: int,
    results: tuple[Array, Array, Array],
    first: int,
    last: int,
) -> None:
    """Answer `queries[order[first:last]]`. Unless `own_point` is −1, query i is point own_point + i."""
    rows, children, blocks, root, depth, half = layout
    offsets, bounds = aligned_lanes(rows.shape[1], rows), aligned_lanes(depth, rows)
    scratch = Scratch(offsets, np.empty(rows.shape[1], rows.dtype), np.empty(depth, np.int64), bounds)
    candidates, distances = np.empty((_MOST_CANDIDATES, 2), np.int64), np.empty(_MOST_CANDIDATES)

    found = []
    for place in range(first, last):
        row, soon = order[place], order[min(place + _LOOK_AHEAD, last - 1)]
        for i in range(0, queries.shape[1] + LANES, LANES):
            prefetch(queries, soon * queries.shape[1] + i)
        prefetch(norms, soon)
        prefetch(start, soon)

        query, excluded = queries[row], own_point + row if own_point >= 0 else -1
        best, away, evaluations, done = root, math.inf, 0, normalize and norms[row] == 0
        if start[row] >= 0 and not done:
            best, away, evaluations = start[row], distance(query, rows[start[row]], half), 1
        if level_rule and not done:
            best, away, spent, done = level_by_level(
                rows, children, root, half, query, epsilon, best, away, candidates, distances
            )
            evaluations += spent
        if not done:
            best, away, spent = nearest_branch_first(
                blocks, half, query, norms[row], epsilon, best, away, scratch, excluded
            )
            evaluations += spent
        found.append((best, away, evaluations))

    # Written one by one, each answer would wait for a cache line that another thread has just written to.
    for place, answer in enumerate(found):
        row = order[first + place]
        results[0][row], results[1][row], results[2][row] = answer

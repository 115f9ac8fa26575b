"""The cover tree search on the CPU: many queries, on threads."""

from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mrftorch._runtime.kernels import Array, inner_kernel, lean_kernel
from mrftorch._runtime.lanes import LANES, aligned_empty, item, prefetch
from mrftorch._runtime.threads import run_in_chunks
from mrftorch.search.axes import NO_AXES
from mrftorch.search.blocks import Blocks
from mrftorch.search.build import Children
from mrftorch.search.descent import Scratch, level_by_level, nearest_branch_first
from mrftorch.search.locality import read_and_order
from mrftorch.search.metric import distance
from mrftorch.search.tiles import empty_results, flat

# Past this many candidates at one scale the query is far from the points, and the slabs do better.
_MOST_CANDIDATES = 256
# The most numbers in the queries that are put in order together.
_NUMBERS_AT_ONCE = 1 << 22
_SMALLEST_CHUNK, _LOOK_AHEAD = 64, 4

# Rows, children, blocks, root, depth and half.
_Layout = tuple[Array, Children, Blocks, int, int, int]


class _Found(NamedTuple):
    point: Array
    distance: Array
    evaluations: Array


class _Accuracy(NamedTuple):
    epsilon: float
    level_rule: bool
    normalize: bool
    floor: float  # points no farther than this share of the query's norm are passed over; −1 for none


def search(
    queries: Tensor,
    start: Tensor,
    axes: Tensor,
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
    accuracy = _Accuracy(epsilon, level_rule and epsilon > 0, normalize, -1.0)
    layout = (rows.numpy(), *kept, root, depth, half)
    return _search_batches(queries, start.numpy(), axes.numpy(), layout, accuracy)


def with_clearances(rows: Array, children: Children, blocks: Blocks, depth: int, half: int) -> Blocks:
    """Measure each point's distance to the nearest node that rounding does not hide."""
    points = torch.from_numpy(rows).unflatten(1, (-1, half or rows.shape[1])).mT
    layout = (rows, children, blocks, int(blocks.nodes[0, 0]), depth, half)
    accuracy = _Accuracy(0.0, False, False, 4 * float(np.finfo(rows.dtype).eps) if half else 0.0)
    away = _search_batches(points, np.full(len(rows), -1), NO_AXES, layout, accuracy)[1]
    found = away.nan_to_num(posinf=0).numpy()
    return blocks._replace(clear=found[blocks.nodes] ** 2, clearance=found)


def _search_batches(
    queries: Tensor, start: Array, axes: Array, layout: _Layout, accuracy: _Accuracy
) -> tuple[Tensor, Tensor, Tensor]:
    results, half = empty_results(queries), layout[-1]
    width = max(layout[0].shape[1], 2 * half)
    size = max(_SMALLEST_CHUNK * torch.get_num_threads(), _NUMBERS_AT_ONCE // width)
    for first in range(0, len(queries), size):
        last = min(first + size, len(queries))
        batch = read_and_order(flat(queries), first, last, width, half, axes, accuracy.normalize)
        answers = tuple(result[first:last].numpy() for result in results)
        work = partial(_search_range, *batch, start[first:last], layout, accuracy, answers)
        run_in_chunks(work, last - first, _SMALLEST_CHUNK)
    return results


def _search_range(
    queries: Array,
    norms: Array,
    order: Array,
    start: Array,
    layout: _Layout,
    accuracy: _Accuracy,
    results: tuple[Array, ...],
    first: int,
    last: int,
) -> None:
    """Answer `queries[order[first:last]]`."""
    rows, children, blocks, root, depth, half = layout
    order, width = order[first:last], rows.shape[1]
    norms = norms[order]
    # Written one by one to `results`, each answer would wait for a cache line that another thread holds.
    found = _Found(start[order], np.full(len(order), np.inf), np.zeros(len(order), np.int64))
    done = (norms == 0) & accuracy.normalize
    if accuracy.level_rule:
        candidates = np.empty((_MOST_CANDIDATES, 2), np.int64), np.empty(_MOST_CANDIDATES)
        _by_levels(queries, order, rows, children, root, half, accuracy.epsilon, *candidates, done, found)
    lanes = aligned_empty((width + depth + 1, LANES), rows.dtype)
    scratch = Scratch(lanes[:width], np.empty(width, rows.dtype), np.empty(depth, np.int64), lanes[width:])
    _by_blocks(queries, norms, order, rows, blocks, root, half, accuracy, scratch, done, found)
    for result, part in zip(results, found, strict=True):
        result[order] = part


@inner_kernel
def _begin(query: Array, rows: Array, root: int, half: int, found: _Found, place: int) -> tuple[int, float]:
    """The best point so far, and its distance. A guess is measured when it is first met."""
    if found.point[place] < 0:
        found.point[place] = root
    elif found.evaluations[place] == 0:
        found.distance[place], found.evaluations[place] = distance(query, rows[found.point[place]], half), 1
    return found.point[place], found.distance[place]


@lean_kernel
def _by_levels(
    queries: Array,
    order: Array,
    rows: Array,
    children: Children,
    root: int,
    half: int,
    epsilon: float,
    candidates: Array,
    distances: Array,
    done: Array,
    found: _Found,
) -> None:
    for place in range(len(order)):
        if not done[place]:
            query = queries[order[place]]
            best, away = _begin(query, rows, root, half, found, place)
            found.point[place], found.distance[place], spent, done[place] = level_by_level(
                rows, children, root, half, query, epsilon, best, away, candidates, distances
            )
            found.evaluations[place] += spent


@lean_kernel
def _by_blocks(
    queries: Array,
    norms: Array,
    order: Array,
    rows: Array,
    blocks: Blocks,
    root: int,
    half: int,
    accuracy: _Accuracy,
    scratch: Scratch,
    done: Array,
    found: _Found,
) -> None:
    for place in range(len(order)):
        soon = item(order, min(place + _LOOK_AHEAD, len(order) - 1))
        for i in range(0, queries.shape[1] + LANES, LANES):
            prefetch(queries, soon * queries.shape[1] + i)
        if done[place]:
            found.point[place] = max(found.point[place], 0)
            continue
        query, norm = queries[order[place]], norms[place]
        best, away = _begin(query, rows, root, half, found, place)
        floor = -1 if accuracy.floor < 0 else (accuracy.floor * norm) ** 2
        found.point[place], found.distance[place], spent = nearest_branch_first(
            blocks, half, query, norm, accuracy.epsilon, best, away, scratch, floor
        )
        found.evaluations[place] += spent

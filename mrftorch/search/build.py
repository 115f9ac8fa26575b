"""Builds a cover tree, and lists each node's children from the coarsest to the finest.

A point appears at scale `level[point]` and stays at every finer one (nesting). Its parent appears earlier and
lies within σ 2^-(level − 1) (covering). Nodes of scale l lie more than σ 2^-l apart (separation). A copy of
another point is no node: its level is `DUPLICATE` and its parent is that point.
"""

import math
from typing import NamedTuple

import numpy as np

from mrftorch._runtime.kernels import Array, kernel
from mrftorch.search.metric import distance

DUPLICATE = -1
_COINCIDENT = 1 << 20


class Children(NamedTuple):
    """The children of node p are `child[first[p]:first[p + 1]]`; the other arrays run beside `child`."""

    first: Array
    child: Array
    level: Array
    reach: Array  # maxdist of p once the children before this one have left it


def build(rows: Array, half: int) -> tuple[Array, Array]:
    """The level and parent of each row. The root, the row nearest to the mean, has parent −1."""
    root = int(np.argmin(_distances_from(rows.mean(axis=0, dtype=np.float64).astype(rows.dtype), rows, half)))
    # A random order fills the coarse scales first, which keeps subtrees compact.
    order = np.random.default_rng(0).permutation(len(rows))
    order = np.concatenate([[root], order[order != root]])
    radii = _distances_from(rows[root], rows, half).max() * 0.5 ** np.arange(1100.0)  # down to 0
    level, parent = np.empty_like(order), np.empty_like(order)
    level[order], inserted_under = _insert_all(rows[order], half, radii)
    parent[order] = np.where(inserted_under < 0, -1, order[inserted_under])
    return level, parent


def list_children(rows: Array, half: int, level: Array, parent: Array) -> Children:
    nodes = np.flatnonzero(level > 0)
    gap, extent = _measure_subtrees(rows, half, nodes, parent)
    child = nodes[np.lexsort((-gap[nodes], level[nodes], parent[nodes]))]
    first = np.searchsorted(parent[child], np.arange(len(rows) + 1))
    return Children(first, child, level[child], _suffix_maxima(extent[child], first))


@kernel
def _distances_from(row: Array, rows: Array, half: int) -> Array:
    return np.array([distance(row, other, half) for other in rows])


@kernel
def _insert_all(rows: Array, half: int, radii: Array) -> tuple[Array, Array]:
    """Insert each row under the node that covers it at the finest scale. Row 0 is the root."""
    count = len(rows)
    level, parent = np.zeros(count, np.int64), np.full(count, -1)
    last_child, sibling = np.full(count, -1), np.full(count, -1)
    gap, maxdist = np.zeros(count), np.zeros(count)
    pending, pending_distance = np.empty(count, np.int64), np.empty(count)

    for new in range(1, count):
        row = rows[new]
        cover, cover_distance, scale = 0, math.inf, 0
        pending[0], pending_distance[0], waiting = 0, distance(row, rows[0], half), 1
        while waiting:
            waiting -= 1
            node, away = pending[waiting], pending_distance[waiting]
            if away == 0:
                cover, scale = node, _COINCIDENT
                break
            if away <= radii[max(scale, level[node])] and away < cover_distance:
                cover, cover_distance = node, away
                while away <= radii[scale + 1]:
                    scale += 1
            child = last_child[node]
            while child >= 0:
                wanted = min(cover_distance, radii[level[child]]) + maxdist[child]
                if abs(away - gap[child]) <= wanted:
                    child_away = distance(row, rows[child], half)
                    if child_away <= wanted:
                        pending[waiting], pending_distance[waiting] = child, child_away
                        waiting += 1
                child = sibling[child]

        parent[new] = cover
        if scale == _COINCIDENT:
            level[new] = DUPLICATE
            continue
        level[new], gap[new] = scale + 1, cover_distance
        sibling[new], last_child[cover] = last_child[cover], new
        while cover >= 0:
            maxdist[cover] = max(maxdist[cover], distance(row, rows[cover], half))
            cover = parent[cover]
    return level, parent


@kernel
def _measure_subtrees(rows: Array, half: int, nodes: Array, parent: Array) -> tuple[Array, Array]:
    """How far each node, and the farthest point of its subtree, lie from the node's parent."""
    gap, extent = np.zeros(len(rows)), np.zeros(len(rows), rows.dtype)
    for node in nodes:
        gap[node] = distance(rows[node], rows[parent[node]], half)
        branch = node
        while parent[branch] >= 0:
            extent[branch] = max(extent[branch], distance(rows[node], rows[parent[branch]], half))
            branch = parent[branch]
    return gap, extent


@kernel
def _suffix_maxima(values: Array, first: Array) -> Array:
    for node in range(len(first) - 1):
        for i in range(first[node + 1] - 2, first[node] - 1, -1):
            values[i] = max(values[i], values[i + 1])
    return values

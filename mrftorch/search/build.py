"""Builds a cover tree, and lists each node's children from the coarsest to the finest.

A point appears at scale `level[point]` and stays at every finer one (nesting). Its parent appears earlier and
lies within σ 2^-(level − 1) (covering). Nodes of scale l lie more than σ 2^-l apart (separation). A copy of
another point is no node: its level is `DUPLICATE` and its parent is that point.
"""

from typing import NamedTuple

import numpy as np

from mrftorch._runtime.kernels import Array, lean_kernel
from mrftorch._runtime.lanes import LANES, aligned_empty, at_most, first_lane, less, load, sqrt, store
from mrftorch.errors import InputError
from mrftorch.search.balls import Balls, nest
from mrftorch.search.centres import to_centres
from mrftorch.search.metric import distances

DUPLICATE = -1
# Halving any number in double precision this many times gives 0.
MOST_SCALES = 2100


class Children(NamedTuple):
    """The children of node p are `child[first[p]:first[p + 1]]`; the other arrays run beside `child`."""

    first: Array
    child: Array
    level: Array
    reach: Array  # maxdist of p once the children before this one have left it


def build(rows: Array, half: int) -> tuple[Array, Array]:
    """The level and parent of each row. The root, the row nearest to the mean, has parent −1."""
    everyone, zero = np.arange(len(rows)), np.zeros(1, np.int64)
    mean = rows.mean(axis=0, dtype=np.float64, keepdims=True).astype(rows.dtype)
    root = distances(mean, zero, rows, everyone, half).argmin(0, keepdims=True)
    sigma, largest = float(distances(rows, root, rows, everyone, half).max()), np.finfo(rows.dtype).max
    if not 2 * sigma < np.sqrt(largest):
        raise InputError(
            f"The points are too far apart to square their distances in {rows.dtype}; scale them."
        )
    radii = np.ldexp(sigma, -np.arange(MOST_SCALES, dtype=np.int32))
    radii[0] = largest  # The root covers all, however a distance is rounded.

    # A random order fills the coarse scales first, which keeps subtrees compact.
    order = np.random.default_rng(0).permutation(len(rows))
    order = np.concatenate([root, order[order != root]])
    balls, level, parent = nest(rows, half), np.empty_like(order), np.empty_like(order)
    gaps = np.full(len(balls.centres) * LANES, np.inf, rows.dtype)
    width, pending = max(rows.shape[1], 2 * half), np.empty(len(balls.centres), np.int64)
    scratch = pending, np.zeros(width, rows.dtype), aligned_empty((width + 1, LANES), rows.dtype)
    _insert_all(rows, half, order, radii, balls, gaps, np.full(len(gaps), -1), *scratch, level, parent)
    return level, parent


@lean_kernel
def _insert_all(
    rows: Array,
    half: int,
    order: Array,
    radii: Array,
    balls: Balls,
    gaps: Array,
    covers: Array,
    pending: Array,
    row: Array,
    scratch: Array,
    level: Array,
    parent: Array,
) -> None:
    """Insert each point under the nearest node that covers it.

    No point searches for that node. Each new node tells the points that it covers, so `covers` and `gaps`
    hold, for each slot of the balls, the nearest such node so far and its distance.
    """
    for turn in range(len(order)):
        point = order[turn]
        gap, parent[point] = gaps[balls.slots[point]], covers[balls.slots[point]]
        if gap == 0:
            level[point] = DUPLICATE
            continue
        for i in range(rows.shape[1]):
            row[i] = rows[point, i]
        scale = 0
        while gap <= radii[scale]:
            scale += 1
        level[point], pending[0], waiting = scale, 0, 1
        while waiting:
            waiting -= 1
            block = pending[waiting]
            away = sqrt(to_centres(row, balls.centres, block, half, scratch)[0])
            is_inner = block < len(balls.below)
            if is_inner:
                lanes = at_most(away - load(balls.radii, block), radii[scale])
            else:
                lanes = at_most(away, radii[scale]) & less(away, load(gaps, block))
                store(scratch, len(row), away)
            while lanes:
                lane, lanes = first_lane(lanes), lanes & (lanes - 1)
                if is_inner:
                    pending[waiting], waiting = balls.below[block] + lane, waiting + 1
                else:
                    gaps[block * LANES + lane], covers[block * LANES + lane] = scratch[len(row), lane], point


def check_links(rows: Array, half: int, level: Array, parent: Array) -> None:
    """The kernels trust the links, so stored ones must form a tree, in which each parent covers its child."""
    count, everyone = len(rows), np.arange(len(rows))
    if level.shape == parent.shape == (count,) and level.dtype.kind == parent.dtype.kind == "i":
        (root,), inside = np.nonzero(level == 0), parent.clip(0, count - 1).astype(np.int64)
        is_finer = (level[inside] >= 0) & ((level[inside] < level) | (level == DUPLICATE))
        is_linked = np.where(level == 0, parent == -1, (parent == inside) & is_finer & (level < MOST_SCALES))
        if len(root) == 1 and is_linked.all():
            sigma = distances(rows, root, rows, everyone, half).max()
            radius = np.where(level > 0, sigma * 0.5 ** (level - 1.0), 0)
            rounding = 1e-5 * (sigma + np.linalg.norm(rows[root]))
            if (distances(rows, everyone, rows, inside, half) <= radius + rounding)[level != 0].all():
                return
    raise InputError("The stored levels and parents do not form a tree of these points; build it again.")


def list_children(rows: Array, half: int, level: Array, parent: Array) -> Children:
    members = branches = nodes = np.flatnonzero(level > 0)
    # How far each node, and the farthest point of its subtree, lie from the node's parent.
    gap, extent = distances(rows, nodes, rows, parent[nodes], half), np.zeros(len(rows), rows.dtype)
    extent[nodes] = gap
    while len(members):
        above = parent[branches]
        members, branches = members[has_parent := parent[above] >= 0], above[has_parent]
        np.maximum.at(extent, branches, distances(rows, members, rows, parent[branches], half))

    child = nodes[np.lexsort((-gap, parent[nodes] * MOST_SCALES + level[nodes]))]
    first = np.concatenate([[0], np.bincount(parent[child], minlength=len(rows)).cumsum()])
    # Complex numbers compare by their real parts first, so this maximum starts anew with each parent.
    reach = np.maximum.accumulate((1j * extent[child] - parent[child])[::-1])[::-1].imag
    return Children(first, child, level[child], reach.astype(rows.dtype))

"""Lays a cover tree out in blocks of 16 nodes, so that one vector instruction serves 16 distances.

A *branch* is a node with the descendants that it still has at some scale. A block divides one branch into up
to 16 smaller ones, by letting the coarsest children leave their parents. A small branch is a *leaf*: a few
blocks in a row that hold all of its points.
"""

from typing import NamedTuple

import numpy as np

from mrftorch._runtime.kernels import Array, lean_kernel
from mrftorch._runtime.lanes import LANES
from mrftorch.search.build import Children
from mrftorch.search.metric import side_by_side
from mrftorch.search.slabs import fit_slabs

# Measuring this many points costs as much as the slabs that would divide them.
_LEAF = 4 * LANES


class Blocks(NamedTuple):
    """Block 0 is the root's. The `inner` blocks that have others below them come first."""

    centres: Array  # (blocks, width, 16); spare lanes repeat lane 0
    nodes: Array  # (blocks, 16) the points that the centres are
    filled: Array  # (blocks,) lanes in use; in the first block of a leaf, those of the whole leaf
    below: Array  # (inner, 16) the block that divides each lane's branch
    extents: Array  # (inner, EXTENTS, 16); the radius is −∞ where there is nothing below
    directions: Array  # (inner, head, DIRECTIONS, 16)
    thicknesses: Array  # (inner, width, 16) the slab's thickness along each coordinate
    sphere: Array  # (1,) the squared norm that all points share, or 0
    clear: Array  # (blocks, 16) the squared clearances of the centres
    clearance: Array  # (points,) the distance to the nearest other node; 0 until it is measured


def pack(rows: Array, half: int, level: Array, parent: Array, children: Children, head: int) -> Blocks:
    order, pending = np.empty(len(children.child) + 1, np.int64), np.full(len(rows), np.argmax(level == 0))
    _depth_first(children.first, children.child, pending, order)
    position = np.empty(len(rows), np.int64)
    position[order] = np.arange(len(order))
    firsts, lasts, below, leaves = _divide(position[parent[order]])
    extents, directions, thicknesses = fit_slabs(rows, half, head, order, firsts, lasts)

    sizes = leaves[:, 1] - leaves[:, 0]
    spans = -(-sizes // LANES)
    leaf, first_block = np.repeat(np.arange(len(leaves)), spans), spans.cumsum() - spans
    passed = LANES * (np.arange(len(leaf)) - first_block[leaf])
    begins, remaining = (leaves[leaf, 0] + passed)[:, None], (sizes[leaf] - passed)[:, None]
    members = begins + np.arange(LANES) * (np.arange(LANES) < remaining)

    nodes = order[np.concatenate([firsts, members])]
    below[below < 0] = len(below) + first_block[~below[below < 0]]
    return Blocks(
        side_by_side(rows, nodes),
        nodes.astype(np.int32),
        np.concatenate([np.count_nonzero(lasts, axis=1), remaining[:, 0]]).astype(np.int32),
        below,
        extents,
        directions,
        thicknesses,
        _sphere(rows),
        np.zeros(nodes.shape, rows.dtype),
        np.zeros(len(rows), rows.dtype),
    )


def _sphere(rows: Array) -> Array:
    squared = np.einsum("ij,ij->i", rows, rows, dtype=np.float64)
    shared = np.ptp(squared) <= 1e-5 * squared.min()
    return np.array([squared.min() if shared else 0], rows.dtype)


def depth_of(blocks: Blocks) -> int:
    """The most inner blocks on any way down."""
    depth, reached = 0, np.zeros(min(1, len(blocks.below)), np.int32)
    while len(reached):
        reached = blocks.below[reached].ravel()
        depth, reached = depth + 1, reached[(reached > 0) & (reached < len(blocks.below))]
    return depth


@lean_kernel
def _depth_first(first: Array, child: Array, pending: Array, order: Array) -> None:
    """The nodes with the finest children first, which makes every branch a range that its node begins."""
    last = 0
    for position in range(len(order)):
        order[position] = node = pending[last]
        for i in range(first[node], first[node + 1]):
            pending[last], last = child[i], last + 1
        last -= 1


def _divide(parent: Array) -> tuple[Array, ...]:
    """Each inner block's branches as ranges of the depth-first order, what lies below them, and the leaves.

    Below a branch lies an inner block, or leaf k, written as ~k.
    """
    count, branches = len(parent), np.array([[0, len(parent)]])
    if count <= _LEAF:
        return *np.empty((3, 0, LANES), np.int32), branches
    families, tiers = np.sort(parent[1:] * count + np.arange(1, count)), []
    while len(branches):
        firsts, lasts = np.repeat(branches[:, :1], LANES, axis=1), np.zeros((len(branches), LANES), np.int64)
        lasts[:, 0] = branches[:, 1]
        for lane in range(1, LANES):
            (block,) = np.nonzero((lasts - firsts).max(axis=1) > LANES)
            largest = block, (lasts - firsts)[block].argmax(axis=1)
            coarsest_child = (
                families[families.searchsorted(firsts[largest] * count + lasts[largest]) - 1] % count
            )
            firsts[block, lane], lasts[block, lane] = coarsest_child, lasts[largest]
            lasts[largest] = coarsest_child
        tiers.append(np.stack([firsts, lasts], axis=-1))
        branches = tiers[-1][lasts - firsts > _LEAF]

    ranges = np.concatenate(tiers)
    sizes, below = ranges[..., 1] - ranges[..., 0], np.zeros(ranges.shape[:2], np.int32)
    is_inner, is_leaf = sizes > _LEAF, (sizes > 1) & (sizes <= _LEAF)
    below[is_inner], below[is_leaf] = 1 + np.arange(is_inner.sum()), ~np.arange(is_leaf.sum())
    return ranges[..., 0], ranges[..., 1], below, ranges[is_leaf]

"""Lays a cover tree out in blocks of 16 nodes, so that one vector instruction serves 16 distances.

A *branch* is a node with the descendants that it still has at some scale. A block divides one branch into up
to 16 smaller ones, by letting the coarsest children leave their parents. A small branch is a *leaf*: a few
blocks in a row that hold all of its points.

Beside its radius (maxdist), a branch has a *slab*: a box along its main directions, and a thickness across
them. On a smooth manifold the slab is far thinner than the ball, so it can dismiss a branch even when the
query lies far off the manifold, where all the balls are about equally near.
"""

import math
from typing import NamedTuple

import numpy as np

from mrftorch._runtime.kernels import Array, kernel, summing_kernel
from mrftorch._runtime.lanes import LANES
from mrftorch.search.build import Children
from mrftorch.search.metric import alignment

DIRECTIONS = 3
# Measuring this many points costs as much as the slabs that would divide them.
_LEAF = (1 + DIRECTIONS) * LANES
_POWER_ITERATIONS = 3
# Rows of `Blocks.extents`; the box has one middle and one half-width for each direction.
RADIUS, THICKNESS, MIDDLE, HALF_WIDTH, EXTENTS = 0, 1, 2, 2 + DIRECTIONS, 2 + 2 * DIRECTIONS


class Blocks(NamedTuple):
    """Block 0 is the root's. The `inner` blocks that have others below them come first."""

    centres: Array  # (blocks, width, 16); spare lanes repeat lane 0
    nodes: Array  # (blocks, 16) the points that the centres are
    filled: Array  # (blocks,) lanes in use; in the first block of a leaf, those of the whole leaf
    below: Array  # (inner, 16) the block that divides each lane's branch
    extents: Array  # (inner, EXTENTS, 16); the radius is −∞ where there is nothing below
    directions: Array  # (inner, width, DIRECTIONS, 16)
    thicknesses: Array  # (inner, width, 16) the slab's thickness along each coordinate
    sphere: Array  # (1,) the squared norm that all points share, or 0
    clearance: Array  # (points,) the distance to the nearest other node; 0 until it is measured


def pack(rows: Array, half: int, level: Array, parent: Array, children: Children) -> Blocks:
    order = _depth_first(int(np.argmax(level == 0)), children.first, children.child)
    position = np.empty(len(rows), np.int64)
    position[order] = np.arange(len(order))
    firsts, lasts, below, leaves = _divide(position[parent[order]])
    extents, directions, thicknesses = _fit_slabs(rows, half, order, firsts, lasts)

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


@kernel
def side_by_side(rows: Array, nodes: Array) -> Array:
    """The rows `nodes`, `(blocks, 16)`, as `(blocks, width, 16)`."""
    centres = np.empty((len(nodes), rows.shape[1], LANES), rows.dtype)
    for block in range(len(nodes)):
        for lane in range(LANES):
            for i in range(rows.shape[1]):
                centres[block, i, lane] = rows[nodes[block, lane], i]
    return centres


@kernel
def _depth_first(root: int, first: Array, child: Array) -> Array:
    """The nodes with the finest children first, which makes every branch a range that its node begins."""
    order = np.empty(len(child) + 1, np.int64)
    pending = [root]
    for position in range(len(order)):
        order[position] = node = pending.pop()
        for i in range(first[node], first[node + 1]):
            pending.append(child[i])
    return order


@kernel
def _divide(parent: Array) -> tuple[Array, Array, Array, Array]:
    """Each inner block's branches as ranges of the depth-first order, what lies below them, and the leaves.

    Below a branch lies an inner block, or leaf k, written as ~k.
    """
    branches, leaves = [(0, len(parent))], [(0, len(parent))]
    (leaves if len(parent) > _LEAF else branches).pop()
    blocks: list[Array] = []
    while len(blocks) < len(branches):
        first, last = branches[len(blocks)]
        block = np.zeros((3, LANES), np.int32)
        firsts, lasts, below = block[0], block[1], block[2]
        firsts[:], lasts[0] = first, last
        for lane in range(1, LANES):
            largest = 0
            for other in range(lane):
                if lasts[other] - firsts[other] > lasts[largest] - firsts[largest]:
                    largest = other
            if lasts[largest] - firsts[largest] <= LANES:
                break
            coarsest_child = lasts[largest] - 1
            while parent[coarsest_child] != firsts[largest]:
                coarsest_child = parent[coarsest_child]
            firsts[lane], lasts[lane] = coarsest_child, lasts[largest]
            lasts[largest] = coarsest_child
        for lane in range(LANES):
            branch = (int(firsts[lane]), int(lasts[lane]))
            if branch[1] - branch[0] > _LEAF:
                below[lane] = len(branches)
                branches.append(branch)
            elif branch[1] - branch[0] > 1:
                below[lane] = ~len(leaves)
                leaves.append(branch)
        blocks.append(block)

    table = np.empty((3, len(blocks), LANES), np.int32)
    for index, block in enumerate(blocks):
        for part in range(3):
            for lane in range(LANES):
                table[part, index, lane] = block[part, lane]
    return table[0], table[1], table[2], np.array(leaves)


@kernel
def _fit_slabs(rows: Array, half: int, order: Array, firsts: Array, lasts: Array) -> tuple[Array, ...]:
    width = rows.shape[1]
    extents = np.zeros((len(firsts), EXTENTS, LANES), rows.dtype)
    directions = np.zeros((len(firsts), width, DIRECTIONS, LANES), rows.dtype)
    thicknesses = np.zeros((len(firsts), width, LANES), rows.dtype)
    for block in range(len(firsts)):
        for lane in range(LANES):
            members = order[firsts[block, lane] : lasts[block, lane]]
            if len(members) > 1:
                offsets = _offsets(rows, half, members)
                _fit_slab(offsets, extents[block, :, lane], directions[block, :, :, lane])
                for rest in offsets:
                    for i in range(width):
                        thicknesses[block, i, lane] = max(thicknesses[block, i, lane], abs(rest[i]))
            else:
                extents[block, RADIUS, lane] = -math.inf
    return extents, directions, thicknesses


@kernel
def _offsets(rows: Array, half: int, members: Array) -> Array:
    """Each member minus the first, after turning it to the first one's phase."""
    centre = rows[members[0]]
    offsets = np.empty((len(members), len(centre)))
    for index, member in enumerate(members):
        row = rows[member]
        cosine, sine = alignment(row, centre, half) if half else (1.0, 0.0)
        for i in range(len(centre)):
            offsets[index, i] = cosine * row[i] - centre[i]
        if 0 < half < len(centre):
            for i in range(half):
                offsets[index, i] += sine * row[half + i]
                offsets[index, half + i] -= sine * row[i]
    return offsets


@kernel
def _fit_slab(offsets: Array, extents: Array, directions: Array) -> None:
    """Find the offsets' main direction, remove it from them all, and repeat."""
    longest, radius = _longest(offsets)
    length = radius
    for k in range(DIRECTIONS):
        if length <= 1e-5 * radius:  # What is left is rounding, and not orthogonal to the directions so far.
            break
        direction = _main_direction(offsets, offsets[longest] / length, length)
        low = high = 0.0
        for offset in offsets:
            along = _dot(offset, direction)
            for i in range(len(offset)):
                offset[i] -= along * direction[i]
            low, high = min(low, along), max(high, along)
        for i in range(len(direction)):
            directions[i, k] = direction[i]
        extents[MIDDLE + k], extents[HALF_WIDTH + k] = (high + low) / 2, (high - low) / 2
        longest, length = _longest(offsets)
    extents[RADIUS], extents[THICKNESS] = radius, length


@kernel
def _main_direction(offsets: Array, direction: Array, length: float) -> Array:
    """By power iteration. Any unit vector in their span gives a valid slab, so it need not converge."""
    for _ in range(_POWER_ITERATIONS):
        image = np.zeros(len(direction))
        for offset in offsets:
            along = _dot(offset, direction) / length**2
            for i in range(len(offset)):
                image[i] += along * offset[i]
        direction = image / math.sqrt(_dot(image, image))
    return direction


@summing_kernel
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@kernel
def _longest(offsets: Array) -> tuple[int, float]:
    longest, most = 0, 0.0
    for index, offset in enumerate(offsets):
        squared = _dot(offset, offset)
        if squared > most:
            longest, most = index, squared
    return longest, math.sqrt(most)

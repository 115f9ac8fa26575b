"""Nested balls of equal numbers of points: a scaffold that is quick to make, on which the tree is built."""

from typing import NamedTuple

import numpy as np

from mrftorch._runtime.kernels import Array
from mrftorch._runtime.lanes import LANES
from mrftorch.search.metric import distances, side_by_side


class Balls(NamedTuple):
    """Blocks of 16 balls. Block 0 is the top, the `inner` blocks come first, and the others hold points."""

    centres: Array  # (blocks, width, 16)
    radii: Array  # (inner, 16); −∞ in spare lanes
    below: Array  # (inner,) the block that divides the first lane's ball; those of the other lanes follow it
    slots: Array  # (points,) where each point is, as 16 × block + lane


def nest(rows: Array, half: int) -> Balls:
    groups = _halved(rows, half)
    tiers, radii = [groups[:, np.arange(LANES) % groups.shape[1]]], [np.empty((0, LANES), rows.dtype)]
    while len(groups) > 1:
        centres = _central(rows, half, groups)
        lanes = min(LANES, len(groups))
        radius = distances(rows, groups, rows, centres[:, None], half).max(axis=1).reshape(-1, lanes)
        tiers.insert(0, np.tile(centres.reshape(-1, lanes), LANES // lanes))
        radii.insert(0, np.pad(radius, ((0, 0), (0, LANES - lanes)), constant_values=-np.inf))
        groups = groups.reshape(len(radius), -1)
    all_radii = np.concatenate(radii)
    balls = np.count_nonzero(all_radii >= 0, axis=1)
    slots = np.empty(len(rows), np.int64)
    slots[tiers[-1].ravel()] = all_radii.size + np.arange(tiers[-1].size)
    return Balls(side_by_side(rows, np.concatenate(tiers)), all_radii, 1 + balls.cumsum() - balls, slots)


def _halved(rows: Array, half: int) -> Array:
    """The points as `(2^k, at most 16)`, by halving each group across its length. Repeats fill the gaps."""
    count = 1 << ((len(rows) - 1) // LANES).bit_length()
    groups = np.resize(np.arange(len(rows)), (1, -(-len(rows) // count) * count))
    while len(groups) < count:
        far = distances(rows, groups, rows, _ends(rows, half, groups, 1)[0], half)
        nearer_first = np.argpartition(far, groups.shape[1] // 2, axis=1)
        groups = np.take_along_axis(groups, nearer_first, axis=1).reshape(2 * len(groups), -1)
    return groups


def _sample(groups: Array) -> Array:
    return groups[:, :: -(-groups.shape[1] // LANES)]


def _ends(rows: Array, half: int, groups: Array, count: int) -> list[Array]:
    """For each group, `(groups, 1)`: a member far from the first one, then a member far from that."""
    sample, ends = _sample(groups), [groups[:, :1]]
    for _ in range(count):
        farthest = distances(rows, sample, rows, ends[-1], half).argmax(axis=1, keepdims=True)
        ends.append(np.take_along_axis(sample, farthest, axis=1))
    return ends[1:]


def _central(rows: Array, half: int, groups: Array) -> Array:
    sample = _sample(groups)
    reach = np.maximum(*(distances(rows, sample, rows, end, half) for end in _ends(rows, half, groups, 2)))
    return sample[np.arange(len(sample)), reach.argmin(axis=1)]

"""The compiled searches of a cover tree, for one query each.

Both take the best point so far and return a better one, its distance, and the distances that they computed.
"""

import math
from typing import NamedTuple

import numpy as np

from mrftorch._runtime.kernels import Array, inner_kernel, lean_kernel
from mrftorch._runtime.lanes import (
    LANES,
    at_most,
    first_lane,
    if_less,
    item,
    lane_count,
    less,
    load,
    maximum,
    minimum,
    smallest,
    sqrt,
    store,
    with_lane,
    zeros,
)
from mrftorch.search.block_distances import most_overlap, phase_allowance, squared_to_slabs
from mrftorch.search.blocks import Blocks
from mrftorch.search.build import Children
from mrftorch.search.centres import to_centres
from mrftorch.search.metric import distance
from mrftorch.search.slabs import DIRECTIONS, EXTENTS, RADIUS

# Slabs cost three inner products a lane. With ε > 0 they pay once the balls leave more branches than this.
_BALLS_SUFFICE = 4
# A query is far when its squared distance exceeds this share of its squared norm.
_FAR = 0.5
# From a guess between this and far, the first way down ignores ε: to keep it can stall the iterations.
_POOR = 0.01


class Scratch(NamedTuple):
    offsets: Array  # (width, 16) the query minus the centres of the latest block
    moduli: Array  # (width,) of the query's coordinates
    path: Array  # (depth,) the blocks on the way down
    bounds: Array  # (depth, 16) the squared bounds of their branches; infinite once visited


@inner_kernel
def nearest_branch_first(
    blocks: Blocks,
    half: int,
    query: Array,
    query_norm: float,
    epsilon: float,
    best: int,
    best_distance: float,
    scratch: Scratch,
    floor: float,
) -> tuple[int, float, int]:
    """Depth-first search that drops a branch once its lower bound reaches best / (1 + ε).

    It ends at once if the best point's clearance shows that every other point lies beyond that limit.
    No point whose squared distance is at most `floor` is the answer.
    """
    number, sphere = query.dtype.type, blocks.sphere[0]
    offsets, moduli, path, bounds = scratch
    best_squared, shrink = number(best_distance**2), number(1 / (1 + epsilon))
    if blocks.clearance[best] - best_distance >= best_distance * shrink:
        return best, best_distance, 0
    balls_suffice = _BALLS_SUFFICE if epsilon > 0 else 1
    # Each lane keeps its own nearest point, so that no block waits for a comparison across the one before.
    nearest, their_blocks = zeros(query) + best_squared, zeros(query) - 1
    moduli[0], closing, settled = -1, number((1 + shrink) ** 2), 0
    slack = number(1) if _POOR * query_norm**2 < best_squared < _FAR * query_norm**2 else shrink * shrink
    block = depth = evaluations = np.int64(0)  # A plain 0 would have each callee compiled twice.
    while True:
        waiting, is_inner = item(blocks.filled, block), block < len(blocks.below)
        evaluations += waiting
        while True:
            squared, overlap = to_centres(query, blocks.centres, block, half, offsets)
            others = if_less(zeros(query) + floor, squared, squared, math.inf)
            nearest, their_blocks = minimum(others, nearest), if_less(others, nearest, block, their_blocks)
            settled |= at_most(others * closing, load(blocks.clear, block))
            if waiting <= LANES:
                break
            block, waiting = block + 1, waiting - LANES
        if settled:
            break
        best_squared = smallest(nearest)
        slack = slack if is_inner else shrink * shrink
        limit = best_squared * slack

        if is_inner:
            # This turns NaN into infinity. NaN has no order, and would lead down a lane with nothing below.
            away = sqrt(minimum(squared, math.inf))
            bound = maximum(away - load(blocks.extents, block * EXTENTS + RADIUS), 0)
            bound = bound * bound
            if lane_count(at_most(bound, limit)) > balls_suffice:
                if sphere > 0 and best_squared > _FAR * query_norm**2:
                    if moduli[0] < 0:
                        _fill_moduli(query, half, moduli)
                    most = most_overlap(blocks, block, query, query_norm, moduli, half)
                    closest = query_norm**2 + sphere - 2 * most
                    evaluations += (DIRECTIONS + 2) * waiting
                else:
                    closest = squared_to_slabs(blocks, block, query, half, squared, offsets)
                    if half:
                        closest -= phase_allowance(blocks, block, squared, overlap, query_norm)
                    evaluations += DIRECTIONS * waiting
                bound = maximum(closest, bound)
            path[depth] = block
            depth += 1
        else:
            bound = load(bounds, max(depth - 1, 0))

        while depth and not less(bound, limit):
            depth, slack = depth - 1, shrink * shrink
            bound, limit = load(bounds, max(depth - 1, 0)), best_squared * slack
        if not depth:
            break
        lane = first_lane(at_most(bound, smallest(bound)))
        # A whole-vector store, since a load would stall behind a store to a single lane.
        store(bounds, depth - 1, with_lane(bound, lane, math.inf))
        block = item(blocks.below, item(path, depth - 1) * LANES + lane)

    best_squared = smallest(nearest)
    lane = first_lane(at_most(nearest, best_squared) | 1 << LANES - 1)
    store(offsets, 0, their_blocks)
    if item(offsets, lane) >= 0:
        best = item(blocks.nodes, int(item(offsets, lane)) * LANES + lane)
    return best, math.sqrt(best_squared), evaluations


@inner_kernel
def _fill_moduli(query: Array, half: int, moduli: Array) -> None:
    for i in range(len(moduli)):
        real = i - half if i >= half else i
        moduli[i] = math.sqrt(query[real] ** 2 + query[real + half] ** 2) if half else abs(query[i])


@lean_kernel
def level_by_level(
    rows: Array,
    children: Children,
    root: int,
    half: int,
    query: Array,
    epsilon: float,
    best: int,
    best_distance: float,
    candidates: Array,
    distances: Array,
) -> tuple[int, float, int, bool]:
    """The paper's Algorithm 1. Gives up, and says so last, when the candidates outgrow their buffer.

    A candidate is a node with the position of its next child; `distances` runs beside them.
    """
    candidates[0, 0], candidates[0, 1] = root, children.first[root]
    distances[0] = distance(query, rows[root], half)
    if distances[0] < best_distance:
        best, best_distance = root, distances[0]
    count = evaluations = 1
    scale, radius = 0, children.reach[children.first[root]] if len(children.child) else 0.0
    while count and 2 * radius * (1 + 1 / epsilon) > best_distance:
        scale, radius = scale + 1, radius / 2
        for index in range(count):
            node, position = candidates[index, 0], candidates[index, 1]
            while position < children.first[node + 1] and children.level[position] == scale:
                if count == len(candidates):
                    return best, best_distance, evaluations, False
                child = children.child[position]
                candidates[count, 0], candidates[count, 1] = child, children.first[child]
                distances[count] = distance(query, rows[child], half)
                if distances[count] < best_distance:
                    best, best_distance = child, distances[count]
                position, count, evaluations = position + 1, count + 1, evaluations + 1
            candidates[index, 1] = position

        kept = 0
        for index in range(count):
            node, position = candidates[index, 0], candidates[index, 1]
            if (
                position < children.first[node + 1]
                and distances[index] <= best_distance + children.reach[position]
            ):
                candidates[kept, 0], candidates[kept, 1], distances[kept] = node, position, distances[index]
                kept += 1
        count = kept
    return best, best_distance, evaluations, True

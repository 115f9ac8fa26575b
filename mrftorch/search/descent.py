"""The compiled searches of a cover tree, for one query each.

Both take the best point so far and return a better one, its distance, and the distances that they computed.
"""

import math

from mrftorch._lanes import at_most, first_lane, lane_count, load, maximum, smallest, sqrt, store
from mrftorch.search.block_distances import phase_allowance, squared_to_slabs, to_centres
from mrftorch.search.blocks import DIRECTIONS, EXTENTS, RADIUS, Blocks
from mrftorch.search.build import Children
from mrftorch.search.metric import Array, distance, inner_kernel

# Slabs cost three inner products a lane, which pays once the balls leave more branches than this.
_BALLS_SUFFICE = 4


@inner_kernel
def nearest_branch_first(
    blocks: Blocks,
    half: int,
    query: Array,
    query_norm: float,
    epsilon: float,
    best: int,
    best_distance: float,
    offsets: Array,
    path: Array,
    bounds: Array,
) -> tuple[int, float, int]:
    """Depth-first search that drops a branch once its lower bound reaches best / (1 + ε).

    `path[depth]` is a block on the way down, and `bounds[depth]` the bounds of its branches not yet visited.
    """
    number = query.dtype.type
    best_squared, shrink = number(best_distance**2), number(1 / (1 + epsilon))
    limit = number(best_distance) * shrink
    block = depth = evaluations = 0
    while True:
        squared, overlap = to_centres(query, blocks.centres, block, half, offsets)
        evaluations += blocks.filled[block]
        least = smallest(squared)
        if least < best_squared:
            best = blocks.nodes[block, first_lane(at_most(squared, least))]
            best_squared, limit = least, math.sqrt(least) * shrink

        if block < len(blocks.below):
            bound = sqrt(squared) - load(blocks.extents, block * EXTENTS + RADIUS)
            if lane_count(at_most(bound, limit)) > _BALLS_SUFFICE:
                to_slabs = squared_to_slabs(blocks, block, squared, offsets)
                if half:
                    to_slabs -= phase_allowance(blocks, block, squared, overlap, query_norm)
                bound = maximum(bound, sqrt(maximum(to_slabs, 0)))
                evaluations += DIRECTIONS * blocks.filled[block]
            path[depth] = block
            store(bounds, depth, bound)
            depth += 1

        while True:
            if depth == 0:
                return best, math.sqrt(best_squared), evaluations
            bound = load(bounds, depth - 1)
            least = smallest(bound)
            if least < limit:
                break
            depth -= 1
        lane = first_lane(at_most(bound, least))
        bounds[depth - 1, lane] = math.inf
        block = blocks.below[path[depth - 1], lane]


@inner_kernel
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

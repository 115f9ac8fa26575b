"""The cover tree search in plain torch operations, for any device: Algorithm 1 on many queries at once."""

import torch
from torch import Tensor

from mrftorch.search.exhaustive_torch import keep_nearest, nearest_rows, query_rows
from mrftorch.search.metric import pair_distances

_QUERIES_AT_ONCE = 1 << 14
# Past this many candidates at one scale the query is far from the points, and a matrix product does better.
_MOST_CANDIDATES = 512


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
    found = [
        _descend(
            *query_rows(some, half, normalize), their_start, rows, children, root, half, epsilon, level_rule
        )
        for some, their_start in zip(
            queries.split(_QUERIES_AT_ONCE), start.split(_QUERIES_AT_ONCE), strict=True
        )
    ]
    index, distance, evaluations = (torch.cat(part) for part in zip(*found, strict=True))
    return index, distance, evaluations


def _descend(
    queries: Tensor,
    query: Tensor,
    start: Tensor,
    rows: Tensor,
    children: list[Tensor],
    root: int,
    half: int,
    epsilon: float,
    level_rule: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    """Candidates are the parallel tensors `query`, `node`, `position` (of its next child) and `away`."""
    first, child, level, reach = children
    best, evaluations = torch.full_like(start, root), torch.zeros_like(start)
    best_distance = queries.new_full(start.shape, torch.inf)

    def evaluate(query: Tensor, node: Tensor) -> Tensor:
        away = pair_distances(queries, rows, query, node, half)
        keep_nearest(best, best_distance, query, node, away)
        evaluations.index_add_(0, query, torch.ones_like(query))
        return away

    warm = query[start[query] >= 0]
    evaluate(warm, start[warm])
    node = torch.full_like(query, root)
    position, away = first[node], evaluate(query, node)
    if not len(child):
        return best, best_distance, evaluations

    # Children sort by parent and then level, so one binary search finds where a scale's children end.
    scales = int(level.max()) + 1
    keys = torch.repeat_interleave(first.diff()) * scales + level
    radius, far = float(reach[first[root]]), torch.zeros_like(start, dtype=torch.bool)
    for scale in range(1, scales):
        nearest = best_distance[query]
        bound = away - reach[position.clamp(max=len(child) - 1)]
        if level_rule:
            keep = (bound <= nearest) & (2 * radius * (1 + epsilon) > epsilon * nearest)
        else:
            keep = bound < nearest / (1 + epsilon)
        keep &= position < first[node + 1]
        far |= torch.bincount(query[keep], minlength=len(far)) > _MOST_CANDIDATES
        keep &= ~far[query]
        query, node, position, away = query[keep], node[keep], position[keep], away[keep]
        if not len(query):
            break

        end = torch.searchsorted(keys, node * scales + scale, right=True)
        owner = torch.repeat_interleave(end - position)
        from_end = (end - position).cumsum(0)[owner] - torch.arange(len(owner), device=owner.device)
        new_query, new_node = query[owner], child[end[owner] - from_end]
        away = torch.cat([away, evaluate(new_query, new_node)])
        query, node = torch.cat([query, new_query]), torch.cat([node, new_node])
        position, radius = torch.cat([end, first[new_node]]), radius / 2

    best[far], best_distance[far] = nearest_rows(queries[far], rows, half)
    return best, best_distance, evaluations + far * len(rows)

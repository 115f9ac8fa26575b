"""Exhaustive search in plain torch operations, for any device."""

import torch
from torch import Tensor

from mrftorch._runtime.tensors import times
from mrftorch.search.metric import as_rows, pair_distances, rounding_margin

_QUERIES_AT_ONCE = 1024
_POINTS_AT_ONCE = 16384


def search(
    queries: Tensor, rows: Tensor, blocks: list[Tensor], half: int, normalize: bool
) -> tuple[Tensor, Tensor, Tensor]:
    queries, wanted = query_rows(queries, half, normalize)
    index = torch.zeros(len(queries), dtype=torch.int64, device=queries.device)
    distance, evaluations = queries.new_full(index.shape, torch.inf), torch.zeros_like(index)
    index[wanted], distance[wanted] = nearest_rows(queries[wanted], rows, half)
    evaluations[wanted] = len(rows)
    return index, distance, evaluations


def query_rows(queries: Tensor, half: int, normalize: bool) -> tuple[Tensor, Tensor]:
    """The queries as rows, and the indices of those that need a search."""
    rows = as_rows(queries)
    if half:
        rows = torch.nn.functional.pad(rows, (0, 2 * half - rows.shape[1]))
    if not normalize:
        return rows, torch.arange(len(rows), device=rows.device)
    norms = torch.linalg.vector_norm(rows, dim=1, keepdim=True, dtype=torch.float64)
    return (rows / norms).to(rows.dtype), norms.squeeze(1).nonzero().squeeze(1)


def nearest_rows(queries: Tensor, rows: Tensor, half: int) -> tuple[Tensor, Tensor]:
    """Score tiles by inner products, then measure the near-ties by differences."""
    best = torch.zeros(len(queries), dtype=torch.int64, device=queries.device)
    best_distance = queries.new_full(best.shape, torch.inf)
    squared_norms, width = rows.square().sum(1), rows.shape[1]
    margins = rounding_margin(rows) * (queries.square().sum(1, keepdim=True) + squared_norms.max())
    for first_query in range(0, len(queries), _QUERIES_AT_ONCE):
        some = slice(first_query, first_query + _QUERIES_AT_ONCE)
        for first_point in range(0, len(rows), _POINTS_AT_ONCE):
            tile = slice(first_point, first_point + _POINTS_AT_ONCE)
            overlap = times(queries[some, :width], rows[tile].T)
            if half:
                turned = torch.cat([queries[some, half:], -queries[some, :half]], dim=1)
                overlap = overlap.hypot_(times(turned[:, :width], rows[tile].T))
            score = overlap.mul_(-2).add_(squared_norms[tile])
            query, point = (score <= score.amin(1, keepdim=True) + margins[some]).nonzero(as_tuple=True)
            query, point = query + first_query, point + first_point
            keep_nearest(best, best_distance, query, point, pair_distances(queries, rows, query, point, half))
    return best, best_distance


def keep_nearest(best: Tensor, best_distance: Tensor, query: Tensor, point: Tensor, away: Tensor) -> None:
    """Update `best` and `best_distance` in place with pairs of a query and a point."""
    nearer = away < best_distance[query]
    best_distance.scatter_reduce_(0, query, away, "amin")
    won = nearer & (away == best_distance[query])
    best.scatter_reduce_(0, query[won], point[won], "amin", include_self=False)

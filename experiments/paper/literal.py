"""What the paper's Algorithm 1 costs when nothing helps it.

The library hands a query with too many candidates to its block search, and uses that search for ε = 0. Here
the same queries, from the same starts, run with room for every atom as a candidate.
"""

import math
from typing import NamedTuple

import numpy as np
import torch

import mrftorch as mrf
from mrftorch._runtime.kernels import Array
from mrftorch.search.build import list_children
from mrftorch.search.descent import level_by_level
from mrftorch.search.metric import as_parts, as_rows, distance
from mrftorch.search.tree_cpu import _MOST_CANDIDATES


class Answer(NamedTuple):
    """`crowded` tells that the library would have handed this query over."""

    point: int
    evaluations: int
    crowded: bool


class LiteralSearch:
    """Algorithm 1 on a tree of real points."""

    def __init__(self, tree: mrf.CoverTree) -> None:
        self.rows, level = tree.rows.numpy(), tree.level.numpy()
        self.children = list_children(self.rows, 0, level, tree.parent.numpy())
        self.root = int(np.flatnonzero(level == 0)[0])
        self.candidates, self.distances = np.empty((len(tree), 2), np.int64), np.empty(len(tree))

    def search(self, queries: torch.Tensor, epsilon: float, start: torch.Tensor | None) -> list[Answer]:
        """Answer `queries`, `(n, dim)`, after normalising them. A zero query costs nothing."""
        rows = as_rows(as_parts(torch.nn.functional.normalize(queries, eps=1e-30))).numpy()
        starts = [-1] * len(rows) if start is None else start.tolist()
        return [self._answer(row, float(epsilon), first) for row, first in zip(rows, starts, strict=True)]

    def _answer(self, query: Array, epsilon: float, start: int) -> Answer:
        if not query.any():
            return Answer(self.root, 0, False)
        best = (start, distance(query, self.rows[start], 0)) if start >= 0 else (self.root, math.inf)
        problem = (self.rows, self.children, self.root, 0, query, epsilon, *best)
        point, _, spent, fits = level_by_level(*problem, self.candidates[:_MOST_CANDIDATES], self.distances)
        if not fits:
            point, _, spent, _ = level_by_level(*problem, self.candidates, self.distances)
        return Answer(point, spent + (start >= 0), not fits)

"""The baseline: every query against every point."""

import numpy as np
import torch
from torch import Tensor

from mrftorch._runtime.lanes import LANES
from mrftorch.search.base import Search
from mrftorch.search.exhaustive_cpu import BLOCKS_AT_ONCE
from mrftorch.search.metric import side_by_side
from mrftorch.search.ops import exhaustive_search


class ExhaustiveSearch(Search):
    """Exact search in tiles of bounded memory, with the interface of `CoverTree`; ε and `start` go unused.

    It runs on the device of the points, and stays exact under autocast and TF32.

    Args:
        points: `(n, dim)`, real or complex.
        metric: "euclidean", or "phase_invariant" for the least ‖e^{iφ} a − b‖ over φ.

    >>> ExhaustiveSearch(torch.eye(3)).search(torch.tensor([[0.1, 0.8, 0.0]])).index
    tensor([1])
    """

    def __init__(self, points: Tensor, *, metric: str = "euclidean") -> None:
        super().__init__(points, metric)
        self._lay_out()

    def _lay_out(self) -> None:
        rows = self._host_rows.numpy()
        # In a random order the best so far changes about log n times, and each change costs a second look.
        order = np.random.default_rng(0).permutation(len(rows))
        groups = -(-len(rows) // (BLOCKS_AT_ONCE * LANES))
        nodes = np.resize(order, (groups * BLOCKS_AT_ONCE, LANES)).astype(np.int32)
        squared_norms = np.einsum("ij,ij->i", rows, rows, dtype=np.float64).astype(rows.dtype)
        self._blocks = [
            torch.from_numpy(each) for each in (side_by_side(rows, nodes), nodes, squared_norms[nodes])
        ]

    def _run(
        self, queries: Tensor, start: Tensor, epsilon: float, stop: str, normalize: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        return exhaustive_search(queries, self.rows, self._blocks, self.part_length, normalize)

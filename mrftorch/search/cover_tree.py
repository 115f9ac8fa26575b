"""The cover tree as a module."""

import numpy as np
import torch
from torch import Tensor

from mrftorch.errors import InputError
from mrftorch.search.axes import NO_AXES, to_principal_axes
from mrftorch.search.base import Search
from mrftorch.search.blocks import depth_of, pack
from mrftorch.search.build import DUPLICATE, build, check_links, list_children
from mrftorch.search.ops import tree_search
from mrftorch.search.tree_cpu import with_clearances


class CoverTree(Search):
    """A cover tree, for (1 + ε)-approximate nearest neighbours among points near a manifold.

    Point i becomes a node at scale `level[i]`, under `parent[i]`. The root has level 0 and parent −1. A copy
    of another point has level −1 and that point as its parent. The tree is built and searched on the CPU;
    queries on another device are copied there and back.

    Args:
        points: `(n, dim)`, real or complex. They are the module's only state.
        metric: "euclidean", or "phase_invariant" for the least ‖e^{iφ} a − b‖ over φ.

    >>> tree = CoverTree(torch.tensor([[0.0, 0.0], [1.0, 0.0], [0.0, 2.0]]))
    >>> tree.search(torch.tensor([[0.1, 1.5]])).index
    tensor([2])
    """

    def __init__(self, points: Tensor, *, metric: str = "euclidean") -> None:
        super().__init__(points, metric)
        self._adopt(self._host_rows, None)

    @classmethod
    def _restore(cls, points: Tensor, metric: str, level: Tensor, parent: Tensor) -> "CoverTree":
        tree = cls.__new__(cls)
        Search.__init__(tree, points, metric)
        tree._adopt(tree._host_rows, (level, parent))
        return tree

    @property
    def level(self) -> Tensor:
        """The scale at which each point becomes a node, `(n,)`."""
        return self._links[0].to(self.rows.device, copy=True)

    @property
    def parent(self) -> Tensor:
        """The index of each point's parent, `(n,)`."""
        return self._links[1].to(self.rows.device, copy=True)

    @property
    def scales(self) -> int:
        """The number of scales, the root's included."""
        return int(self._links[0].max()) + 1

    @property
    def maxdist(self) -> Tensor:
        """The distance from each point to its farthest descendant, `(n,)`. The root's is the paper's σ."""
        first, _, _, reach = (part.to(self.rows.device) for part in self._children)
        return torch.where(first.diff() > 0, torch.cat([reach, reach.new_zeros(1)])[first[:-1]], 0)

    def ancestors(self, scale: int) -> Tensor:
        """The node of `scale` that each point descends from, `(n,)`: the tree's partition at that scale."""
        if scale < 0:
            raise InputError(f"scale is {scale}, but the root's scale, 0, is the coarsest.")
        nodes, (level, parent) = torch.arange(len(self), device="cpu"), self._links
        while (finer := (level[nodes] > scale) | (level[nodes] == DUPLICATE)).any():
            nodes = torch.where(finer, parent[nodes], nodes)
        return nodes.to(self.rows.device)

    def _adopt(self, rows: Tensor, links: tuple[Tensor, Tensor] | None) -> None:
        """Become the tree on `rows` that has these stored levels and parents, or else a new one."""
        if links is None:
            level, parent = build(rows.numpy(), self.part_length)
        else:
            level, parent = (link.cpu().numpy() for link in links)
            check_links(rows.numpy(), self.part_length, level, parent)
        self._host_rows, self._links = (
            rows,
            [torch.from_numpy(link.astype(np.int64)) for link in (level, parent)],
        )
        self._lay_out()

    def _load(self, rows: Tensor, state: dict[str, Tensor], prefix: str) -> None:
        """A state dict may hold the links too. Those that were averaged mean nothing."""
        level, parent = state.pop(prefix + "level", None), state.pop(prefix + "parent", None)
        if parent is not None and not parent.is_floating_point():
            self._adopt(rows, (self._links[0] if level is None else level, parent))
        elif not torch.equal(rows, self._host_rows):
            self._adopt(rows, None)

    def _lay_out(self) -> None:
        rows, (level, parent) = self._host_rows.numpy(), (link.numpy() for link in self._links)
        rows, axes, head = (rows, NO_AXES, rows.shape[1]) if self.is_complex else to_principal_axes(rows)
        half = rows.shape[1] if self.part_length and len(axes) else self.part_length
        children = list_children(rows, half, level, parent)
        blocks = pack(rows, half, level, parent, children, head)
        depth = depth_of(blocks)
        blocks = with_clearances(rows, children, blocks, depth, half)
        self._children, self._blocks = ([*map(torch.from_numpy, each)] for each in (children, blocks))
        self._axes, self._turned_rows = torch.from_numpy(axes), torch.from_numpy(rows)
        self._numbers = int(blocks.nodes[0, 0]), depth, half

    def _run(
        self, queries: Tensor, start: Tensor, epsilon: float, stop: str, normalize: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        layout = (self._axes, self._turned_rows, self._children, self._blocks, *self._numbers)
        return tree_search(queries, start, *layout, epsilon, stop == "level", normalize)

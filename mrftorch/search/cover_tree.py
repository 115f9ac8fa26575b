"""The cover tree as a module."""

import torch
from torch import Tensor

from mrftorch.errors import InputError
from mrftorch.search.base import Search
from mrftorch.search.blocks import Blocks, depth_of, pack
from mrftorch.search.build import DUPLICATE, Children, build, list_children
from mrftorch.search.ops import tree_search
from mrftorch.search.tree_cpu import clearances


class CoverTree(Search):
    """A cover tree on `points`, `(n, dim)`, real or complex, for (1 + ε)-approximate nearest neighbours.

    `metric` is "euclidean", or "phase_invariant" for the least ‖e^{iφ} a − b‖ over φ. Point i becomes a node
    at scale `level[i]`, under `parent[i]`. The root has level 0 and parent −1. A copy of another point has
    level −1 and that point as its parent.

    >>> tree = CoverTree(torch.tensor([[0.0, 0.0], [1.0, 0.0], [0.0, 2.0]]))
    >>> tree.search(torch.tensor([[0.1, 1.5]])).index
    tensor([2])
    """

    level: Tensor
    parent: Tensor

    def __init__(self, points: Tensor, *, metric: str = "euclidean") -> None:
        super().__init__(points, metric)
        level, parent = build(self.rows.cpu().numpy(), self.part_length)
        self._adopt(torch.from_numpy(level), torch.from_numpy(parent))

    @classmethod
    def _restore(cls, points: Tensor, metric: str, level: Tensor, parent: Tensor) -> "CoverTree":
        tree = cls.__new__(cls)
        Search.__init__(tree, points, metric)
        tree._adopt(level, parent)
        return tree

    @property
    def scales(self) -> int:
        """The number of scales, the root's included."""
        return int(self.level.max()) + 1

    @property
    def maxdist(self) -> Tensor:
        """The distance from each point to its farthest descendant, `(n,)`. The root's is the paper's σ."""
        first, _, _, reach = self._kept("children", len(Children._fields))
        return torch.where(first.diff() > 0, torch.cat([reach, reach.new_zeros(1)])[first[:-1]], 0)

    def ancestors(self, scale: int) -> Tensor:
        """The node of `scale` that each point descends from, `(n,)`: the tree's partition at that scale."""
        if scale < 0:
            raise InputError(f"scale is {scale}, but the root's scale, 0, is the coarsest.")
        nodes = torch.arange(len(self), device=self.level.device)
        while (finer := (self.level[nodes] > scale) | (self.level[nodes] == DUPLICATE)).any():
            nodes = torch.where(finer, self.parent[nodes], nodes)
        return nodes

    def _adopt(self, level: Tensor, parent: Tensor) -> None:
        self.register_buffer("level", level.to(self.rows.device, torch.int64))
        self.register_buffer("parent", parent.to(self.rows.device, torch.int64))
        self._lay_out()

    def _lay_out(self) -> None:
        rows, level, parent = (tensor.cpu() for tensor in (self.rows, self.level, self.parent))
        _check_links(len(rows), level, parent)
        arrays = (rows.numpy(), self.part_length, level.numpy(), parent.numpy())
        children = list_children(*arrays)
        blocks = pack(*arrays, children)
        self._root, self._depth = int(blocks.nodes[0, 0]), depth_of(blocks)
        blocks = blocks._replace(
            clearance=clearances(rows.numpy(), children, blocks, self._depth, self.part_length)
        )
        self._keep("children", children)
        self._keep("blocks", blocks)

    def _run(
        self, queries: Tensor, start: Tensor, epsilon: float, stop: str, normalize: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        children, blocks = (
            self._kept("children", len(Children._fields)),
            self._kept("blocks", len(Blocks._fields)),
        )
        layout = (self.rows, children, blocks, self._root, self._depth, self.part_length)
        return tree_search(queries, start, *layout, epsilon, stop == "level", normalize)


def _check_links(count: int, level: Tensor, parent: Tensor) -> None:
    """The kernels trust the links, so those that come from a file must at least form a tree."""
    if level.shape == parent.shape == (count,) and level.min() >= DUPLICATE and parent.max() < count:
        is_root, above = level == 0, level[parent.clamp(min=0)]
        linked = (parent >= 0) & (above >= 0) & ((above < level) | (level == DUPLICATE))
        if is_root.sum() == 1 and torch.where(is_root, parent == -1, linked).all():
            return
    raise InputError("The stored levels and parents do not form a tree; build it again from the points.")

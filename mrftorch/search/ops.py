"""The searches as torch operators, which are not differentiable.

The tree is always searched on the CPU: queries are a few megabytes, and copying them costs less than the many
small launches of a tree walk. Exhaustive search is a matrix product, and stays on the queries' device.

Queries are real `(n, dim, parts)` of any strides. With `normalize`, each is scaled to unit norm first, and a
zero query gets no search: its distance is infinite and its index arbitrary.
"""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from mrftorch._runtime.tensors import move_together
from mrftorch.search import exhaustive_cpu, exhaustive_torch, tree_cpu
from mrftorch.search.tiles import empty_results

_ARGUMENTS = {
    "tree_search": "Tensor start, Tensor axes, Tensor rows, Tensor[] children, Tensor[] blocks, int root, "
    "int depth, int half, float epsilon, bool level_rule",
    "exhaustive_search": "Tensor rows, Tensor[] blocks, int half",
}


def _shapes_only(queries: Tensor, *_: object) -> tuple[Tensor, Tensor, Tensor]:
    return empty_results(queries)


def _tree_search_on_the_host(queries: Tensor, start: Tensor, *others: Any) -> tuple[Tensor, ...]:
    on_host, start = move_together([queries, start], "cpu")
    found = tree_cpu.search(on_host, start, *others)
    return tuple(part.clone() for part in move_together(found, queries.device))


def _as_one_batch(name: str, batch: Any, axes: Any, queries: Tensor, second: Tensor, *others: Any) -> Any:
    """The rule for `torch.vmap`. Of the arguments, only the queries and the tree's `start` may be mapped."""

    def flat(tensor: Tensor, axis: int | None) -> Tensor:
        mapped = tensor.expand(batch.batch_size, *tensor.shape) if axis is None else tensor.movedim(axis, 0)
        return mapped.flatten(0, 1)

    second = flat(second, axes[1]) if name == "tree_search" else second
    found = getattr(torch.ops.mrftorch, name)(flat(queries, axes[0]), second, *others)
    return tuple(part.unflatten(0, (batch.batch_size, -1)) for part in found), (0, 0, 0)


for _name, _compiled, _generic in (
    ("tree_search", tree_cpu.search, _tree_search_on_the_host),
    ("exhaustive_search", exhaustive_cpu.search, exhaustive_torch.search),
):
    _schema = f"(Tensor queries, {_ARGUMENTS[_name]}, bool normalize) -> (Tensor, Tensor, Tensor)"
    torch.library.define(f"mrftorch::{_name}", _schema)
    torch.library.impl(f"mrftorch::{_name}", "cpu", _compiled)
    torch.library.impl(f"mrftorch::{_name}", "default", _generic)
    torch.library.register_fake(f"mrftorch::{_name}", _shapes_only)
    torch.library.register_vmap(f"mrftorch::{_name}", partial(_as_one_batch, _name))

tree_search = torch.ops.mrftorch.tree_search
exhaustive_search = torch.ops.mrftorch.exhaustive_search

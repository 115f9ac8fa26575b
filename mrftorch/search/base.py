"""What the cover tree and the exhaustive search share: their points, metric and checks."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor, nn

from mrftorch._runtime.tensors import (
    as_floating,
    complex_type,
    has_values,
    real_type,
    require_finite,
)
from mrftorch.errors import InputError
from mrftorch.search.metric import as_parts, as_rows, padded

METRICS = ("euclidean", "phase_invariant")
STOP_RULES = ("node", "level")


@dataclass(frozen=True)
class Neighbours:
    """For each query: the point found, its distance, and how many distances finding it took."""

    index: Tensor
    distance: Tensor
    evaluations: Tensor


def check_accuracy(epsilon: float, stop: str) -> None:
    if not 0 <= epsilon < math.inf:
        raise InputError(
            f"epsilon is {epsilon}, but must be finite and at least 0; 0 gives the exact answer."
        )
    if stop not in STOP_RULES:
        raise InputError(f"stop is {stop!r}; choose one of {STOP_RULES}.")


def check_start(start: Tensor, shape: torch.Size, points: int) -> None:
    if start.shape != shape or start.is_floating_point():
        raise InputError(
            f"start is {start.dtype} of shape {tuple(start.shape)}; give indices of shape {tuple(shape)}."
        )
    if has_values(start) and bool((torch.func.debug_unwrap(start) >= points).any()):
        raise InputError(f"start holds index {int(start.max())}, but there are only {points} points.")


class Search(nn.Module):
    """Nearest-neighbour search among `points`, `(n, dim)`, real or complex.

    `metric` is "euclidean", or "phase_invariant" for the least ‖e^{iφ} a − b‖ over φ.

    The points are the only state. What the kernels read is derived from them and stays on the CPU, outside
    the module's buffers, where no cast and no averaging of weights can reach it.
    """

    rows: Tensor

    def __init__(self, points: Tensor, metric: str) -> None:
        super().__init__()
        points = as_floating(torch.as_tensor(points)).detach()
        if points.ndim != 2 or 0 in points.shape:
            raise InputError(
                f"points has shape {tuple(points.shape)}; give (n, dim) with at least one point."
            )
        if metric not in METRICS:
            raise InputError(f"metric is {metric!r}; choose one of {METRICS}.")
        require_finite(points, "points")
        self.metric, self.dim, self.is_complex = metric, points.shape[1], points.is_complex()
        self.part_length = padded(self.dim) if metric == "phase_invariant" else 0
        self.register_buffer("rows", as_rows(as_parts(points)).clone())
        self._host_rows = self.rows.cpu()

    def __len__(self) -> int:
        return self.rows.shape[0]

    @property
    def points(self) -> Tensor:
        parts = self.rows.unflatten(1, (-1, padded(self.dim)))[..., : self.dim]
        return torch.complex(parts[:, 0], parts[:, 1]) if self.is_complex else parts[:, 0]

    def search(
        self, queries: Tensor, epsilon: float = 0.0, start: Tensor | None = None, *, stop: str = "node"
    ) -> Neighbours:
        """Find for each query a point at most 1 + ε times as far as the nearest, in the points' precision.

        Args:
            queries: `(..., dim)`.
            epsilon: ε; 0 is exact.
            start: `(...)`: a guess for each query, or −1. The answer is never farther than the guess.
            stop: "node" drops each branch that cannot win by the factor 1 + ε. "level" is the paper's rule.

        Returns:
            The `index`, `distance` and `evaluations` of each query, each `(...)`.
        """
        check_accuracy(epsilon, stop)
        queries = as_floating(torch.as_tensor(queries))
        if queries.shape[-1:] != (self.dim,):
            raise InputError(
                f"queries has shape {tuple(queries.shape)}; the last axis must be {self.dim} long."
            )
        self.check_device(queries)
        require_finite(queries, "queries")
        if start is not None:
            check_start(start, queries.shape[:-1], len(self))
        found = self.find(queries.reshape(-1, self.dim), epsilon, start, stop, normalize=False)
        index, distance, evaluations = (part.reshape(queries.shape[:-1]) for part in found)
        return Neighbours(index, distance.to(real_type(queries)), evaluations)

    forward = search

    def check_device(self, queries: Tensor) -> None:
        if queries.device != self.rows.device:
            raise InputError(
                f"The queries are on {queries.device}, the points on {self.rows.device}; use .to()."
            )

    def find(
        self, queries: Tensor, epsilon: float, start: Tensor | None, stop: str, normalize: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Index, distance and evaluations for `(n, dim)` queries whose values need no checking."""
        if self.is_complex:
            queries = queries.to(complex_type(queries))
        elif queries.is_complex() and not self.part_length:
            raise InputError("Complex queries among real points: give their real part, or complex points.")
        parts = as_parts(queries.detach()).to(self.rows.dtype)
        if start is None:
            start = torch.full(parts.shape[:1], -1, device=parts.device)
        return self._run(
            parts, start.reshape(-1).to(parts.device, torch.int64), float(epsilon), stop, normalize
        )

    def _run(
        self, queries: Tensor, start: Tensor, epsilon: float, stop: str, normalize: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        raise NotImplementedError

    def _lay_out(self) -> None:
        """Derive from `_host_rows` the arrays that the kernels read."""
        raise NotImplementedError

    def _load(self, rows: Tensor, state: dict[str, Tensor], prefix: str) -> None:
        """Take `rows`, on the CPU, from a state dict."""
        self._host_rows = rows
        self._lay_out()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Every cast and move of a module comes here. Half precision would merge points, so it is single."""
        super()._apply(fn, recurse)
        if (dtype := real_type(as_floating(self.rows))) != self._host_rows.dtype:
            self._host_rows = self._host_rows.to(dtype)
            self._lay_out()
        self.rows = self._host_rows.to(self.rows.device)
        return self

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *others: Any) -> None:
        rows = state.get(prefix + "rows")
        if rows is not None and rows.shape == self.rows.shape and not rows.is_meta:
            require_finite(rows, prefix + "rows")
            self._load(rows.detach().to("cpu", self._host_rows.dtype, copy=True).contiguous(), state, prefix)
            state[prefix + "rows"] = rows.to(self._host_rows.dtype)
        super()._load_from_state_dict(state, prefix, *others)

    def extra_repr(self) -> str:
        return f"points={len(self)}, dim={self.dim}, metric={self.metric}"

"""What the cover tree and the exhaustive search share: their points, metric and checks."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from mrftorch._runtime.kernels import Array
from mrftorch._runtime.tensors import (
    as_floating,
    complex_type,
    has_values,
    in_precision_of,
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
    if has_values(start) and bool((start >= points).any()):
        raise InputError(f"start holds index {int(start.max())}, but there are only {points} points.")


class Search(nn.Module):
    """Nearest-neighbour search among `points`, `(n, dim)`, real or complex.

    `metric` is "euclidean", or "phase_invariant" for the least ‖e^{iφ} a − b‖ over φ.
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
        self.register_load_state_dict_post_hook(_lay_out_again)

    def __len__(self) -> int:
        return self.rows.shape[0]

    @property
    def points(self) -> Tensor:
        parts = self.rows.unflatten(1, (-1, padded(self.dim)))[..., : self.dim]
        return torch.complex(parts[:, 0], parts[:, 1]) if self.is_complex else parts[:, 0]

    def search(
        self, queries: Tensor, epsilon: float = 0.0, start: Tensor | None = None, *, stop: str = "node"
    ) -> Neighbours:
        """Find for each query, `(..., dim)`, a point at most 1 + ε times as far as the nearest.

        `start`, `(...)`, holds a guess for each query, or −1; the answer is never farther than the guess.
        `stop` is "node", which drops each branch that cannot win by the factor 1 + ε, or "level", the paper's
        rule. The search runs in the precision of the points.
        """
        check_accuracy(epsilon, stop)
        queries = as_floating(torch.as_tensor(queries))
        if queries.shape[-1:] != (self.dim,):
            raise InputError(
                f"queries has shape {tuple(queries.shape)}; the last axis must be {self.dim} long."
            )
        require_finite(queries, "queries")
        if start is not None:
            check_start(start, queries.shape[:-1], len(self))
        found = self.find(queries.reshape(-1, self.dim), epsilon, start, stop, normalize=False)
        index, distance, evaluations = (part.reshape(queries.shape[:-1]) for part in found)
        return Neighbours(index, distance.to(real_type(queries)), evaluations)

    forward = search

    def find(
        self, queries: Tensor, epsilon: float, start: Tensor | None, stop: str, normalize: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Index, distance and evaluations for `(n, dim)` queries whose values need no checking."""
        if queries.device != self.rows.device:
            raise InputError(
                f"The queries are on {queries.device}, the points on {self.rows.device}; use .to()."
            )
        if self.is_complex:
            queries = queries.to(complex_type(queries))
        elif queries.is_complex() and not self.part_length:
            raise InputError("Complex queries among real points: give their real part, or complex points.")
        parts = as_parts(in_precision_of(queries.detach(), self.rows))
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
        """Derive the arrays that the kernels read. They are not saved, so their form may change."""
        raise NotImplementedError

    def _keep(self, group: str, arrays: tuple[Array, ...]) -> None:
        for position, array in enumerate(arrays):
            tensor = torch.from_numpy(_aligned(array)).to(self.rows.device)
            self.register_buffer(f"{group}_{position}", tensor, persistent=False)

    def _kept(self, group: str, count: int) -> list[Tensor]:
        return [getattr(self, f"{group}_{position}") for position in range(count)]

    def extra_repr(self) -> str:
        return f"points={len(self)}, dim={self.dim}, metric={self.metric}"


def _lay_out_again(search: Search, _: Any) -> None:
    search._lay_out()


def _aligned(array: Array) -> Array:
    """A copy that starts on a cache line. It is NumPy's, because NumPy asks the system for huge pages."""
    spare = np.empty(array.nbytes + 64, np.uint8)
    copy = spare[-spare.ctypes.data % 64 :][: array.nbytes].view(array.dtype).reshape(array.shape)
    copy[...] = array
    return copy

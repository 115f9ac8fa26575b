"""Iterative projected gradient."""

import dataclasses
import math
import time
from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from mrftorch._runtime.large import add, pieces
from mrftorch.errors import DivergenceError, InputError
from mrftorch.operators.base import LinearOperator
from mrftorch.recon import steps
from mrftorch.recon.data_term import DataTerm, inner
from mrftorch.recon.priors import JointTotalVariation
from mrftorch.recon.projection import ConeProjection
from mrftorch.recon.result import Reconstruction

# With momentum, a step more than 4/3 of the inverse curvature makes the iterations oscillate and grow.
_LONGEST_WITH_MOMENTUM = 1.2


class Progress(NamedTuple):
    """The state after an iteration, counted from 1. `distances` and `seconds` are running totals."""

    iteration: int
    residual: float
    distances: int
    seconds: float
    estimate: Reconstruction


class _Point(NamedTuple):
    images: Tensor
    descent: Tensor


class IPG(nn.Module):
    """x ← project(prior(x + μ Aᴴ W (y − A x))), from x = 0, with each search starting at the last answer.

    A plain scan is the paper's kind: Cartesian, evenly sampled, with no coil maps.

    Args:
        project: the cone projection.
        iterations: the most iterations.
        step: μ. "ratio" is the paper's n/m. "lipschitz" is 1/‖Aᴴ W A‖. "backtracking" shrinks a step that
            proves too long; it starts at n/m for a plain scan, and otherwise at the step that fits the
            back-projection to the data. "auto" is "backtracking", with momentum unless the scan is plain.
            A number or a tensor, with one value or one an iteration, is used as it is.
        tolerance: stop once an iteration changes x by no more than this fraction; 0 never stops early.
        momentum: whether to extrapolate as Nesterov does. By default, as "auto" says, and with "lipschitz".
        precondition: whether to use the operator's density weights as W.
        prior: called as `prior(x, spatial_dims)` on `(*batch, rank, *spatial)`. "auto" is joint total
            variation unless the scan is plain.
        refine: moves the last estimate off the grid.
        refine_iterations: further iterations, each with `refine` after the projection.
        checkpoint: recompute each iteration in the backward pass, and do not keep its activations.
    """

    def __init__(
        self,
        project: ConeProjection,
        iterations: int = 30,
        *,
        step: str | float | Tensor = "auto",
        tolerance: float = 1e-5,
        momentum: bool | None = None,
        precondition: bool = True,
        prior: Callable[[Tensor, int], Tensor] | Literal["auto"] | None = "auto",
        refine: Callable[[Reconstruction], Reconstruction] | None = None,
        refine_iterations: int = 0,
        checkpoint: bool = False,
    ) -> None:
        super().__init__()
        if iterations < 1 or refine_iterations < 0 or not tolerance >= 0:
            raise InputError(
                f"iterations must be at least 1, and refine_iterations and tolerance at least 0; they are "
                f"{iterations}, {refine_iterations} and {tolerance}."
            )
        if not (prior in ("auto", None) or callable(prior)):
            raise InputError(
                f"prior is {prior!r}; give 'auto', None, or a module such as JointTotalVariation()."
            )
        self.project, self.prior, self.refine = project, prior, refine
        self.iterations, self.refine_iterations = iterations, refine_iterations
        self.tolerance, self.momentum, self.precondition = tolerance, momentum, precondition
        self.checkpoint = checkpoint
        steps.check_step(step, iterations)
        self.step: str | float | Tensor
        if isinstance(step, Tensor) and not isinstance(step, nn.Parameter):
            self.register_buffer("step", step)
        else:
            self.step = step

    def forward(
        self,
        kspace: Tensor,
        operator: LinearOperator,
        *,
        mask: Tensor | None = None,
        held: Tensor | None = None,
        callback: Callable[[Progress], object] | None = None,
    ) -> Reconstruction:
        """Reconstruct `kspace`, `(*batch, frames, coils, samples)`. A batch shares its step and its stop.

        `mask` and `held` go to the projection. `callback` is told of each iteration; its own time is not
        counted in `seconds`. Raises `DivergenceError` if the iterations move away from the data.
        """
        data = DataTerm(kspace, operator, self.project.dictionary, self.precondition, self.project.is_real)
        rule, is_plain = self.step if isinstance(self.step, str) else "given", steps.is_plain(data.operator)
        step = steps.first_step(self.step, data) if isinstance(self.step, str) else self.step
        backtracks = rule in ("auto", "backtracking") and not data.energy.is_meta
        momentum = self.momentum
        if momentum is None:
            momentum = rule == "lipschitz" or (rule == "auto" and not is_plain)
        prior = (None if is_plain else JointTotalVariation()) if isinstance(self.prior, str) else self.prior
        iterate = partial(self._iterate, data, prior, mask, held)
        if self.checkpoint and torch.is_grad_enabled():
            iterate = partial(checkpoint, iterate, use_reentrant=False)

        point = last = _Point(torch.zeros_like(data.backprojection), data.backprojection)
        residuals: list[float] = []
        start, distances, seconds = None, torch.zeros((), dtype=torch.int64, device=data.energy.device), 0.0
        end, refining, done = self.iterations, False, 0
        while done < end:
            began = 0.0 if callback is None else time.perf_counter()
            origin = _extrapolate(point, last, (done - 1) / (done + 2)) if momentum and done > 1 else point
            while True:
                size = step[min(done, len(step) - 1)] if isinstance(step, Tensor) and step.ndim else step
                estimate, descent = iterate(*origin, size, start, refining)
                distances = distances + estimate.distances
                new = _Point(estimate.coefficients, descent)
                if not backtracks or not _overshoots(origin, new, float(size), momentum):
                    break
                step = step * steps.SHRINK
            last, point, start, done = point, new, estimate.index, done + 1

            if not data.energy.is_meta:
                residuals.append(float(data.residual(*point)))
                if self.tolerance and _change(last.images, point.images) <= self.tolerance:
                    end = done
                _check_progress(residuals, done == end)
            if done == end and self.refine is not None and not refining:
                estimate, refining, end = self.refine(estimate), True, end + self.refine_iterations
                if done < end:
                    point = last = _Point(estimate.coefficients, data.descent(estimate.coefficients))
            estimate = dataclasses.replace(estimate, distances=distances, iterations=done)
            if callback is not None:
                seconds += time.perf_counter() - began
                callback(Progress(done, residuals[-1], int(distances), seconds, estimate))
        return estimate

    def _iterate(
        self,
        data: DataTerm,
        prior: Callable[[Tensor, int], Tensor] | None,
        mask: Tensor | None,
        held: Tensor | None,
        images: Tensor,
        descent: Tensor,
        step: float | Tensor,
        start: Tensor | None,
        refining: bool,
    ) -> tuple[Reconstruction, Tensor]:
        moved = images + step * descent if isinstance(step, Tensor) else add(images, descent, step)
        if isinstance(prior, JointTotalVariation):
            moved = prior(moved, len(data.operator.shape), update=moved - images)
        elif prior is not None:
            moved = prior(moved, len(data.operator.shape))
        estimate = self.project.of_coefficients(moved, data.frame_axis, start, mask, held)
        if refining and self.refine is not None:
            estimate = self.refine(estimate)
        return estimate, data.descent(estimate.coefficients)


def _extrapolate(point: _Point, last: _Point, weight: float) -> _Point:
    """The descent is affine in the images, so it follows them without another call of the operator."""
    return _Point(*(now + weight * (now - before) for now, before in zip(point, last, strict=True)))


def _overshoots(origin: _Point, new: _Point, step: float, momentum: bool) -> bool:
    """Whether the step was too long for the curvature along the move, and without momentum, did harm."""
    move = new.images.detach() - origin.images.detach()
    before, after = float(inner(move, origin.descent)), float(inner(move, new.descent))
    if momentum:
        return step * (before - after) > _LONGEST_WITH_MOMENTUM * float(inner(move, move))
    return before + after < 0 and step * (before - after) > float(inner(move, move))


def _change(before: Tensor, after: Tensor) -> float:
    before, after = before.detach().flatten(), after.detach().flatten()
    moves = (after[some] - before[some] for some in pieces(len(after), after[0]))
    squared = sum(float(inner(move, move)) for move in moves)
    return math.sqrt(squared / max(float(inner(after, after)), 1e-300))


def _check_progress(residuals: list[float], finished: bool) -> None:
    """x = 0 has residual 1. A long step may overshoot and still converge, so one rise is no proof."""
    now, best = residuals[-1], min(residuals)
    rising = len(residuals) > 3 and residuals[-4:] == sorted(residuals[-4:])
    lost = len(residuals) > 1 and (now > 1.001 or now > 2 * best + 0.02)
    if not math.isfinite(now) or (rising and now > 1.001) or (finished and lost):
        raise DivergenceError(
            f"IPG diverged: the relative residual is {now:.3g} at iteration {len(residuals)}, and was "
            f"{best:.3g} at best. Use a smaller step, or the step 'backtracking'."
        )

"""The one iteration, x ← project(prior(x + μ Aᴴ W (y − A x))), of every solver."""

import dataclasses
import math
import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from mrftorch._runtime.large import add, pieces
from mrftorch.errors import DivergenceError
from mrftorch.recon.data_term import DataTerm, inner
from mrftorch.recon.memory import require_room_to_iterate
from mrftorch.recon.projection import ConeProjection
from mrftorch.recon.result import Reconstruction

_SHRINK = 0.7
# With momentum, a step more than 4/3 of the inverse curvature makes the iterations oscillate and grow.
_LONGEST_WITH_MOMENTUM = 1.2
# A move this much smaller than the images is rounding, and says nothing of the step.
_ROUNDING = 1e-5


class Progress(NamedTuple):
    """The state after an iteration, counted from 1. `distances` and `seconds` are running totals."""

    iteration: int
    residual: float
    distances: int
    seconds: float
    estimate: Reconstruction


class Plan(NamedTuple):
    """What sets one solver apart from another. Its functions first take the iteration's number, from 0.

    Attributes:
        iterations: The most iterations before any refinement.
        step: μ.
        momentum: How far to extrapolate along the last move.
        prior: From the images after the gradient step, and that step's change, to denoised images.
        backtracks: Whether to shrink a step that proves too long.
        tolerance: Stop once an iteration changes x by no more than this fraction.
        watches: Whether to raise `DivergenceError`, for which each iteration must wait for the device.
        refine: Moves an estimate off the grid: the last one, then those of `refine_iterations` more.
        always_refines: Whether `refine` follows every projection instead.
        checkpoint: Recompute each iteration in the backward pass.
    """

    iterations: int
    step: Callable[[int], float | Tensor]
    momentum: Callable[[int], float | Tensor] | None = None
    prior: Callable[[int, Tensor, Tensor], Tensor] | None = None
    backtracks: bool = False
    tolerance: float = 0.0
    watches: bool = False
    refine: Callable[[Reconstruction], Reconstruction] | None = None
    refine_iterations: int = 0
    always_refines: bool = False
    checkpoint: bool = False


class _Point(NamedTuple):
    images: Tensor
    descent: Tensor


def iterate(
    data: DataTerm,
    project: ConeProjection,
    plan: Plan,
    mask: Tensor | None,
    held: Tensor | None,
    callback: Callable[[Progress], object] | None,
) -> tuple[Reconstruction, Tensor]:
    """The last estimate, from x = 0, and the descent there. Each search starts at the last answer."""

    def advance(
        number: int, latest: list[_Point], step: float | Tensor, start: Tensor | None, refines: bool
    ) -> tuple[_Point, Reconstruction, Tensor]:
        images, descent = origin = _extrapolate(latest, plan, number)
        moved = add(images, descent, step)
        if plan.prior is not None:
            moved = plan.prior(number, moved, add(moved, images, -1))
        estimate = project.of_coefficients(moved, data.frame_axis, start, mask, held)
        if refines and plan.refine is not None:
            estimate = plan.refine(estimate)
        return origin, estimate, data.descent(estimate.coefficients)

    recomputes = plan.checkpoint and torch.is_grad_enabled()
    run = partial(checkpoint, advance, use_reentrant=False) if recomputes else advance
    has_values = not data.energy.is_meta
    require_room_to_iterate(data.backprojection)
    point = last = _Point(torch.zeros_like(data.backprojection), data.backprojection)
    residuals: list[float] = []
    start, distances, seconds = None, torch.zeros((), dtype=torch.int64, device=data.energy.device), 0.0
    end, refining, shrink, done = plan.iterations, plan.always_refines, 1.0, 0
    while done < end:
        began = 0.0 if callback is None else time.perf_counter()
        # A checkpoint would keep the extrapolated point as well; without one, the last can go at once.
        latest = [point, last] if recomputes else [_extrapolate([point, last], plan, done)]
        del last
        while True:
            step, estimate = shrink * plan.step(done), None  # The last estimate need not take up room.
            origin, estimate, descent = run(done, latest, step, start, refining)
            distances, new = distances + estimate.distances, _Point(estimate.coefficients, descent)
            if not (plan.backtracks and has_values and _overshoots(origin, new, float(step), plan)):
                break
            shrink *= _SHRINK
        last, point, start, done = point, new, estimate.index, done + 1
        del origin, latest

        if has_values and (plan.tolerance or plan.watches or callback is not None):
            change = _change(last.images, point.images) if plan.tolerance else data.energy + math.inf
            moved, residual = torch.stack([change, data.residual(*point)]).tolist()
            end = done if moved <= plan.tolerance else end
            residuals.append(residual)
        if has_values and plan.watches:
            _check_progress(residuals, done == end)
        if done == end and plan.refine is not None and not refining:
            estimate, refining, end = plan.refine(estimate), True, end + plan.refine_iterations
            if done < end:
                point = last = _Point(estimate.coefficients, data.descent(estimate.coefficients))
        estimate = dataclasses.replace(estimate, distances=distances, iterations=done)
        if callback is not None:
            seconds += time.perf_counter() - began
            callback(Progress(done, residuals[-1], int(distances), seconds, estimate))
    assert estimate is not None
    return estimate, point.descent


def _extrapolate(latest: list[_Point], plan: Plan, number: int) -> _Point:
    """The descent is affine in the images, so it follows them without another call of the operator."""
    weight = 0 if plan.momentum is None or len(latest) == 1 else plan.momentum(number)
    if not isinstance(weight, Tensor) and weight == 0:
        return latest[0]
    return _Point(*(add(now, add(now, before, -1), weight) for now, before in zip(*latest, strict=True)))


def _overshoots(origin: _Point, new: _Point, step: float, plan: Plan) -> bool:
    """Whether the step was too long for the curvature along the move, and without momentum, did harm."""
    move = add(new.images.detach(), origin.images.detach(), -1)
    products = [inner(move, each) for each in (origin.descent, new.descent, move)]
    before, after, length = torch.stack(products).tolist()
    if plan.momentum is None:
        too_long = before + after < 0 and step * (before - after) > length
    else:
        too_long = step * (before - after) > _LONGEST_WITH_MOMENTUM * length
    return too_long and length > _ROUNDING**2 * float(inner(new.images, new.images))


def _change(before: Tensor, after: Tensor) -> Tensor:
    before, after = before.detach().flatten(), after.detach().flatten()
    moves = (after[some] - before[some] for some in pieces(len(after), after[0]))
    squared = torch.stack([inner(move, move) for move in moves]).sum()
    return (squared / inner(after, after).clamp(min=1e-300)).sqrt()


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

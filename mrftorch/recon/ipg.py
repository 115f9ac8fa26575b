"""Iterative projected gradient."""

import math
from collections.abc import Callable
from typing import Literal

from torch import Tensor, nn

from mrftorch.errors import InputError
from mrftorch.operators.base import LinearOperator
from mrftorch.options import STEP_RULES
from mrftorch.recon.data_term import DataTerm
from mrftorch.recon.loop import Plan, Progress, iterate
from mrftorch.recon.prior_call import Prior, apply_prior
from mrftorch.recon.priors import JointTotalVariation
from mrftorch.recon.projection import ConeProjection
from mrftorch.recon.result import Reconstruction

_STEPS_PER_OCTAVE = 4


class IPG(nn.Module):
    """x ← project(prior(x + μ Aᴴ W (y − A x))), from x = 0, with each search starting at the last answer.

    A plain scan is the paper's kind: Cartesian, evenly sampled, with no coil maps. The operator's `is_plain`
    tells.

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
        prior: denoises x, `(*batch, rank, *spatial)`, as `prior(x, spatial_dims)`. If it names the arguments
            `spatial_dims` and `update`, it is also given the gradient step's change. If it takes x alone, as
            a network does, x has one batch axis and voxels of norm about 1. "auto" is joint total variation
            unless the scan is plain.
        refine: moves the last estimate off the grid.
        refine_iterations: further iterations, each with `refine` after the projection.
        checkpoint: recompute each iteration in the backward pass, and do not keep its activations.

    >>> import torch, mrftorch as mrf
    >>> atoms = mrf.Dictionary(torch.randn(5, 40), {"t1": torch.arange(1.0, 6.0)})
    >>> operator = mrf.EPI.lattice((8, 8), frames=40, ratio=2)
    >>> kspace = operator(atoms.atoms[2, :, None, None].expand(40, 8, 8))
    >>> mrf.IPG(mrf.ConeProjection(atoms))(kspace, operator).maps["t1"].unique()
    tensor([3.])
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
        prior: Prior | Literal["auto"] | None = "auto",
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
        _check_step(step, iterations)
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
        rule = self.step if isinstance(self.step, str) else "given"
        step = _first_step(self.step, data) if isinstance(self.step, str) else self.step
        momentum = self.momentum
        if momentum is None:
            momentum = rule == "lipschitz" or (rule == "auto" and not data.is_plain)
        prior = self.prior
        if isinstance(prior, str):
            prior = None if data.is_plain else JointTotalVariation()
        plan = Plan(
            self.iterations,
            lambda done: step[min(done, len(step) - 1)] if isinstance(step, Tensor) and step.ndim else step,
            momentum=(lambda done: max(done - 1, 0) / (done + 2)) if momentum else None,
            prior=None if prior is None else lambda _, x, update: apply_prior(prior, x, update, data.dims),
            backtracks=rule in ("auto", "backtracking"),
            tolerance=self.tolerance,
            watches=True,
            refine=self.refine,
            refine_iterations=self.refine_iterations,
            checkpoint=self.checkpoint,
        )
        return iterate(data, self.project, plan, mask, held, callback)[0]


def template_match(
    kspace: Tensor,
    operator: LinearOperator,
    project: ConeProjection,
    mask: Tensor | None = None,
    held: Tensor | None = None,
    callback: Callable[[Progress], object] | None = None,
) -> Reconstruction:
    """The baseline that does not iterate: match the density-weighted back-projection, scaled to the data."""
    data = DataTerm(kspace, operator, project.dictionary, precondition=True, real=project.is_real)
    return iterate(data, project, Plan(1, lambda _: data.line_step()), mask, held, callback)[0]


def _first_step(rule: str, data: DataTerm) -> float | Tensor:
    if data.energy.is_meta:
        return 1.0
    if rule == "lipschitz":
        return 1 / data.largest_eigenvalue().clamp(min=1e-30)
    if rule == "ratio" or data.is_plain:
        return data.operator.ratio
    # The largest eigenvalue belongs to aliasing that the projection removes, and gives a step several times
    # too short. Rounding keeps this one constant under small changes of the data, as the gradients assume.
    fitted = float(data.line_step()) or 1.0
    return 2 ** (round(_STEPS_PER_OCTAVE * math.log2(fitted)) / _STEPS_PER_OCTAVE)


def _check_step(step: str | float | Tensor, iterations: int) -> None:
    if isinstance(step, Tensor):
        if step.shape not in ((), (1,), (iterations,)):
            raise InputError(f"step has shape {tuple(step.shape)}; give one value, or {iterations}.")
    elif step not in STEP_RULES and (isinstance(step, str) or not 0 < step < math.inf):
        raise InputError(f"step is {step!r}; give a positive number or one of {STEP_RULES}.")

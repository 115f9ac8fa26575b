"""A fixed number of IPG iterations with a learned prior and learned steps."""

import dataclasses
import time
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from mrftorch.errors import DivergenceError, InputError
from mrftorch.operators.base import LinearOperator, has_values
from mrftorch.recon.data_term import DataTerm
from mrftorch.recon.ipg import Progress
from mrftorch.recon.projection import ConeProjection
from mrftorch.recon.result import Reconstruction


class UnrolledNetwork(nn.Module):
    """Alternates data consistency, a learned prior and the cone projection.

    Each iteration learns its step, its momentum and how much of the prior's change to take. Steps are
    multiples of 1/‖Aᴴ W A‖, so that a network carries over to other image sizes, coils and trajectories.
    Untrained, and with a prior that changes nothing, it is IPG with the "lipschitz" step and no prior.

    Args:
        project: the cone projection. Its dictionary should be compressed.
        prior: any module that maps coefficients `(batch, rank, *spatial)` to others of that shape. They are
            complex unless both the atoms and the density are real, and scaled so that the object's voxels
            have a norm of about 1. All iterations share the module.
        iterations: how many.
        refine: moves each projection off the grid. Without it T1 and T2 have no gradient, and the loss must
            be on the result's `unprojected`.
        checkpoint: recompute each iteration in the backward pass, and do not keep its activations.
    """

    def __init__(
        self,
        project: ConeProjection,
        prior: nn.Module,
        iterations: int = 5,
        *,
        refine: Callable[[Reconstruction], Reconstruction] | None = None,
        checkpoint: bool = False,
    ) -> None:
        super().__init__()
        if iterations < 1:
            raise InputError(f"iterations must be at least 1, not {iterations}.")
        self.project, self.prior, self.refine = project, prior, refine
        self.iterations, self.checkpoint = iterations, checkpoint
        done = torch.arange(iterations, device=project.dictionary.atoms.device)
        self.log_step = nn.Parameter(torch.zeros(iterations, device=done.device))
        self.momentum = nn.Parameter((done - 1).clamp(min=0) / (done + 2))
        self.prior_share = nn.Parameter(torch.ones(iterations, device=done.device))

    def forward(
        self,
        kspace: Tensor,
        operator: LinearOperator,
        *,
        mask: Tensor | None = None,
        held: Tensor | None = None,
        callback: Callable[[Progress], object] | None = None,
    ) -> Reconstruction:
        """Reconstruct `kspace`, `(*batch, frames, coils, samples)`; the arguments are those of `IPG`."""
        data = DataTerm(kspace, operator, self.project.dictionary, True, self.project.is_real)
        unit = (1 / data.largest_eigenvalue().clamp(min=1e-30)).to(data.backprojection.real.dtype)
        scale = _typical_norm(_with_one_batch_axis(unit * data.backprojection, data))
        iterate = partial(self._iterate, data, unit, scale, mask, held)
        if self.checkpoint and torch.is_grad_enabled():
            iterate = partial(checkpoint, iterate, use_reentrant=False)

        point = last = (torch.zeros_like(data.backprojection), data.backprojection)
        start, distances, seconds = None, torch.zeros((), dtype=torch.int64, device=unit.device), 0.0
        for number in range(self.iterations):
            began = time.perf_counter() if callback else 0.0
            estimate, descent = iterate(number, point, last, start)
            last, point, start = point, (estimate.coefficients, descent), estimate.index
            distances = distances + estimate.distances
            estimate = dataclasses.replace(estimate, distances=distances, iterations=number + 1)
            if callback is not None:
                seconds += time.perf_counter() - began
                callback(
                    Progress(number + 1, float(data.residual(*point)), int(distances), seconds, estimate)
                )
        # x = 0 has residual 1. In training, a poor fit is the optimiser's to mend.
        if not self.training and has_values(data.energy) and not (residual := data.residual(*point)) <= 1.001:
            raise DivergenceError(
                f"The network moved away from the data: the relative residual is {residual:.3g}. "
                "Train it on sampling and noise like those of this scan."
            )
        return estimate

    def _iterate(
        self,
        data: DataTerm,
        unit: Tensor,
        scale: Tensor,
        mask: Tensor | None,
        held: Tensor | None,
        number: int,
        point: tuple[Tensor, Tensor],
        last: tuple[Tensor, Tensor],
        start: Tensor | None,
    ) -> tuple[Reconstruction, Tensor]:
        """`point` and `last` are the two latest images, each with its descent direction."""
        step = unit * self.log_step[number].exp()
        moved, moved_before = (images + step * descent for images, descent in (point, last))
        moved = moved + self.momentum[number] * (moved - moved_before)

        noisy = _with_one_batch_axis(moved, data) / scale
        clean = self.prior(noisy)
        if clean.shape != noisy.shape:
            raise InputError(
                f"The prior must keep the shape {tuple(noisy.shape)}, but gave {tuple(clean.shape)}."
            )
        moved = moved + (self.prior_share[number] * scale * (clean - noisy)).reshape(moved.shape)

        estimate = self.project.of_coefficients(moved, data.frame_axis, start, mask, held)
        if self.refine is not None:
            estimate = self.refine(estimate)
        return estimate, data.descent(estimate.coefficients)

    def extra_repr(self) -> str:
        return f"iterations={self.iterations}, checkpoint={self.checkpoint}"


def _with_one_batch_axis(images: Tensor, data: DataTerm) -> Tensor:
    return images.reshape(-1, *data.operator.image_shape)


def _typical_norm(images: Tensor) -> Tensor:
    """For each of a batch, the mean of the voxels' norms, weighted by themselves to leave out empty space."""
    axes = tuple(range(1, images.ndim))
    peak = images.detach().abs().amax(axes, keepdim=True)
    peak = torch.where(peak > 0, peak, 1)
    norms = torch.linalg.vector_norm(images / peak, dim=1, keepdim=True).clamp(min=1e-10)
    return peak * norms.square().sum(axes, keepdim=True) / norms.sum(axes, keepdim=True)

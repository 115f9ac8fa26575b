"""A fixed number of IPG iterations with a learned prior and learned steps."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from mrftorch._runtime.tensors import has_values
from mrftorch.errors import DivergenceError, InputError
from mrftorch.operators.base import LinearOperator
from mrftorch.recon.data_term import DataTerm
from mrftorch.recon.loop import Plan, Progress, iterate
from mrftorch.recon.prior_call import Prior, apply_prior, typical_norm
from mrftorch.recon.projection import ConeProjection
from mrftorch.recon.result import Reconstruction


class UnrolledNetwork(nn.Module):
    """Alternates data consistency, a learned prior and the cone projection.

    Each iteration learns its step, its momentum and how much of the prior's change to take. Steps are
    multiples of a unit, so that a network carries over to other image sizes, coils and trajectories.
    Untrained, and with a prior that changes nothing, it is IPG with momentum and that unit as its step.

    Args:
        project: the cone projection. Its dictionary should be compressed.
        prior: any prior that `IPG` takes. It maps coefficients `(batch, rank, *spatial)` to others of that
            shape. They are complex unless both the atoms and the density are real, and scaled so that the
            object's voxels have a norm of about 1. All iterations share it.
        iterations: how many.
        step: the unit. "lipschitz" is 1/‖Aᴴ W A‖, which is always safe. "fitted" fits each scan's
            back-projection to its data; it is several times as long, and varies less from scan to scan.
        refine: moves each projection off the grid. Without it T1 and T2 have no gradient, and the loss must
            be on the result's `unprojected`.
        checkpoint: recompute each iteration in the backward pass, and do not keep its activations.

    >>> import torch, mrftorch as mrf
    >>> atoms = mrf.Dictionary(torch.randn(30, 40), {"t1": torch.rand(30)}).compress(4)
    >>> network = UnrolledNetwork(mrf.ConeProjection(atoms), mrf.nn.ConvolutionalPrior(4), 2)
    >>> operator = mrf.EPI.lattice((8, 8), frames=40, ratio=2)
    >>> network(operator(torch.randn(40, 8, 8)), operator).unprojected.abs().sum().backward()
    >>> network.log_step.grad.shape
    torch.Size([2])
    """

    def __init__(
        self,
        project: ConeProjection,
        prior: Prior,
        iterations: int = 5,
        *,
        step: str = "lipschitz",
        refine: Callable[[Reconstruction], Reconstruction] | None = None,
        checkpoint: bool = False,
    ) -> None:
        super().__init__()
        if iterations < 1:
            raise InputError(f"iterations must be at least 1, not {iterations}.")
        if step not in ("lipschitz", "fitted"):
            raise InputError(f"step is {step!r}; choose 'lipschitz' or 'fitted'.")
        self.project, self.refine, self.step = project, refine, step
        self.prior: Any = prior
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
        unit = (
            data.fitted_steps() if self.step == "fitted" else 1 / data.largest_eigenvalue().clamp(min=1e-30)
        )
        batch = (-1, *data.operator.image_shape)
        scale = typical_norm((unit * data.backprojection).reshape(batch))

        def denoise(number: int, images: Tensor, update: Tensor) -> Tensor:
            noisy, update = images.reshape(batch) / scale, update.reshape(batch) / scale
            change = apply_prior(self.prior, noisy, update, data.dims, prepared=True) - noisy
            return images + (self.prior_share[number] * scale * change).reshape(images.shape)

        plan = Plan(
            self.iterations,
            lambda number: unit * self.log_step[number].exp(),
            momentum=lambda number: self.momentum[number],
            prior=denoise,
            refine=self.refine,
            always_refines=True,
            checkpoint=self.checkpoint,
        )
        estimate, descent = iterate(data, self.project, plan, mask, held, callback)
        # x = 0 has residual 1. In training, a poor fit is the optimiser's to mend.
        if not self.training and has_values(data.energy):
            residual = data.residual(estimate.coefficients, descent)
            if not residual <= 1.001:
                raise DivergenceError(
                    f"The network moved away from the data: the relative residual is {residual:.3g}. "
                    "Train it on sampling and noise like those of this scan."
                )
        return estimate

    def extra_repr(self) -> str:
        return f"iterations={self.iterations}, step={self.step}, checkpoint={self.checkpoint}"

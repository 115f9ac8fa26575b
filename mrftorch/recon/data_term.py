"""The least-squares term ‖W^½ (A x − y)‖², reduced to what the iterations need: Aᴴ W y and Aᴴ W A."""

import math

import numpy as np
import torch
from torch import Tensor

from mrftorch._runtime.kernels import Array, summing_kernel
from mrftorch._runtime.large import add, pieces
from mrftorch._runtime.tensors import as_floating, in_precision_of, may_run_compiled, require_finite
from mrftorch._runtime.threads import run_in_chunks
from mrftorch.dictionary.dictionary import Dictionary
from mrftorch.errors import InputError
from mrftorch.operators.base import LinearOperator

_POWER_ITERATIONS = 8


class DataTerm:
    """The data term in the dictionary's subspace.

    An operator that is in that subspace already, or has weights already, is used as it is, so its kernels
    serve many calls. With `real`, only real images are considered.
    """

    def __init__(
        self, kspace: Tensor, operator: LinearOperator, dictionary: Dictionary, precondition: bool, real: bool
    ) -> None:
        kspace = as_floating(torch.as_tensor(kspace))
        if operator.frames != dictionary.frames:
            raise InputError(
                f"The scan has {operator.frames} frames, but the dictionary has {dictionary.frames}. "
                "Use the schedule that the scan was acquired with."
            )
        if tuple(kspace.shape[-3:]) != operator.kspace_shape:
            raise InputError(
                f"The k-space has shape {tuple(kspace.shape)}, but the operator gives "
                f"(*batch, frames, coils, samples) ending in {operator.kspace_shape}. "
                "Several coils need coil_maps."
            )
        require_finite(kspace, "The k-space")
        if precondition and operator.weights is None and (weights := operator.density_weights()) is not None:
            operator = operator.weighted(weights)

        self.operator, self.real = _in_subspace(operator, dictionary.basis), real
        weights = None if operator.weights is None else in_precision_of(operator.weights[..., 0, :], kspace)
        backprojection = self.operator._adjoint_with(weights, kspace)
        self.backprojection = backprojection.real.contiguous() if real else backprojection
        self.dims = len(operator.shape)
        self.frame_axis = backprojection.ndim - self.dims - 1
        self.energy = _energy(kspace, operator.weights)
        self._is_plain: bool | None = None

    @property
    def is_plain(self) -> bool:
        """The operator's answer, which may have cost it some work."""
        if self._is_plain is None:
            self._is_plain = self.operator.is_plain(self.backprojection)
        return self._is_plain

    def normal(self, images: Tensor) -> Tensor:
        return self.operator.real_normal(images) if self.real else self.operator.normal(images)

    def descent(self, images: Tensor) -> Tensor:
        """Aᴴ W (y − A x): minus half the gradient."""
        return add(self.backprojection, self.normal(images), -1)

    def residual(self, images: Tensor, descent: Tensor) -> Tensor:
        """‖W^½ (A x − y)‖ / ‖W^½ y‖ without a pass through k-space. Single precision resolves about 3e-4."""
        squared = self.energy - inner(images, self.backprojection) - inner(images, descent)
        return (squared.clamp(min=0) / self.energy.clamp(min=1e-300)).sqrt()

    def line_step(self) -> Tensor:
        """The step that fits the data best along the back-projection."""
        image = self.backprojection.detach()
        with torch.no_grad():
            return inner(image, image) / inner(image, self.normal(image)).clamp(min=1e-300)

    def fitted_steps(self) -> Tensor:
        """`line_step` for each of a batch, with its derivative, and shaped to multiply the images."""
        axes, image = tuple(range(self.frame_axis, self.backprojection.ndim)), self.backprojection
        image = image / image.detach().abs().amax(axes, keepdim=True).clamp(min=1e-30)
        size, curved = ((image.conj() * each).real.sum(axes, True) for each in (image, self.normal(image)))
        return size / curved.clamp(min=1e-30)

    def largest_eigenvalue(self) -> Tensor:
        """‖Aᴴ W A‖ by power iteration, from a start that does not depend on the data."""
        like = self.backprojection
        noise = torch.randn(self.operator.image_shape, generator=torch.Generator().manual_seed(0))
        image = noise.to(like.device, like.dtype)
        for _ in range(_POWER_ITERATIONS):
            image = self.normal(image / torch.linalg.vector_norm(image).clamp(min=1e-30))
        return torch.linalg.vector_norm(image)


def _energy(kspace: Tensor, weights: Tensor | None) -> Tensor:
    """‖W^½ y‖², a few frames at a time."""
    if weights is None:
        return inner(kspace, kspace)
    kspace, weights = kspace.detach(), in_precision_of(weights, kspace)
    frames = pieces(kspace.shape[-3], kspace[..., 0, :, :])
    parts = ((kspace[..., some, :, :], weights[..., some, :, :]) for some in frames)
    return torch.stack([inner(part, part * weight) for part, weight in parts]).sum()


def inner(a: Tensor, b: Tensor) -> Tensor:
    """Re⟨a, b⟩ in double precision, without gradient."""
    a, b = a.detach().resolve_conj(), b.detach().resolve_conj()
    a, b = (
        (torch.view_as_real(a), torch.view_as_real(b))
        if a.is_complex() and b.is_complex()
        else (a.real, b.real)
    )
    a, b = a.flatten(), b.flatten()
    if not may_run_compiled(a, b):
        return (a * b).sum(dtype=torch.float64)
    left, right, sums = a.contiguous().numpy(), b.contiguous().numpy(), list[float]()
    run_in_chunks(lambda i, j: sums.append(_sum_of_products(left[i:j], right[i:j])), len(left), 1 << 18)
    return torch.tensor(math.fsum(sums), dtype=torch.float64)


@summing_kernel
def _sum_of_products(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(len(a)):
        total += np.float64(a[i]) * np.float64(b[i])
    return total


def _in_subspace(operator: LinearOperator, basis: Tensor | None) -> LinearOperator:
    if operator.basis is None:
        return operator if basis is None else operator.in_subspace(basis)
    if (
        basis is None
        or basis.shape != operator.basis.shape
        or (not basis.is_meta and (operator.basis.to(basis.device) - basis).abs().max() > 1e-5)
    ):
        raise InputError("The operator is in another subspace than the dictionary; give it at full length.")
    return operator

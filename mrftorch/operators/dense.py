"""Sampling by an explicit matrix, for compressed sensing beyond MRI."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from mrftorch._runtime.tensors import as_floating, has_values, in_precision_of, read_state, register_state
from mrftorch.errors import InputError
from mrftorch.operators.base import LinearOperator, checked_shape
from mrftorch.operators.readouts import multiply


class Dense(LinearOperator):
    """Measurements `matrix @ series.flatten()`, shaped `(*batch, 1, 1, measurements)`.

    Args:
        matrix: `(measurements, frames * voxels)`, real or complex. With real input, a real matrix gives
            real output.
        shape: the spatial shape of the series, with any number of axes.

    >>> Dense(torch.ones(1, 6), (3,))(torch.ones(2, 3))
    tensor([[[6.]]])
    """

    _matrix: Tensor

    def __init__(self, matrix: Tensor, shape: Sequence[int]) -> None:
        matrix = matrix if isinstance(matrix, Tensor) else torch.tensor(matrix)
        voxels = math.prod(checked_shape(shape))
        if matrix.ndim != 2 or matrix.numel() == 0 or matrix.shape[1] % voxels:
            raise InputError(
                f"`matrix` has shape {tuple(matrix.shape)}; give (measurements, frames × {voxels} voxels)."
            )
        if has_values(matrix) and not torch.func.debug_unwrap(matrix).isfinite().all():
            raise InputError("`matrix` holds NaN or infinite values.")
        super().__init__(shape, matrix.shape[1] // voxels, len(matrix))
        register_state(self, "_matrix", as_floating(matrix))

    @property
    def matrix(self) -> Tensor:
        return read_state(self._matrix)

    @property
    def kspace_shape(self) -> tuple[int, int, int]:
        return (1, 1, self.samples)

    def _is_orthonormal(self, like: Tensor) -> bool:
        return True  # on average, for the random matrices of compressed sensing

    def _sample(self, images: Tensor) -> Tensor:
        series = images.flatten(2)
        if self.basis is not None:
            series = multiply(in_precision_of(self.basis, images), series)
        return multiply(in_precision_of(self.matrix, images), series.flatten(1).T).T.unsqueeze(1)

    def _sample_adjoint(self, kspace: Tensor) -> Tensor:
        series = multiply(in_precision_of(self.matrix, kspace).mH, kspace[:, 0].T).T
        series = series.reshape(len(kspace), self.frames, -1)
        if self.basis is not None:
            series = multiply(in_precision_of(self.basis, kspace).mH, series)
        return series.reshape(len(kspace), *self.image_shape)

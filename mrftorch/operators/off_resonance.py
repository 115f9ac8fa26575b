"""The phase that off-resonance adds during a readout, as a short sum over moments in time."""

import math
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

from mrftorch._runtime.tensors import (
    as_floating,
    has_values,
    in_precision_of,
    is_learned,
    register_state,
    require_finite,
)
from mrftorch.errors import InputError
from mrftorch.operators.base import LinearOperator

_MOST_CYCLES, _TABLE = 40, 8193


class _Segments(NamedTuple):
    """exp(−2πi f t) ≈ Σ shares(t) exp(−2πi f moment), with real shares tabulated over the readout."""

    moments: list[float]
    table: Tensor


class OffResonance(LinearOperator):
    """`sampling` in an uneven field: a voxel's signal at time t after the echo gains exp(−2πi Δf t).

    That factor is interpolated between a few moments, as many as `tolerance` needs, and each costs one
    `sampling`. The adjoint is exact. `normal` agrees with `adjoint(forward(x))` to within `tolerance`.

    Args:
        sampling: Any operator. Its coil maps, subspace and weights are taken over.
        b0: Δf in hertz, `(*batch, *shape)`. Gradients reach it.
        times: Seconds after the echo, `(samples,)` or `(frames, samples)`.
        tolerance: The factor's root-mean-square error over the range of `b0`, at the worst time.

    >>> from mrftorch import EPI
    >>> rows, image = EPI(torch.tensor([[1]]), (2, 2)), torch.eye(2)[None]
    >>> late = OffResonance(rows, torch.full((2, 2), 250.0), torch.tensor([0, 0.001]))
    >>> (late(image) / rows(image))[0, 0, 1].angle().rad2deg().round()
    tensor(-90.)
    """

    times: Tensor
    b0: Tensor

    def __init__(self, sampling: LinearOperator, b0: Tensor, times: Tensor, tolerance: float = 5e-3) -> None:
        super().__init__(sampling.shape, sampling.frames, sampling.samples)
        frames, dims = sampling.kspace_shape[0], len(self.shape)
        if b0.is_complex() or tuple(b0.shape[-dims:]) != self.shape:
            raise InputError(f"The field map is {b0.dtype} {tuple(b0.shape)}; give hertz as {self.shape}.")
        if tuple(times.shape) not in ((self.samples,), (frames, self.samples)):
            raise InputError(
                f"The sample times have shape {tuple(times.shape)}; give ({self.samples},) or "
                f"({frames}, {self.samples})."
            )
        if not 1e-6 <= tolerance < 1:
            raise InputError(f"`tolerance` is {tolerance}; give a fraction of 1e-6 or more.")
        if times.requires_grad or forward_ad.unpack_dual(times).tangent is not None:
            raise InputError("No gradient reaches the sample times; give `times.detach()`.")
        require_finite(b0, "The field map")
        require_finite(times, "The list of sample times")
        self.tolerance, self.sampling = tolerance, sampling.with_coil_maps(None)
        if sampling.weights is not None or sampling.basis is not None:
            self.weights, self._basis = sampling.weights, sampling._basis
            self.sampling = self.sampling._variant()
            self.sampling.weights = self.sampling._basis = None
        del self._coil_maps
        register_state(self, "_coil_maps", sampling.coil_maps)
        self._keep("b0", as_floating(b0), dims)
        self.register_buffer("times", as_floating(times))
        self._derive_state()

    def density_weights(self) -> Tensor | None:
        return self.sampling.density_weights()

    def _is_orthonormal(self, like: Tensor) -> bool:
        return False

    def _is_learned(self) -> bool:
        return super()._is_learned() or self.sampling._is_learned()

    def _batch_shape(self) -> tuple[int, ...]:
        return tuple(np.broadcast_shapes(super()._batch_shape(), self.sampling._batch_shape()))

    def _item(self, batch: tuple[int, ...], index: tuple[int, ...]) -> Self:
        result = super()._item(batch, index)
        result.sampling = self.sampling._item(batch, index)
        return result

    def _derive_state(self) -> None:
        self._span = first, last = [float(each) for each in self.times.aminmax()]
        low, high = (float(each) for each in torch.func.debug_unwrap(self.b0).detach().aminmax())
        if (cycles := (high - low) * (last - first)) > _MOST_CYCLES:
            raise InputError(
                f"The field map runs from {low:.4g} to {high:.4g} Hz and the readout lasts "
                f"{last - first:.3g} s, which makes {cycles:.0f} turns of phase. Check both units, and set "
                "the map to 0 where it holds only noise."
            )
        # A map that is being fitted needs room to move, and its derivative more than one moment.
        room = 4 if is_learned(self.b0) else 0
        # Rounded outwards, so that a small change of the map leaves the moments as they are.
        cell = 1 / (16 * max(last - first, 1e-9))
        self._band = cell * (math.floor(low / cell) - room), cell * (math.ceil(high / cell) + room)
        width = self._band[1] - self._band[0]
        self._of_field = _segments(first, last, lambda lag: torch.sinc(width * lag), self.tolerance)
        # Aᴴ A sees only the differences between two voxels' fields, and mostly those near 0.
        self._of_differences = _segments(
            first, last, lambda lag: (torch.sinc(width * lag) ** 2 + 9) / 10, self.tolerance
        )
        self._kernels = {}

    def _sample(self, images: Tensor) -> Tensor:
        sampling = self._inner()
        parts = (
            self._shares(table, images) * sampling._sample(images * self._turn(moment, images))
            for moment, table in zip(*self._of_field, strict=True)
        )
        return reduce(torch.add, parts) * self._carrier(images)

    def _sample_adjoint(self, kspace: Tensor) -> Tensor:
        sampling = self._inner()
        kspace = kspace * self._carrier(kspace).conj()
        parts = (
            sampling._sample_adjoint(self._shares(table, kspace) * kspace) * self._turn(-moment, kspace)
            for moment, table in zip(*self._of_field, strict=True)
        )
        return reduce(torch.add, parts)

    def _sample_normal(self, images: Tensor) -> Tensor:
        if (self.basis is None and self.frames > 1) or images.is_meta:
            return super()._sample_normal(images)
        parts = self._kernel(self._weighted_parts, images)
        return reduce(torch.add, (part._sample_normal(images * turn) * back for part, turn, back in parts))

    def _weighted_parts(self, like: Tensor) -> list[tuple[LinearOperator, Tensor, Tensor]]:
        """For each moment, the sampling with its shares as weights, and the phase there and back."""
        parts, ones = [], like.real.new_ones(self.kspace_shape[0], 1, self.samples)
        weights = ones if self.weights is None else in_precision_of(self.weights, like)
        basis = ones[:1, :, 0] if self.basis is None else self.basis
        for moment, table in zip(*self._of_differences, strict=True):
            part, turn = self.sampling.in_subspace(basis), self._turn(moment, like)
            part.weights = weights * self._shares(table, like).unsqueeze(-2)  # Some are negative.
            parts.append((part, turn, turn.conj_physical()))
        return parts

    def _inner(self) -> LinearOperator:
        """The sampling in this operator's subspace, once the moments suit the map as it now is."""
        if is_learned(self.b0) and has_values(self.b0):
            low, high = torch.func.debug_unwrap(self.b0).detach().aminmax()
            if not self._band[0] < low <= high < self._band[1]:
                self._derive_state()
        return self.sampling if self.basis is None else self.sampling.in_subspace(self.basis)

    def _turn(self, moment: float, like: Tensor) -> Tensor:
        """Each voxel's phase against that of the band's middle."""
        offset = in_precision_of(self.b0, like) - sum(self._band) / 2
        return torch.exp(-2j * math.pi * moment * offset)

    def _carrier(self, like: Tensor) -> Tensor:
        return torch.exp(-1j * math.pi * sum(self._band) * in_precision_of(self.times, like))

    def _shares(self, table: Tensor, like: Tensor) -> Tensor:
        (first, last), table = self._span, in_precision_of(table, like)
        place = (in_precision_of(self.times, like) - first) * ((len(table) - 1) / max(last - first, 1e-30))
        below = place.long().clamp(0, len(table) - 2)
        return torch.lerp(table[below], table[below + 1], place - below)


def _segments(first: float, last: float, correlation: Callable[[Tensor], Tensor], error: float) -> _Segments:
    """The fewest moments from which least squares predict, within `error`, a signal of this `correlation`."""
    times = torch.linspace(first, last, _TABLE, dtype=torch.float64, device="cpu")
    for count in range(1, 4 * _MOST_CYCLES):
        # Between even and Chebyshev's spacing: the ends need moments nearby, a long readout an even spread.
        even = (2 * torch.arange(count).to(times) + 1) / count - 1
        moments = (first + last) / 2 + (last - first) / 2 * torch.lerp(even, (math.pi / 2 * even).sin(), 0.75)
        among = correlation(moments[:, None] - moments) + 1e-14 * torch.eye(count).to(times)
        towards = correlation(moments[:, None] - times[::32])
        if (1 - (towards * torch.linalg.solve(among, towards)).sum(0)).max() <= error**2:
            break
    return _Segments(moments.tolist(), torch.linalg.solve(among, correlation(moments[:, None] - times)))

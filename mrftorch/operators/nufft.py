"""Sampling along any trajectory: spiral, radial, in 2-D and 3-D."""

import hashlib
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from mrftorch._runtime.memory import require_memory
from mrftorch._runtime.tensors import (
    as_floating,
    complex_type,
    has_values,
    in_precision_of,
    is_learned,
    real_type,
)
from mrftorch.errors import InputError
from mrftorch.operators.base import LinearOperator, checked_shape
from mrftorch.operators.density import density_weights
from mrftorch.operators.gridding import to_grid, to_points
from mrftorch.operators.partitions import Members, Partitions
from mrftorch.operators.readouts import Readouts
from mrftorch.operators.spreading import SIDE_BY_SIDE
from mrftorch.operators.toeplitz import basis_products, empty_kernel, fill_kernel, self_adjoint

# Bounds the memory in which the Toeplitz kernel is built.
_VALUES_AT_ONCE = 2**27
# Rounding and measured gradients overshoot ±0.5 a little; another unit overshoots it by far.
_LARGEST_COORDINATE = 0.505


class NUFFT(LinearOperator):
    """Each frame measures its Fourier transform at its own points.

    Args:
        trajectory: `(*batch, frames, samples, ndim)` in cycles per voxel, within ±0.5; component i belongs
            to spatial axis i. It may be a `Parameter`, or need a gradient.
        shape: the image's size in voxels.
        coil_maps: `(*batch, coils, *shape)`.

    Gridding runs on the CPU, whatever the device. In a subspace `normal` needs none after its first call,
    unless the trajectory, the weights or the basis are being learned.

    >>> points = torch.tensor([[[0.1, 0.2]]], requires_grad=True)
    >>> NUFFT(points, (4, 4))(torch.ones(1, 4, 4)).abs().sum().backward()
    >>> points.grad.sign()
    tensor([[[-1., -1.]]])
    """

    trajectory: Tensor
    _interleaf: Tensor
    _first_frames: Tensor

    def __init__(self, trajectory: Tensor, shape: Sequence[int], coil_maps: Tensor | None = None) -> None:
        shape = checked_shape(shape)
        trajectory = _checked_trajectory(trajectory, shape)
        super().__init__(shape, trajectory.shape[-3], trajectory.shape[-2], coil_maps)
        self._keep("trajectory", trajectory, 3)
        self._derive_state()

    def density_weights(self) -> Tensor:
        """Weights `(*batch, frames, 1, samples)` under which the frames together sample k-space evenly.

        With them, `normal` is close to the identity on a still image, averaged over the frames.
        """
        if self.trajectory.ndim > 3:
            each = torch.stack([item.density_weights() for item in self._items(self.trajectory)])
            return each.unflatten(0, self._batch_shape())
        if is_learned(self.trajectory):
            points = self.trajectory.flatten(0, 1)
            areas = density_weights(points, torch.ones_like(points[:, 0]), self.shape)
            return self.frames * areas.view(self.frames, 1, self.samples)
        points = self._points(self.trajectory)
        if [(areas.dtype, areas.device) for areas in self._areas] != [(points.dtype, points.device)]:
            visits = points.new_zeros(len(self._first_frames))
            visits.index_add_(0, self._interleaf, points.new_ones(self.frames))
            visits, stack = visits.repeat_interleave(self.samples), self._stack(points)
            parts = [(stack.within(points, members), visits[members]) for members in stack.members()]
            self._areas[:] = [stack.in_order(_once_each(parts, partial(density_weights, shape=stack.shape)))]
        return (self.frames * self._areas[0]).reshape(-1, 1, self.samples)[self._interleaf]

    def _is_orthonormal(self, like: Tensor) -> bool:
        return False

    def _derive_state(self) -> None:
        """Find the frames that repeat an interleaf, which is then gridded only once."""
        if self.trajectory.ndim > 3:
            return
        first_frames: dict[object, int] = {}
        is_fixed = has_values(self.trajectory) and not is_learned(self.trajectory[0])
        firsts = [
            first_frames.setdefault(_fingerprint(points) if is_fixed else frame, frame)
            for frame, points in enumerate(self.trajectory)
        ]
        distinct, interleaf = torch.tensor(firsts, device="cpu").unique(return_inverse=True)
        self.register_buffer("_first_frames", distinct.to(self.trajectory.device), persistent=False)
        self.register_buffer("_interleaf", interleaf.to(self.trajectory.device), persistent=False)
        self._readouts = Readouts(self._interleaf[:, None], len(distinct))
        self._partitions = Partitions(self.shape)
        if is_fixed:
            self._partitions = Partitions.of(self._points(self.trajectory), self.shape)
        self._areas: list[Tensor] = []  # In a list, so that this operator's variants share them.

    def _sample(self, images: Tensor) -> Tensor:
        images, scale = images.to(complex_type(images)), math.prod(self.shape) ** -0.5
        if self.basis is None:
            trajectory = in_precision_of(self.trajectory, images)
            return to_points(scale * images.transpose(0, 1), trajectory).transpose(0, 1)
        if is_learned(self.trajectory):
            points = in_precision_of(self.trajectory, images).flatten(0, 1)
            values = to_points(images.flatten(0, 1)[None], points[None])
            basis = scale * in_precision_of(self.basis, images).T[..., None]
            return (values.view(*images.shape[:2], self.frames, self.samples) * basis).sum(1)
        values = self._stack(images).to_points(images.flatten(0, 1), self._points(images))
        values = values.reshape(*images.shape[:2], -1, self.samples)
        return self._readouts.expand(scale * in_precision_of(self.basis, images), values)

    def _sample_adjoint(self, kspace: Tensor) -> Tensor:
        kspace, scale = kspace.to(complex_type(kspace)), math.prod(self.shape) ** -0.5
        if self.basis is None:
            trajectory = in_precision_of(self.trajectory, kspace)
            return scale * to_grid(kspace.transpose(0, 1), trajectory, [*self.shape]).transpose(0, 1)
        if is_learned(self.trajectory):
            points = in_precision_of(self.trajectory, kspace).flatten(0, 1)
            values = scale * in_precision_of(self.basis, kspace).mH[..., None] * kspace[:, None]
            images = to_grid(values.reshape(1, -1, len(points)), points[None], [*self.shape])
            return images.reshape(len(kspace), *self.image_shape)
        points = self._points(kspace)
        values = self._readouts.collect(scale * in_precision_of(self.basis, kspace), kspace)
        images = self._stack(kspace).to_grid(values.reshape(-1, len(points)), points)
        return images.reshape(len(kspace), *self.image_shape)

    def _sample_normal(self, images: Tensor) -> Tensor:
        if self.basis is None:
            return super()._sample_normal(images)
        convolve = partial(self._stack(images).convolve, self._kernel(self._toeplitz_kernels, images))
        return self_adjoint(convolve, images.to(complex_type(images)))

    def _toeplitz_kernels(self, like: Tensor) -> list[Tensor]:
        """One for each partition. Those that are sampled alike share it."""
        assert self.basis is not None
        stack, points = self._stack(like), self._points(like)
        products = basis_products(in_precision_of(self.basis, like))
        # An irregular signal tells apart any two ways of spreading a point's weight over the frames.
        probe = torch.arange(self.frames, dtype=points.dtype, device=points.device).square().cos()
        marks = self._summed(probe[:, None])[0]
        distinct: list[tuple[Tensor, Tensor, Members]] = []

        def new_kernel(part: Tensor, _: Tensor, members: Members) -> Tensor:
            distinct.append((empty_kernel(products, stack.shape), part, members))
            return distinct[-1][0]

        parts = [(stack.within(points, members), marks[members], members) for members in stack.members()]
        kernels = _once_each(parts, new_kernel)
        size = len(distinct) * kernels[0].numel() * products.element_size()
        require_memory(
            size, "The Toeplitz kernel", "Lower the rank, or the image's size.", device=like.device
        )
        transforms = _VALUES_AT_ONCE // max(16 * kernels[0][..., 0, :].numel(), len(points))
        at_once = 2 * min(max(2, transforms), SIDE_BY_SIDE)
        for first in range(0, products.shape[1], at_once):
            strengths = self._summed(products[:, first : first + at_once] / math.prod(self.shape))
            for kernel, part, members in distinct:
                fill_kernel(kernel[..., first : first + at_once, :], strengths[:, members], part)
        return kernels

    def _summed(self, signals: Tensor) -> Tensor:
        """Weighted sums of real `signals`, `(frames, n)`, over the visits to each point: `(n, points)`."""
        ones = signals.new_ones(self.frames, 1, 1)
        weights = ones if self.weights is None else in_precision_of(self.weights, signals)
        sums = self._readouts.collect(signals, weights.transpose(0, 1))[0]
        return sums.expand(-1, -1, self.samples).flatten(1)

    def _stack(self, like: Tensor) -> Partitions:
        """The partitions, if the points lie on them to the precision of `like`; or else the whole."""
        exact = self._partitions.deviation <= torch.finfo(real_type(like)).eps
        return self._partitions if exact else Partitions(self.shape)

    def _points(self, like: Tensor) -> Tensor:
        """The points of the distinct interleaves, `(interleaves * samples, ndim)`."""
        return in_precision_of(self.trajectory[self._first_frames].flatten(0, 1), like)


def _once_each(parts: Sequence[tuple[Any, ...]], work: Callable[..., Tensor]) -> list[Tensor]:
    """`work(*part)` for each part, shared among those whose first two tensors are equal."""
    if len(parts) == 1 or not has_values(parts[0][0]):
        return [work(*part) for part in parts]
    keys = [_fingerprint(part[0]) + _fingerprint(part[1]) for part in parts]
    results = {key: work(*part) for key, part in dict(zip(keys, parts, strict=True)).items()}
    return [results[key] for key in keys]


def _fingerprint(points: Tensor) -> bytes:
    return hashlib.sha256(points.cpu().numpy(force=True).tobytes()).digest()


def _checked_trajectory(trajectory: Tensor, shape: tuple[int, ...]) -> Tensor:
    trajectory = trajectory if isinstance(trajectory, Tensor) else torch.tensor(trajectory)
    if len(shape) not in (2, 3):
        raise InputError(f"`shape` is {shape}; a non-Cartesian image has two or three axes.")
    if trajectory.is_complex():
        raise InputError("`trajectory` is complex. Give `torch.view_as_real(trajectory)` for kx + i ky.")
    if trajectory.ndim < 3 or trajectory.shape[-1] != len(shape) or trajectory.numel() == 0:
        raise InputError(
            f"`trajectory` has shape {tuple(trajectory.shape)}; an image of shape {shape} needs "
            f"(frames, samples, {len(shape)}), after any batch."
        )
    trajectory = as_floating(trajectory) if is_learned(trajectory) else as_floating(trajectory).contiguous()
    if has_values(trajectory):
        low, high = (float(bound) for bound in torch.func.debug_unwrap(trajectory).detach().aminmax())
        if not math.isfinite(low + high):
            raise InputError("`trajectory` holds NaN or infinite values. Leave those samples out.")
        if max(-low, high) > _LARGEST_COORDINATE:
            raise InputError(
                f"`trajectory` runs from {low:.4g} to {high:.4g}, but must be in cycles per voxel, within "
                f"±0.5. Divide radians by 2π, and cycles per field of view by the image size {shape}."
            )
    return trajectory

"""Sampling along any trajectory: spiral, radial, in 2-D and 3-D."""

import hashlib
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from mrftorch._runtime.tensors import as_floating, complex_type, has_values, in_precision_of
from mrftorch.errors import InputError
from mrftorch.operators.base import LinearOperator, checked_shape
from mrftorch.operators.density import density_weights
from mrftorch.operators.gridding import to_grid, to_points
from mrftorch.operators.readouts import Readouts
from mrftorch.operators.toeplitz import apply_kernel, build_kernel

# Rounding and measured gradients overshoot ±0.5 a little; another unit overshoots it by far.
_LARGEST_COORDINATE = 0.505


class NUFFT(LinearOperator):
    """Each frame measures its Fourier transform at its own points.

    Args:
        trajectory: `(frames, samples, ndim)` in cycles per voxel, within ±0.5; component i belongs to
            spatial axis i. It is a constant: no gradient reaches it.
        shape: the image's size in voxels.
        coil_maps: `(*batch, coils, *shape)`.

    Gridding runs on the CPU, whatever the device. In a subspace `normal` needs none after its first call.
    """

    trajectory: Tensor
    _interleaf: Tensor
    _first_frames: Tensor

    def __init__(self, trajectory: Tensor, shape: Sequence[int], coil_maps: Tensor | None = None) -> None:
        shape = checked_shape(shape)
        trajectory = _checked_trajectory(trajectory, shape)
        super().__init__(shape, trajectory.shape[0], trajectory.shape[1], coil_maps)
        self.register_buffer("trajectory", trajectory)
        self._derive_state()

    def density_weights(self) -> Tensor:
        """Weights `(frames, 1, samples)` under which the frames together sample k-space evenly.

        With them, `normal` is close to the identity on a still image, averaged over the frames.
        """
        points = self._points(self.trajectory)
        if [(areas.dtype, areas.device) for areas in self._areas] != [(points.dtype, points.device)]:
            visits = points.new_zeros(len(self._first_frames))
            visits.index_add_(0, self._interleaf, points.new_ones(self.frames))
            self._areas[:] = [density_weights(points, visits.repeat_interleave(self.samples), self.shape)]
        return self.frames * self._areas[0].reshape(-1, 1, self.samples)[self._interleaf]

    def _is_orthonormal(self, like: Tensor) -> bool:
        return False

    def _derive_state(self) -> None:
        """Find the frames that repeat an interleaf, which is then gridded only once."""
        first_frames: dict[object, int] = {}
        firsts = [
            first_frames.setdefault(_fingerprint(points) if has_values(points) else frame, frame)
            for frame, points in enumerate(self.trajectory)
        ]
        distinct, interleaf = torch.tensor(firsts, device="cpu").unique(return_inverse=True)
        self.register_buffer("_first_frames", distinct.to(self.trajectory.device), persistent=False)
        self.register_buffer("_interleaf", interleaf.to(self.trajectory.device), persistent=False)
        self._readouts = Readouts(self._interleaf[:, None], len(distinct))
        self._areas: list[Tensor] = []  # In a list, so that this operator's variants share them.

    def _sample(self, images: Tensor) -> Tensor:
        images = images.to(complex_type(images)) / math.sqrt(math.prod(self.shape))
        if self.basis is None:
            return to_points(images.transpose(0, 1), in_precision_of(self.trajectory, images)).transpose(0, 1)
        values = to_points(images.flatten(0, 1)[None], self._points(images)[None])
        values = values.reshape(*images.shape[:2], -1, self.samples)
        return self._readouts.expand(in_precision_of(self.basis, images), values)

    def _sample_adjoint(self, kspace: Tensor) -> Tensor:
        kspace = kspace.to(complex_type(kspace))
        if self.basis is None:
            trajectory = in_precision_of(self.trajectory, kspace)
            images = to_grid(kspace.transpose(0, 1), trajectory, [*self.shape]).transpose(0, 1)
        else:
            points = self._points(kspace)
            values = self._readouts.collect(in_precision_of(self.basis, kspace), kspace)
            images = to_grid(values.reshape(1, -1, len(points)), points[None], [*self.shape])
        return images.reshape(len(kspace), *self.image_shape) / math.sqrt(math.prod(self.shape))

    def _sample_normal(self, images: Tensor) -> Tensor:
        if self.basis is None:
            return super()._sample_normal(images)
        return apply_kernel(self._kernel(self._toeplitz_kernel, images), images)

    def _toeplitz_kernel(self, like: Tensor) -> Tensor:
        assert self.basis is not None
        basis = in_precision_of(self.basis, like)
        interleaf = self._interleaf.to(like.device)
        weights = None if self.weights is None else in_precision_of(self.weights[:, 0], like)

        def strengths(row: int, column: int) -> Tensor:
            values = (basis[:, row].conj() * basis[:, column])[:, None]
            values = values if weights is None else values * weights
            merged = values.new_zeros(len(self._first_frames), values.shape[1]).index_add(
                0, interleaf, values
            )
            return merged.expand(-1, self.samples).flatten()

        return build_kernel(strengths, self._points(like), self.shape, basis)

    def _points(self, like: Tensor) -> Tensor:
        """The points of the distinct interleaves, `(interleaves * samples, ndim)`."""
        return in_precision_of(self.trajectory[self._first_frames].flatten(0, 1), like)


def _fingerprint(points: Tensor) -> bytes:
    return hashlib.sha256(points.numpy(force=True).tobytes()).digest()


def _checked_trajectory(trajectory: Tensor, shape: tuple[int, ...]) -> Tensor:
    trajectory = trajectory.detach() if isinstance(trajectory, Tensor) else torch.tensor(trajectory)
    if len(shape) not in (2, 3):
        raise InputError(f"`shape` is {shape}; a non-Cartesian image has two or three axes.")
    if trajectory.is_complex():
        raise InputError("`trajectory` is complex. Give `torch.view_as_real(trajectory)` for kx + i ky.")
    if trajectory.ndim != 3 or trajectory.shape[2] != len(shape) or trajectory.numel() == 0:
        raise InputError(
            f"`trajectory` has shape {tuple(trajectory.shape)}; an image of shape {shape} needs "
            f"(frames, samples, {len(shape)})."
        )
    trajectory = as_floating(trajectory).contiguous()
    if has_values(trajectory):
        low, high = (float(bound) for bound in trajectory.aminmax())
        if not math.isfinite(low + high):
            raise InputError("`trajectory` holds NaN or infinite values. Leave those samples out.")
        if max(-low, high) > _LARGEST_COORDINATE:
            raise InputError(
                f"`trajectory` runs from {low:.4g} to {high:.4g}, but must be in cycles per voxel, within "
                f"±0.5. Divide radians by 2π, and cycles per field of view by the image size {shape}."
            )
    return trajectory

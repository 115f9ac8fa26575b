"""Cartesian sampling of whole k-space rows, as in echo-planar imaging."""

import math
from collections.abc import Callable, Sequence
from typing import Self

import torch
from torch import Tensor

from mrftorch._runtime.large import new_empty, pieces
from mrftorch._runtime.tensors import complex_type, in_precision_of
from mrftorch.errors import InputError
from mrftorch.operators.base import LinearOperator, checked_shape, has_values
from mrftorch.operators.lattice import apply_period, period_of
from mrftorch.operators.readouts import Readouts, multiply

# Rows sampled up to this many times as often as the average one need no density weights.
_EVEN_DENSITY = 2.0


class EPI(LinearOperator):
    """Each frame measures some rows of its centred Fourier transform.

    Args:
        rows: `(*batch, frames, lines)` indices along spatial axis 0; the centre of k-space is
            `shape[0] // 2`. A frame may repeat a row. In 3-D a row is a whole plane.
        shape: the image's size in voxels.
        coil_maps: `(*batch, coils, *shape)`.

    The samples of a frame are its rows in the order given, one after the other.

    >>> EPI.lattice((8, 6), frames=10, ratio=4)(torch.ones(10, 8, 6)).shape
    torch.Size([10, 1, 12])
    """

    rows: Tensor

    def __init__(self, rows: Tensor, shape: Sequence[int], *, coil_maps: Tensor | None = None) -> None:
        shape = checked_shape(shape)
        rows = _checked_rows(rows, shape[0])
        super().__init__(shape, rows.shape[-2], rows.shape[-1] * math.prod(shape[1:]), coil_maps)
        self._keep("rows", rows, 2)
        self._derive_state()

    @classmethod
    def lattice(
        cls, shape: Sequence[int], frames: int, ratio: float, *, coil_maps: Tensor | None = None
    ) -> Self:
        """Evenly spaced rows, one in `ratio` or as near as the size allows, shifted by one each frame."""
        size, lines = _size_and_lines(shape, frames, ratio)
        rows = (torch.arange(lines) * size // lines + torch.arange(frames)[:, None]) % size
        return cls(rows.sort().values, shape, coil_maps=coil_maps)

    @classmethod
    def random(
        cls,
        shape: Sequence[int],
        frames: int,
        ratio: float,
        *,
        seed: int = 0,
        coil_maps: Tensor | None = None,
    ) -> Self:
        """One row in `ratio`, drawn afresh for each frame, none twice in a frame."""
        size, lines = _size_and_lines(shape, frames, ratio)
        draws = torch.rand(frames, size, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
        return cls(draws.argsort()[:, :lines].sort().values, shape, coil_maps=coil_maps)

    def density_weights(self) -> Tensor | None:
        if not has_values(self.rows):
            return None
        each = self.rows.reshape(-1, *self.rows.shape[-2:])
        visits = torch.stack([torch.bincount(rows.flatten())[rows] for rows in each]).view(self.rows.shape)
        if visits.max() <= _EVEN_DENSITY * each[0].numel() / len(self.rows.unique()):
            return None
        return (self.frames / visits).repeat_interleave(math.prod(self.shape[1:]), -1).unsqueeze(-2)

    def real_normal(self, images: Tensor) -> Tensor:
        images = self._checked_images(images)
        is_bare = self.coil_maps is None and self.weights is None and self.rows.ndim == 2
        if is_bare and not (images.is_complex() or self._is_learned()):
            kernel, period = self._kernel(self._shortcuts, images)
            if kernel is not None and period and not kernel.is_complex():
                flat = images.reshape(-1, *self.image_shape)
                return apply_period(kernel[:period], flat, real=True).view(images.shape)
        return super().real_normal(images)

    def _is_orthonormal(self, like: Tensor) -> bool:
        return True

    def _derive_state(self) -> None:
        if self.rows.ndim == 2:
            self._readouts = Readouts(self.rows, self.shape[0])

    def _sample(self, images: Tensor) -> Tensor:
        spectrum = self._by_rows(_centred(torch.fft.fftn, images.to(complex_type(images))))
        if self.basis is not None:
            return self._readouts.expand(in_precision_of(self.basis, images), spectrum)
        picked = spectrum.flatten(1, 2).index_select(1, self._series_rows(images.device))
        return picked.reshape(len(images), self.frames, self.samples)

    def _sample_adjoint(self, kspace: Tensor) -> Tensor:
        kspace = kspace.to(complex_type(kspace))
        if self.basis is not None:
            spectrum = self._readouts.collect(in_precision_of(self.basis, kspace), kspace)
        else:
            lines = kspace.reshape(len(kspace), self.rows.numel(), -1)
            spectrum = lines.new_zeros(len(kspace), self.frames * self.shape[0], lines.shape[2])
            spectrum.index_add_(1, self._series_rows(kspace.device), lines)
        return _centred(torch.fft.ifftn, spectrum.reshape(len(kspace), *self.image_shape))

    def _sample_normal(self, images: Tensor) -> Tensor:
        kernel, period = self._kernel(self._shortcuts, images)
        if kernel is None:
            return super()._sample_normal(images)
        # Along the other axes the transforms cancel, and along this one so do the shifts.
        if period:
            return apply_period(kernel[:period], images, real=False)
        spectrum = torch.fft.fft(self._by_rows(images), dim=2)
        if self.basis is None:
            spectrum = spectrum * kernel
        else:
            spectrum = multiply(kernel, spectrum.transpose(1, 2)).transpose(1, 2)
        return torch.fft.ifft(spectrum, dim=2).reshape(images.shape)

    def _shortcuts(self, like: Tensor) -> tuple[Tensor | None, int | None]:
        """The rows' kernel, unless the weights vary along a row; and its period, if it has a useful one."""
        if self.weights is not None:
            weights = self.weights.reshape(*self.rows.shape, -1)
            follow_rows = has_values(weights) and bool((weights == weights[..., :1]).all())
            return self._row_kernel(like) if follow_rows else None, None
        kernel = self._row_kernel(like)
        return kernel, period_of(kernel) if self.basis is not None and has_values(like) else None

    def _row_kernel(self, like: Tensor) -> Tensor:
        """In FFT order: a matrix `(rows, rank, rank)`, or without a subspace a factor `(frames, rows, 1)`."""
        weights = None
        if self.weights is not None:
            weights = in_precision_of(self.weights.reshape(*self.rows.shape, -1)[..., 0], like)
        if self.basis is not None:
            return torch.fft.ifftshift(self._readouts.gram(in_precision_of(self.basis, like), weights), 0)
        visits = torch.zeros(self.frames, self.shape[0], dtype=like.real.dtype, device=like.device)
        weights = visits.new_ones(self.rows.shape) if weights is None else weights
        return torch.fft.ifftshift(visits.scatter_add(1, self.rows.to(like.device), weights), 1)[..., None]

    def _by_rows(self, images: Tensor) -> Tensor:
        return images.reshape(*images.shape[:3], -1)

    def _series_rows(self, device: torch.device) -> Tensor:
        """Where each acquisition lies among the rows of all frames."""
        first = self.shape[0] * torch.arange(self.frames, device=device)
        return (self.rows.to(device) + first[:, None]).flatten()


def _centred(transform: Callable[..., Tensor], images: Tensor) -> Tensor:
    axes = tuple(range(2, images.ndim))
    result = new_empty(images, images.shape)
    for some in pieces(images.shape[1], images[:, 0]):
        transformed = transform(torch.fft.ifftshift(images[:, some], axes), dim=axes, norm="ortho")
        result[:, some] = torch.fft.fftshift(transformed, axes)
    return result


def _size_and_lines(shape: Sequence[int], frames: int, ratio: float) -> tuple[int, int]:
    size = checked_shape(shape)[0]
    if frames < 1:
        raise InputError(f"`frames` must be at least 1; got {frames}.")
    if not 1 <= ratio <= size:
        raise InputError(f"The sampling `ratio` must lie between 1 and the {size} rows; got {ratio}.")
    return size, round(size / ratio)


def _checked_rows(rows: Tensor, size: int) -> Tensor:
    rows = rows if isinstance(rows, Tensor) else torch.tensor(rows)
    if rows.ndim < 2 or rows.numel() == 0:
        raise InputError(f"`rows` has shape {tuple(rows.shape)}; give (frames, lines), after any batch.")
    if rows.is_floating_point() or rows.is_complex() or rows.dtype == torch.bool:
        raise InputError(f"`rows` holds {rows.dtype}; give the rows' indices as integers.")
    rows = rows.long()
    if has_values(rows) and not 0 <= rows.min() <= rows.max() < size:
        raise InputError(
            f"`rows` runs from {int(rows.min())} to {int(rows.max())}, but the image has rows 0 to "
            f"{size - 1}. Count from 0, with the centre of k-space at {size // 2}."
        )
    return rows

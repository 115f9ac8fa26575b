"""A measurement with all that is known about it: raw k-space, or a series of images."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from mrftorch._runtime.values import TensorValue
from mrftorch.errors import InputError
from mrftorch.operators import EPI, NUFFT, LinearOperator


@dataclass(frozen=True, kw_only=True)
class _Measurement(TensorValue):
    mask: Tensor | None = None
    b1: Tensor | None = None
    oriented: bool = True


@dataclass(frozen=True)
class Scan(_Measurement):
    """Raw data. It never changes: `dataclasses.replace` and the steps in `calibrate` give a new one.

    Attributes:
        kspace: `(frames, coils, samples)`, or `(slices, frames, coils, samples)`.
        shape: The image matrix of one slice or volume.
        trajectory: `(frames, samples, ndim)` in cycles per voxel; or, for whole Cartesian lines,
        rows: `(frames, lines)`, indices into spatial axis 0 of centred k-space.
        noise: `(coils, samples)`, measured without excitation.
        coil_maps: `(coils, *shape)`, or `(slices, coils, *shape)`.
        affine: `(4, 4)` from voxel indices, slices last, to RAS millimetres.
        mask: Where maps are wanted. Like the maps it has `map_shape`, with slices first.
        b1: The measured factor on the flip angles, 1 for nominal, in `map_shape`.
        oriented: Whether `affine` tells the patient's directions, and not only the size of a voxel.
        sample_times: Seconds after the echo, `(samples,)` or `(frames, samples)`.
        sampling: An operator of your own, in place of `trajectory` or `rows`.

    >>> import torch
    >>> scan = Scan(torch.ones(50, 1, 16), (8, 8), rows=torch.randint(8, (50, 2)))
    >>> scan.operator().adjoint(scan.kspace).shape
    torch.Size([50, 8, 8])
    """

    kspace: Tensor
    shape: tuple[int, ...]
    trajectory: Tensor | None = None
    rows: Tensor | None = None
    noise: Tensor | None = None
    coil_maps: Tensor | None = None
    affine: Tensor | None = None
    sample_times: Tensor | None = field(default=None, kw_only=True)
    sampling: LinearOperator | None = field(default=None, kw_only=True)
    # Passes from step to step, so that they share one operator and its density weights.
    _built: list[Any] = field(default_factory=list, kw_only=True, repr=False, compare=False)

    @property
    def frames(self) -> int:
        return self.kspace.shape[-3] if self.sampling is None else self.sampling.frames

    @property
    def map_shape(self) -> tuple[int, ...]:
        """`(*slices, *shape)`."""
        return (*self.kspace.shape[:-3], *self.shape)

    def operator(self) -> LinearOperator:
        """The map from an image series to this k-space, with the coil maps if there are any."""
        operator = self._own_sampling() if self.sampling is None else self.sampling
        return operator.with_coil_maps(operator.coil_maps if self.coil_maps is None else self.coil_maps)

    def positions(self) -> Tensor | None:
        """Each sample's place in k-space, `(frames, samples, ndim)` in cycles per voxel, if the scan says."""
        places = self.trajectory
        if self.rows is not None:
            axes = [(torch.arange(size, device=self.rows.device) - size // 2) / size for size in self.shape]
            grid = torch.stack(torch.meshgrid(*axes, indexing="ij"), -1).reshape(self.shape[0], -1, len(axes))
            places = grid[self.rows].flatten(1, 2)
        return places if places is not None and places.shape[:2] == self.kspace.shape[-3::2] else None

    def _own_sampling(self) -> LinearOperator:
        places = self.trajectory if self.rows is None else self.rows
        if places is None:
            raise InputError("The scan does not say how it was sampled. Give it a trajectory, or rows.")
        if not (self._built and self._built[0] is places and self._built[1].shape == tuple(self.shape)):
            self._built[:] = places, (NUFFT if self.rows is None else EPI)(places, self.shape)
        return self._built[1]


@dataclass(frozen=True)
class Series(_Measurement):
    """Images that need only be matched.

    Attributes:
        images: `(frames, *spatial)`, real or complex, with any slices last.
        affine: `(4, 4)` from voxel indices to RAS millimetres.
        mask, b1, oriented: As in `Scan`; here `map_shape` is `spatial`.

    >>> import torch
    >>> Series(torch.ones(50, 8, 8)).map_shape
    (8, 8)
    """

    images: Tensor
    affine: Tensor | None = None

    @property
    def frames(self) -> int:
        return len(self.images)

    @property
    def map_shape(self) -> tuple[int, ...]:
        return tuple(self.images.shape[1:])


def slices_last(scan: Scan | Series, image: Tensor) -> Tensor:
    """A map of `scan` in the layout of its affine and of files."""
    return image.movedim(0, -1) if has_slices(scan) else image


def slices_first(scan: Scan | Series, image: Tensor) -> Tensor:
    """The inverse of `slices_last`."""
    return image.movedim(-1, 0) if has_slices(scan) else image


def has_slices(scan: Scan | Series) -> bool:
    """Whether the maps of `scan` have slices as a batch axis."""
    return isinstance(scan, Scan) and scan.kspace.ndim > 3

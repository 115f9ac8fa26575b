"""A measurement with all that is known about it: raw k-space, or a series of images."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from mrftorch._runtime.values import TensorValue
from mrftorch.errors import InputError
from mrftorch.operators import EPI, NUFFT, LinearOperator, OffResonance
from mrftorch.operators.paths import Path, wrapped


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
        dwell: In place of `sample_times`, the seconds between samples. The echo of a readout, or of a row,
            is where it comes nearest to the centre of k-space.
        b0: Off-resonance in hertz, in `map_shape`. A sample taken t after the echo gains exp(−2πi b0 t).
        weights: How much each sample counts, from 0 to 1, broadcast to `(*slices, frames, 1, samples)`.
        delay: What `correct_delay` took out of the trajectory: samples, for each axis.
        motion: What `correct_motion` took out, `(*slices, frames, 3 or 6)`: voxels along each axis, then
            degrees. It may leave each slice with a trajectory of its own.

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
    dwell: float | None = field(default=None, kw_only=True)
    b0: Tensor | None = field(default=None, kw_only=True)
    weights: Tensor | None = field(default=None, kw_only=True)
    delay: Tensor | None = field(default=None, kw_only=True)
    motion: Tensor | None = field(default=None, kw_only=True)
    # Passes from step to step, so that they share one operator and its density weights.
    _built: list[Any] = field(default_factory=list, kw_only=True, repr=False, compare=False)

    @property
    def frames(self) -> int:
        return self.kspace.shape[-3] if self.sampling is None else self.sampling.frames

    @property
    def map_shape(self) -> tuple[int, ...]:
        """`(*slices, *shape)`."""
        return (*self.kspace.shape[:-3], *self.shape)

    def operator(self, *, weighted: bool = False) -> LinearOperator:
        """The map from an image series to this k-space, with any coil maps and field map.

        `weighted` adds the density weights and `weights`, for a solver.
        """
        operator = self._own_sampling() if self.sampling is None else self.sampling
        operator = operator.with_coil_maps(operator.coil_maps if self.coil_maps is None else self.coil_maps)
        operator = operator if self.b0 is None else OffResonance(operator, self.b0, self.times())
        for weights in (operator.density_weights(), self.weights) if weighted else ():
            operator = operator if weights is None else operator.weighted(weights)
        return operator

    def times(self) -> Tensor:
        """`sample_times`, or else what follows from `dwell`."""
        if self.sample_times is not None:
            return self.sample_times
        if self.dwell is None:
            raise InputError(
                "A field map needs the time of each sample, which this scan does not give. Set "
                "data.dwell_us, or in Python the scan's dwell or sample_times."
            )
        if self.rows is not None:
            along = torch.arange(self.shape[1], device=self.rows.device) - self.shape[1] // 2
            return self.dwell * along.repeat_interleave(math.prod(self.shape[2:])).repeat(self.rows.shape[1])
        if self.trajectory is None:
            raise InputError("Without a trajectory the dwell does not time the samples. Give sample_times.")
        path = Path(self.trajectory, self.shape)
        return self.dwell * (path.number - path.echo)

    def positions(self, frames: slice = slice(None)) -> Tensor | None:
        """The first slice's places in k-space, `(frames, samples, ndim)` in cycles per voxel, if known."""
        places, length = self.trajectory, self.kspace.shape[-1]
        if self.rows is not None:
            is_known = self.rows.numel() * math.prod(self.shape[1:]) == self.kspace.shape[-3] * length
            return self._grid()[self.rows[frames]].flatten(1, 2) if is_known else None
        if places is None or places.shape[-3:-1] != self.kspace.shape[-3::2]:
            return None
        return places.reshape(-1, *places.shape[-3:])[0, frames]

    def _grid(self) -> Tensor:
        """The places in each Cartesian row."""
        axes = [(torch.arange(size, device=self.kspace.device) - size // 2) / size for size in self.shape]
        return torch.stack(torch.meshgrid(*axes, indexing="ij"), -1).reshape(self.shape[0], -1, len(axes))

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


def radii(scan: Scan, frames: slice = slice(None)) -> Tensor:
    """The length of each of `scan.positions(frames)`, which must be known."""
    places = scan.positions(frames) if scan.rows is None else scan._grid()
    assert places is not None
    lengths = sum(each.square() for each in places.unbind(-1)) ** 0.5
    return lengths if scan.rows is None else lengths[scan.rows[frames]].flatten(1)


def along(scan: Scan, trajectory: Tensor) -> Scan:
    """`scan` with its samples elsewhere, but at their times."""
    times = None if scan.sample_times is None and scan.dwell is None else scan.times()
    return replace(scan, trajectory=wrapped(trajectory), rows=None, sample_times=times, _built=[])


def voxel_of(scan: Scan) -> Tensor:
    """The size of a voxel along each axis, in any unit."""
    ones = torch.ones(len(scan.shape), device=scan.kspace.device)
    return ones if scan.affine is None else scan.affine[:3, : len(ones)].to(ones).norm(dim=0)

"""The middle of k-space as a small scan, which is quick to fit again and again as its trajectory changes."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mrftorch._runtime.tensors import as_floating, complex_type, in_precision_of
from mrftorch.calibrate.receiver import compress_coils
from mrftorch.errors import InputError
from mrftorch.operators import NUFFT, LinearOperator, OffResonance
from mrftorch.operators.paths import wrapped
from mrftorch.recon.linear import least_squares
from mrftorch.scan import Scan

_COILS, _RANK, _FIELD_TOLERANCE = 3, 8, 0.003
# In cycles per coarse voxel. The margin leaves the samples room to move.
_REACH = 0.46


class Fit(NamedTuple):
    """Each coil's `images`, the weighted `operator` that they were fitted by, and what they leave."""

    images: Tensor
    operator: LinearOperator
    residual: Tensor


class Coarse:
    """The samples of one slice that an image of at most `size` voxels along each axis can hold.

    Each coil has images of its own, since coil maps from a faulty scan would hold the fault.

    Attributes:
        kspace: Those samples, as `(coils, frames, 1, samples)`, with a root mean square of 1.
        weights: Their density weights, `(frames, 1, samples)`; 0 for those that only fill up a frame.
    """

    def __init__(self, scan: Scan, basis: Tensor | None, size: int, coils: int = _COILS) -> None:
        points = positions_of(scan)
        self.shape = tuple(min(size, each) for each in scan.shape)
        self._scale = points.new_tensor(scan.shape) / points.new_tensor(self.shape)
        # Over few frames, a large subspace can mimic a fault.
        rank = min(_RANK, 2 + scan.frames // 50)
        self.basis = points.new_ones(scan.frames, 1) if basis is None else basis[:, :rank]
        radius = (points * self._scale * (self._scale > 1)).norm(dim=-1)
        count = max(1, int((radius <= _REACH).sum(1).max()))
        self._index = radius.topk(count, largest=False).indices.sort().values
        weights = replace(scan, b0=None).operator(weighted=True).weights
        inside = self.pick(radius <= _REACH).to(points)
        if weights is not None:
            inside = inside * self.pick(weights.expand(scan.frames, 1, radius.shape[1])[:, 0]).to(points)
        self.weights = inside[:, None]
        kspace = as_floating(scan.kspace).take_along_dim(self._index[:, None], -1)
        kspace = compress_coils(Scan(kspace, self.shape), coils).kspace.to(complex_type(kspace))
        kspace = kspace / kspace.abs().max().clamp(min=1e-30)
        kspace = kspace / kspace.abs().square().mean().sqrt().clamp(min=1e-30)
        self.kspace = kspace.movedim(1, 0)[:, :, None]
        self._places = [
            (torch.arange(few).to(points) - few // 2) * scale
            for few, scale in zip(self.shape, self._scale, strict=True)
        ]
        self._field = None
        if (b0 := scan.b0) is not None:
            for axis, places in enumerate(self._places):
                b0 = b0.index_select(axis, (places.round().long() + b0.shape[axis] // 2).clamp(min=0))
            self._field = b0, self.pick(scan.times().expand(radius.shape))

    def pick(self, values: Tensor) -> Tensor:
        """The chosen samples of `(frames, samples, ...)`."""
        return values[torch.arange(len(values), device=values.device)[:, None], self._index]

    def enlarged(self, images: Tensor, shape: tuple[int, ...]) -> Tensor:
        """Smooth `images`, `(count, *self.shape)`, interpolated to the scan's `shape`."""
        for places, scale, size in zip(self._places, self._scale, shape, strict=True):
            voxels = (torch.arange(size).to(places) - size // 2).clamp(places[0], places[-1])
            images = images.movedim(1, -1) @ (1 - (places[:, None] - voxels).abs() / scale).relu().to(images)
        return images

    def fit(
        self, points: Tensor, factor: Tensor | int, weights: Tensor, steps: int, start: Tensor | None
    ) -> Fit:
        """Least squares, if the samples lay at `points` and are multiplied by `factor`."""
        operator: LinearOperator = NUFFT(wrapped(points * self._scale), self.shape)
        if self._field is not None:
            operator = OffResonance(operator, *self._field, _FIELD_TOLERANCE)
        operator = operator.in_subspace(self.basis).weighted(weights)
        data = self.kspace * (factor * weights.sqrt())
        images = least_squares(operator, operator.adjoint(data), steps, start)
        return Fit(images, operator, data - operator(images))

    def slopes(self, fit: Fit) -> Tensor:
        """The derivative of what `fit` predicts by each coordinate of its samples, along a new first axis."""
        places = torch.meshgrid(*self._places, indexing="ij")
        return fit.operator(torch.stack([-2j * math.pi * each * fit.images for each in places]))


def positions_of(scan: Scan) -> Tensor:
    """The trajectory, in the precision of the data."""
    if scan.sampling is not None or (points := scan.positions()) is None:
        raise InputError(
            "correct.motion and correct.delay change the trajectory, so they cannot work with an operator of "
            "your own. Leave them out."
        )
    return in_precision_of(points, as_floating(scan.kspace))


def slices_of(scan: Scan) -> list[Scan]:
    """Each slice with what `Coarse` needs of it."""
    if scan.kspace.ndim == 3:
        return [scan]

    def of(number: int) -> dict[str, Any]:
        axes = {"trajectory": 3, "weights": 3, "b0": len(scan.shape)}
        parts = {name: part for name in axes if (part := getattr(scan, name)) is not None}
        return {name: part[number] for name, part in parts.items() if part.ndim > axes[name]}

    return [replace(scan, kspace=each, coil_maps=None, **of(n)) for n, each in enumerate(scan.kspace)]


def strongest_slice(scan: Scan) -> Scan:
    return max(slices_of(scan), key=lambda each: float(each.kspace[..., ::16].abs().sum()))

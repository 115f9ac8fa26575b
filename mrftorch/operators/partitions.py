"""A 3-D trajectory that is Cartesian along one axis, such as a stack of spirals, as 2-D problems.

An FFT along that axis turns a volume into partitions, and each point measures only one of them.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from mrftorch._runtime.large import new_empty, pieces
from mrftorch._runtime.tensors import has_values
from mrftorch.operators.gridding import to_grid, to_points
from mrftorch.operators.toeplitz import convolve_planes

Members = Tensor | slice


@dataclass(frozen=True)
class Partitions:
    """Which partition each point measures. With no `axis` there is one, the whole image.

    Attributes:
        shape: of a partition.
        axis: the Cartesian axis of the volume.
        order: the points' numbers, sorted by partition.
        sizes: how many points each partition has, in the order of the FFT.
        deviation: the farthest that a point lies from its partition, in cycles per voxel.
    """

    shape: tuple[int, ...]
    axis: int | None = None
    order: Tensor | None = None
    sizes: tuple[int, ...] = ()
    deviation: float = 0.0

    @classmethod
    def of(cls, points: Tensor, shape: tuple[int, ...]) -> "Partitions":
        """Look for a Cartesian axis in `points`, `(samples, ndim)`."""
        for axis in (2, 1, 0) if len(shape) == 3 and has_values(points) else ():
            cells = points[:, axis].double() * shape[axis]
            nearest = cells.round()
            deviation = float(cells.sub_(nearest).abs_().max()) / shape[axis]
            if deviation <= torch.finfo(torch.float32).eps:
                partition = (nearest.int() % shape[axis]).cpu()
                sizes = tuple(torch.bincount(partition, minlength=shape[axis]).tolist())
                return cls(
                    shape[:axis] + shape[axis + 1 :], axis, partition.argsort(stable=True), sizes, deviation
                )
        return cls(shape)

    @property
    def count(self) -> int:
        return max(1, len(self.sizes))

    def members(self) -> Sequence[Members]:
        """The points of each partition, as indices."""
        return [slice(None)] if self.order is None else self.order.split(list(self.sizes))

    def within(self, points: Tensor, members: Members) -> Tensor:
        """The coordinates of these members in their partition."""
        if self.axis is None:
            return points
        chosen = points[members]
        return torch.cat([chosen[:, : self.axis], chosen[:, self.axis + 1 :]], 1)

    def in_order(self, parts: Sequence[Tensor]) -> Tensor:
        """Values of each partition's members along the last axis, joined in the order of the points."""
        if self.order is None:
            return parts[0]
        joined = torch.cat(list(parts), -1)
        return torch.empty_like(joined).index_copy_(-1, self.order.to(joined.device), joined)

    def to_points(self, images: Tensor, points: Tensor) -> Tensor:
        """`gridding.to_points` for one set of points: `(batch, *volume)` to `(batch, samples)`."""
        if self.axis is None:
            return to_points(images[None], points[None])[0]
        planes = _to_planes(images.movedim(1 + self.axis, -1), self.count, centred=True)
        parts = zip(planes, self.members(), strict=True)
        return self.in_order(
            [to_points(part[None], self.within(points, some)[None])[0] for part, some in parts]
        )

    def to_grid(self, values: Tensor, points: Tensor) -> Tensor:
        """The adjoint of `to_points`."""
        parts = [
            to_grid(values[None, :, some], self.within(points, some)[None], [*self.shape])[0]
            for some in self.members()
        ]
        if self.axis is None:
            return parts[0]
        return _from_planes(torch.stack(parts), self.count, centred=True).movedim(-1, 1 + self.axis)

    def convolve(self, kernels: Sequence[Tensor], images: Tensor) -> Tensor:
        """Apply each partition's Toeplitz kernel to `images`, `(batch, rank, *volume)`."""
        if images.ndim == 4:
            return convolve_planes(kernels, new_empty(images, images.shape).copy_(images)[None])[0]
        # Without a Cartesian axis, the one kernel has a plane for each frequency of the doubled last axis.
        axis, by_plane = (-1, kernels[0]) if self.axis is None else (self.axis - 3, kernels)
        planes = _to_planes(images.flatten(0, 1).movedim(axis, -1), len(by_plane), centred=False)
        planes = convolve_planes(by_plane, planes.unflatten(1, images.shape[:2])).flatten(1, 2)
        volumes = _from_planes(planes, images.shape[axis], centred=False)
        return volumes.movedim(-1, axis).unflatten(0, images.shape[:2])


def _to_planes(volumes: Tensor, count: int, centred: bool) -> Tensor:
    """An FFT of length `count` along the depth of `(batch, rows, columns, depth)`, which it puts first."""
    lines = volumes.flatten(0, 2)
    planes = new_empty(lines, (count, len(lines)))
    for some in pieces(len(lines), planes[:, 0]):
        planes[:, some] = torch.fft.fft(
            torch.fft.ifftshift(lines[some], 1) if centred else lines[some], count
        ).T
    return planes.unflatten(1, volumes.shape[:3])


def _from_planes(planes: Tensor, depth: int, centred: bool) -> Tensor:
    """The adjoint of `_to_planes`."""
    lines = planes.flatten(1).T
    volumes = new_empty(lines, (len(lines), depth))
    for some in pieces(len(lines), lines[0]):
        result = torch.fft.ifft(lines[some].contiguous(), norm="forward")[:, :depth]
        volumes[some] = torch.fft.fftshift(result, 1) if centred else result
    return volumes.unflatten(0, planes.shape[1:])

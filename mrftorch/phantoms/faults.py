"""What goes wrong in a real scan, for a simulated one."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from mrftorch.errors import InputError
from mrftorch.operators.paths import Path
from mrftorch.operators.poses import seen_by_object
from mrftorch.scan import Scan, along, voxel_of


def field_map(shape: tuple[int, ...], peak: float) -> Tensor:
    """A poor shim, and a patch as above the sinuses that reaches `peak` hertz."""
    first, second, *_ = torch.meshgrid(*(torch.linspace(-1, 1, size) for size in shape), indexing="ij")
    patch = torch.exp(-((first + 0.45) ** 2 + second**2) / 0.18)
    values = patch + 0.3 * second - 0.35 * first.clamp(min=0) ** 2
    return peak * values / values.abs().max()


def course(pose: Sequence[float], start: float | None, frames: int) -> Tensor:
    """Each frame's pose, if the object jumps after the share `start` of them, or else drifts throughout."""
    done = torch.arange(frames)[:, None] / frames
    return torch.tensor(pose) * (done if start is None else done >= start)


def as_played(scan: Scan, delay: Sequence[float] | None, poses: Tensor | None) -> tuple[Scan, Tensor | None]:
    """The sampling that the object sees, and the phase that its shift adds. The coils move with it."""
    if delay is None and poses is None:
        return scan, None
    if scan.sampling is not None or (delay is not None and scan.rows is not None):
        raise InputError("data.delay needs a spiral or radial sampling, and data.motion a built-in one.")
    dims, phase = len(scan.shape), None
    if delay is not None and len(delay) != dims:
        raise InputError(f"data.delay is {delay}; give samples for each of {dims} axes.")
    if poses is not None and poses.shape[1] != 3 * dims - 3:
        raise InputError(f"data.motion has {poses.shape[1]} numbers; give {3 * dims - 3} for {dims} axes.")
    points = replace(scan, kspace=scan.kspace.new_empty(scan.frames, 1, scan.operator().samples)).positions()
    assert points is not None
    if delay is not None:
        points = Path(points, scan.shape).delayed(torch.tensor(delay))
    if poses is not None:
        points, phase = seen_by_object(points, poses, voxel_of(scan))
    return along(scan, points), None if phase is None else phase.conj()


def add_spikes(kspace: Tensor, count: int, seed: int) -> None:
    """In place, each in all coils and about as large as the largest sample."""
    draw, peak = torch.Generator().manual_seed(seed), kspace.abs().max() if count else 0
    for _ in range(count):
        frame, sample = (int(torch.randint(size, (), generator=draw)) for size in kspace.shape[::2])
        kspace[frame, :, sample] += (
            peak * torch.randn(kspace.shape[1], dtype=kspace.dtype, generator=draw).sgn()
        )

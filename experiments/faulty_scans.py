"""Scans with faults, by a direct Fourier sum that shares no code with the corrections.

Each voxel is a point with its own field. It moves through coils that stand still, and the gradients that are
played are the stated ones, late.
"""

import math
import os
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from scipy.spatial.transform import Rotation
from torch import Tensor

import mrftorch as mrf
from mrftorch import phantoms
from mrftorch.dictionary.dictionary import Model


@dataclass(frozen=True)
class Faults:
    """`b0` in hertz; `motion` `(frames, 3 or 6)`, voxels and then degrees; `delay` in samples.

    `spikes` are their sizes, as shares of the largest sample.
    """

    b0: Tensor | None = None
    motion: Tensor | None = None
    delay: tuple[float, ...] | None = None
    spikes: list[float] = field(default_factory=list)


def anatomy(number: int, size: int) -> phantoms.Phantom:
    """In vivo maps if MRFTORCH_REFERENCE_DATA is set, or else a drawn head."""
    if not (folder := os.environ.get("MRFTORCH_REFERENCE_DATA")):
        return phantoms.brain((size, size), seed=number, phase=1.0)
    picked = np.linspace(0, 229, size).round().astype(int)
    with np.load(Path(folder, "in-vivo-maps", f"volume_{number:02}.npz")) as stored:
        t1, t2, density, phase, mask = (
            torch.from_numpy(stored[name][5][picked][:, picked]).float()
            for name in ("t1", "t2", "pd", "phase", "mask")
        )
    return phantoms.from_maps({"t1": t1, "t2": t2, "pd": torch.polar(density, phase)}, mask=mask != 0)


def measure(
    head: phantoms.Phantom,
    model: Model,
    readouts: Tensor,
    times: Tensor,
    faults: Faults,
    *,
    coils: int = 4,
    snr_db: float = 35,
    seed: int = 0,
) -> mrf.Scan:
    """`readouts` are `(frames, readouts, samples, ndim)`, and `times` those of a readout's samples."""
    shape, filled, frames = tuple(head.mask.shape), head.maps["pd"] != 0, len(readouts)
    signals = model(t1=head.maps["t1"][filled], t2=head.maps["t2"][filled]) * head.maps["pd"][filled, None]
    voxels, times = (filled.nonzero() - torch.tensor(shape) // 2).float(), times.repeat(readouts.shape[1])
    b0 = torch.zeros(len(voxels)) if faults.b0 is None else faults.b0[filled]
    played = (readouts if faults.delay is None else _late(readouts, faults.delay)).flatten(1, 2).float()
    poses = torch.zeros(frames, 3 * len(shape) - 3) if faults.motion is None else faults.motion
    kspace = torch.empty(frames, coils, played.shape[1], dtype=torch.complex64)
    alike = torch.cat([played[:, :: played.shape[1] // 7].flatten(1), poses], 1).unique(
        dim=0, return_inverse=True
    )[1]
    for group in alike.unique():
        some = (alike == group).nonzero()[:, 0]
        places = _moved(voxels, poses[some[0]])
        sources = signals[:, some, None] * _coils(places / torch.tensor(shape), coils)[:, None]
        parts = torch.view_as_real(sources.to(torch.complex64)).flatten(1)
        where = 2 * math.pi * torch.cat([places, b0[:, None]], 1).T
        sums = []
        for when in torch.cat([played[some[0]], times[:, None].float()], 1).split(32):
            phase = when @ where
            even, odd = (
                torch.view_as_complex((wave @ parts).unflatten(1, (-1, 2)))
                for wave in (phase.cos(), phase.sin_())
            )
            sums.append(even - 1j * odd)
        kspace[some] = torch.cat(sums).T.unflatten(0, (len(some), coils)) / math.sqrt(math.prod(shape))
    draw, peak = torch.Generator().manual_seed(seed), kspace.abs().max()
    noise = kspace.abs().square().mean().sqrt() * 10 ** (-snr_db / 20)
    kspace += noise * torch.randn(kspace.shape, dtype=kspace.dtype, generator=draw)
    for size in faults.spikes:
        frame, sample = (int(torch.randint(count, (), generator=draw)) for count in kspace.shape[::2])
        kspace[frame, :, sample] += size * peak * torch.randn(coils, dtype=kspace.dtype, generator=draw)
    return mrf.Scan(kspace, shape, readouts.flatten(1, 2).float(), sample_times=times, b0=faults.b0)


def _late(readouts: Tensor, delay: tuple[float, ...]) -> Tensor:
    """No gradient plays before a readout that starts on the axis of k-space."""
    samples = np.arange(readouts.shape[2])
    earliest = -np.inf if readouts[0, 0, 0, :2].any() else 0
    axes = [
        CubicSpline(samples, path.numpy(), axis=2)((samples - lag).clip(min=earliest))
        for path, lag in zip(readouts.unbind(-1), delay, strict=True)
    ]
    return torch.from_numpy(np.stack(axes, -1))


def _moved(voxels: Tensor, pose: Tensor) -> Tensor:
    dims = voxels.shape[1]
    turn = Rotation.from_rotvec([0, 0, *pose[dims:].tolist()][-3:], degrees=True).as_matrix()[:dims, :dims]
    return voxels @ torch.from_numpy(turn).float().T + pose[:dims]


def _coils(places: Tensor, count: int) -> Tensor:
    """A ring of loops at `places`, in fields of view: `(voxels, count)`."""
    offset = torch.complex(*places.T[:2])[:, None] - 0.75 * torch.exp(
        2j * math.pi * torch.arange(count) / count
    )
    maps = offset.sgn() * (0.1 + offset.abs().square()) ** -1.5
    return maps / maps.norm(dim=1, keepdim=True)

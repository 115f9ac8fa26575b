"""Rigid motion from frame to frame, fitted to the scan itself."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from mrftorch._runtime.tensors import as_floating
from mrftorch.calibrate.coarse import Coarse, Fit, positions_of, slices_of
from mrftorch.calibrate.course import next_poses
from mrftorch.errors import InputError
from mrftorch.operators.poses import generators, rotations, seen_by_object
from mrftorch.scan import Scan, along, voxel_of

# Sizes of the images, each with its most rounds. The smallest finds large movements, the last exact ones.
LEVELS = {2: ((14, 8), (32, 4), (72, 4)), 3: ((12, 8), (24, 8))}
FEWEST_FRAMES, _STEPS, _PRINCIPAL = 32, 16, 3
# In voxels, at a quarter of the field of view from its centre.
_SETTLED, _STILL, _NEAR = 0.003, 0.03, 0.1
# A frame is weighted down once it leaves this many times the usual energy.
_TOLERATED = 4.0


@torch.no_grad()
def correct_motion(scan: Scan, basis: Tensor | None = None) -> Scan:
    """Find each frame's pose, and give the scan that the object at rest in its first pose would have made.

    Slices move in their plane, each by itself. The result has the poses as `motion`, and lower `weights` for
    frames that still do not fit. Coil maps and the field map are taken to move with the object.

    Args:
        scan: Its frames together must sample k-space several times over.
        basis: The dictionary's subspace, `(frames, rank)`. Without it, the contrast is taken as steady.

    >>> rows, image = torch.arange(16).expand(40, 16), torch.zeros(40, 16, 16)
    >>> image[:25, 4:9, 6:12] = image[25:, 5:10, 6:12] = 1
    >>> scan = Scan(Scan(torch.empty(40, 1, 256), (16, 16), rows=rows).operator()(image), (16, 16), rows=rows)
    >>> correct_motion(scan).motion[-1].round().abs()
    tensor([1., 0., 0.])
    """
    points = positions_of(scan)
    if scan.frames < FEWEST_FRAMES or len(scan.shape) == 1:
        raise InputError(f"correct.motion needs {FEWEST_FRAMES} frames or more; this scan has {scan.frames}.")
    fitted = [fitted_poses(each, basis, LEVELS[len(scan.shape)]) for each in slices_of(scan)]
    poses, trust = (
        torch.stack(each).reshape(*scan.kspace.shape[:-2], -1) for each in zip(*fitted, strict=True)
    )
    if (trust < 1).any():
        scan = replace(scan, weights=trust[..., None] * (1 if scan.weights is None else scan.weights))
    if (poses * _reach(scan)).abs().max() < _STILL:
        return replace(scan, motion=poses)
    moved, phase = seen_by_object(points, poses, voxel_of(scan))
    return replace(along(scan, moved), kspace=as_floating(scan.kspace) * phase, motion=poses)


def fitted_poses(
    scan: Scan, basis: Tensor | None, levels: Sequence[tuple[int, int]]
) -> tuple[Tensor, Tensor]:
    """Poses and weights of one slice's frames: fit images to all frames, then each frame to them, in turn."""
    reach, everywhere = _reach(scan), positions_of(scan)
    voxel = voxel_of(scan).to(everywhere)
    poses, trust = everywhere.new_zeros(scan.frames, len(reach)), everywhere.new_ones(scan.frames)
    for size, rounds in levels:
        coarse, images = Coarse(scan, basis, size), None
        points = coarse.pick(everywhere)
        for _ in range(rounds):
            moved, phase = seen_by_object(points, poses, voxel)
            fit = coarse.fit(moved, phase, coarse.weights * trust[:, None, None], _STEPS, images)
            signals, strongest = _strongest(fit.images, coarse.basis)
            effects = _effects(coarse, fit._replace(images=strongest), points, moved, voxel) / reach[:, None]
            residual = fit.residual.movedim(1, 0).flatten(1)
            before, images = poses, fit.images
            poses = next_poses(poses * reach, effects, residual, signals, coarse.basis) / reach
            step = ((poses - before) * reach).std(0).max()
            doubts, trust = trust, _trust(coarse, fit, trust) if step < _NEAR else trust
            if step < _SETTLED * max(scan.shape) / size and (trust - doubts).abs().max() < 0.3:
                break
        poses = _from_first(poses, voxel)
    return poses, trust


def _reach(scan: Scan) -> Tensor:
    """How many voxels one unit of each parameter moves the object."""
    dims = len(scan.shape)
    lever = math.radians(max(scan.shape) / 4)
    return as_floating(scan.kspace).real.new_tensor([1.0] * dims + [lever] * (2 * dims - 3))


def _strongest(images: Tensor, basis: Tensor) -> tuple[Tensor, Tensor]:
    """The series' principal signals and images, which hold nearly all of a movement's effect."""
    flat = images.movedim(1, 0).flatten(1)
    mix = torch.linalg.eigh(flat @ flat.mH).eigenvectors[:, -_PRINCIPAL:]
    return basis.to(mix) @ mix, torch.einsum("rs,cr...->cs...", mix.conj(), images)


def _effects(coarse: Coarse, fit: Fit, points: Tensor, moved: Tensor, voxel: Tensor) -> Tensor:
    """The derivative of each image's samples by each pose: `(frames, rank, parameters, samples)`."""
    steady = fit.operator.in_subspace(points.new_ones(len(points), 1))
    apart = fit._replace(images=fit.images[:, :, None], operator=steady)
    values, slopes = steady(apart.images), coarse.slopes(apart)
    speeds = moved @ (generators(len(voxel)).to(voxel) * voxel / voxel[:, None] * math.radians(1))[:, None]
    shifts = [values * (-2j * math.pi * each[:, None]) for each in points.unbind(-1)]
    turns = [(slopes * speed.movedim(-1, 0)[:, None, None, :, None]).sum(0) for speed in speeds]
    return torch.stack([each.permute(2, 1, 0, 3, 4) for each in shifts + turns], 2).flatten(3)


def _trust(coarse: Coarse, fit: Fit, before: Tensor) -> Tensor:
    """Weights from what each frame leaves, beside what noise or a frame of its brightness usually does."""
    left = fit.residual.abs().square().sum((0, 2, 3)) / before
    signal = (coarse.kspace.abs().square() * coarse.weights).sum((0, 2, 3)).clamp(min=1e-30)
    usual = torch.maximum(left.median(), signal * (left / signal).median().clamp(min=1e-4))
    return (_TOLERATED * usual / left.clamp(min=1e-30)).square().clamp(0.01, 1)


def _from_first(poses: Tensor, voxel: Tensor) -> Tensor:
    """The same motion, of the object as it lay at the start."""
    from scipy.spatial.transform import Rotation

    # The first frames alone tell little, since the subspace can fit almost anything there.
    dims, early, drift = len(voxel), poses[: len(poses) // 8], poses.diff(dim=0).median(0).values
    first = (early - torch.arange(len(early)).to(poses)[:, None] * drift).median(0, keepdim=True).values
    turns = rotations(poses) @ rotations(first).mT
    shifts = poses[:, :dims] - turns @ (first[0, :dims] * voxel) / voxel
    if dims == 2:
        return torch.cat([shifts, poses[:, 2:] - first[:, 2:]], 1)
    angles = Rotation.from_matrix(turns.numpy(force=True)).as_rotvec(degrees=True)
    return torch.cat([shifts, torch.from_numpy(angles).to(poses)], 1)

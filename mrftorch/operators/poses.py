"""Rigid motion, as it shows in k-space."""

import math

import torch
from torch import Tensor


def rotations(poses: Tensor) -> Tensor:
    """The matrices of `poses`, `(..., frames, 3 or 6)`: a shift along each axis, then degrees.

    In 2-D the angle turns axis 0 towards axis 1. In 3-D the three are a rotation vector.
    """
    dims = 2 if poses.shape[-1] == 3 else 3
    return torch.linalg.matrix_exp(
        torch.tensordot(poses[..., dims:].deg2rad(), generators(dims).to(poses), 1)
    )


def generators(dims: int) -> Tensor:
    """The derivative of a rotation by each of its angles, `(angles, dims, dims)`."""
    crossed = torch.linalg.cross(torch.eye(3)[:, None], torch.eye(3)[None]).mT
    return crossed if dims == 3 else crossed[2:, :2, :2]


def seen_by_object(points: Tensor, poses: Tensor, voxel: Tensor) -> tuple[Tensor, Tensor]:
    """The `points` in the frame of an object that turns and then shifts, and the phase that undoes the shift.

    Shifts are in voxels, whose size along each axis is `voxel`.
    """
    poses, voxel = poses.to(points), voxel.to(points)
    phase = 2 * math.pi * (points @ poses[..., : len(voxel), None]).mT
    return points @ (rotations(poses) * voxel / voxel[:, None]), torch.complex(phase.cos(), phase.sin())

"""One Gauss–Newton step on the poses of all frames, along a course that is smooth but for sudden movements.

Images in a subspace can mimic most of a slow movement, by taking on their own slopes. A step that held them
fixed would be ten times too short, so it may add those slopes to them as well.
"""

import numpy as np
import torch
from torch import Tensor

# How many frames' worth of data it takes to bend the course, and the change in voxels that breaks it.
_STIFFNESS, _JITTER = 3000.0, 0.002
_REWEIGHTINGS = 6


def next_poses(poses: Tensor, effects: Tensor, residual: Tensor, signals: Tensor, basis: Tensor) -> Tensor:
    """Better `poses`, `(frames, parameters)` in voxels.

    Args:
        effects: `(frames, images, parameters, samples)`: how the samples of a few images follow them.
        residual: `(frames, samples)`.
        signals: `(frames, images)`, each image's part in the series.
        basis: The whole subspace, `(frames, rank)`.
    """
    from scipy import sparse
    from scipy.sparse.linalg import splu

    frames, count = poses.shape
    blocks, pulls, across, among, own = _normal_equations(effects, residual, signals, basis)
    usual = max(np.median(np.trace(blocks, axis1=1, axis2=2)) / count, 1e-30)
    data = sparse.bsr_array((blocks / usual + 1e-4 * np.eye(count), np.arange(frames), np.arange(frames + 1)))
    pulls, across, among, own = pulls / usual, across / usual, among / usual, own / usual
    among += 1e-5 * np.trace(among) / len(among) * np.eye(len(among))
    difference = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(frames - 1, frames))
    now = poses.double().numpy(force=True)
    stiffness, drift = np.full(frames - 1, 0.3), np.zeros(count)
    for _ in range(_REWEIGHTINGS):
        bending = sparse.kron(difference.T @ sparse.diags_array(stiffness) @ difference, np.eye(count))
        strain = difference.T @ (stiffness[:, None] * (difference @ now - drift))
        solved = splu((data + bending).tocsc()).solve(np.column_stack([pulls - strain.ravel(), across]))
        alone, response = solved[:, 0], solved[:, 1:]
        mimicry = np.linalg.solve(among - across.T @ response, own - across.T @ alone)
        course = now + (alone - response @ mimicry).reshape(frames, count)
        drift = np.median(difference @ course, axis=0)
        stiffness = _STIFFNESS / (1 + np.linalg.norm(difference @ course - drift, axis=1) / _JITTER) ** 1.5
    return torch.from_numpy(course).to(poses)


def _normal_equations(effects: Tensor, residual: Tensor, signals: Tensor, basis: Tensor) -> list[np.ndarray]:
    """Each frame's matrix and the right side for the poses; their coupling to the images; the images'."""
    shape, flat = effects.shape[1:3], effects.flatten(1, 2)
    gram = (flat.conj() @ flat.mT).to(torch.complex128).unflatten(2, shape).unflatten(1, shape)
    pull = (flat.conj() @ residual[..., None]).to(torch.complex128).view(-1, *shape)
    signals, basis = signals.to(gram), basis.to(gram)
    mimic = torch.cat([basis, 1j * basis], 1) if basis.imag.any() else basis
    half = torch.einsum("fr,frjqk->fjqk", signals.conj(), gram)
    size = mimic.shape[1] * shape.numel()
    parts = [
        torch.einsum("fjqk,fq->fjk", half, signals),
        torch.einsum("fr,frj->fj", signals.conj(), pull).flatten(),
        torch.einsum("fjqk,fs->fjsqk", half, mimic).reshape(-1, size),
        torch.einsum("fts,frjqk->trjsqk", mimic.conj()[:, :, None] * mimic[:, None], gram).reshape(
            size, size
        ),
        torch.einsum("fs,frj->srj", mimic.conj(), pull).flatten(),
    ]
    return [each.real.numpy(force=True) for each in parts]

"""Gradients that come late, so that each sample lies a little further back along the trajectory."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np
import torch
from torch import Tensor

from mrftorch.calibrate.coarse import Coarse, positions_of, strongest_slice
from mrftorch.errors import InputError
from mrftorch.operators.paths import Path
from mrftorch.recon.linear import least_squares
from mrftorch.scan import Scan, along

# Of the images for the fit, and for the search before it.
_SIZES = {2: (32, 12), 3: (20, 10)}
_ROUNDS, _STEPS = 12, 20
# In samples.
_EARLIEST, _LATEST, _SPACING, _NUDGE, _SETTLED = -3.0, 4.0, 0.5, 0.05, 0.004


@torch.no_grad()
def correct_delay(scan: Scan, basis: Tensor | None = None, delay: Sequence[float] | None = None) -> Scan:
    """Move the trajectory to where it was, if the gradient of each axis came `delay` samples late.

    Args:
        scan: Its samples must be in the order in which they were taken, evenly spaced in time.
        basis: The dictionary's subspace, `(frames, rank)`.
        delay: One for each axis. By default, those with which the readouts agree best where they overlap, as
            spirals and spokes do. The result has them as its `delay`.

    >>> spoke = torch.linspace(-0.4, 0.4, 9)[None, :, None] * torch.tensor([1.0, 0.0])
    >>> correct_delay(Scan(torch.ones(1, 1, 9), (8, 8), spoke), delay=[0.5, 0]).trajectory[0, 4]
    tensor([-0.0500,  0.0000])
    """
    points = positions_of(scan)
    if scan.rows is not None or scan.motion is not None:
        cause = (
            "Cartesian rows only shift the image's phase" if scan.motion is None else "it comes before motion"
        )
        raise InputError(f"correct.delay cannot be used here: {cause}.")
    if delay is not None and len(delay) != len(scan.shape):
        raise InputError(
            f"correct.delay is {delay}; give true, or samples for each of {len(scan.shape)} axes."
        )
    path = Path(points, scan.shape)
    found = _estimate(scan, path, basis) if delay is None else points.new_tensor(delay)
    return replace(along(scan, path.delayed(found)), delay=found)


def _estimate(scan: Scan, path: Path, basis: Tensor | None) -> Tensor:
    """Gauss–Newton steps on what the best images leave of the strongest slice."""
    scan = strongest_slice(scan)
    size, smaller = _SIZES[len(scan.shape)]
    delay, coarse, images = rough_delay(Coarse(scan, basis, smaller), path), Coarse(scan, basis, size), None
    samples = coarse.pick(path.number)
    for _ in range(_ROUNDS):
        fit = coarse.fit(path.delayed(delay, samples), delay.new_ones(()), coarse.weights, _STEPS, images)
        images, operator, residual = fit
        speed = (path.delayed(delay + _NUDGE, samples) - path.delayed(delay - _NUDGE, samples)) / (2 * _NUDGE)
        effects = coarse.slopes(fit) * speed.movedim(-1, 0)[:, None, :, None]
        # Only that part of a delay's effect tells of it, which other images could not mimic.
        effects = (effects - operator(least_squares(operator, operator.adjoint(effects), _STEPS))).flatten(1)
        matrix = (effects.conj() @ effects.T).real
        step = torch.linalg.pinv(matrix, rtol=1e-4) @ (effects.conj() @ residual.flatten()).real
        delay = delay + step.clamp(-_SPACING, _SPACING)
        if step.abs().max() < _SETTLED:
            break
    return delay


def rough_delay(coarse: Coarse, path: Path) -> Tensor:
    """A spiral's misfit has several minima. So try both axes of the plane together, then each alone."""
    samples, axes = coarse.pick(path.number), torch.eye(len(coarse.shape)).to(path.trajectory)

    @cache
    def misfit(delay: tuple[float, ...]) -> float:
        points = path.delayed(axes.new_tensor(delay), samples)
        # Where the data cannot tell, the least delay wins.
        left = coarse.fit(points, axes.new_ones(()), coarse.weights, _STEPS, None).residual
        return float(left.norm()) * (1 + 0.003 * math.hypot(*delay))

    best = axes.new_zeros(len(axes))
    for chosen in (axes[0] + axes[1], *axes):
        tried = [
            best * (1 - chosen) + each * chosen for each in np.arange(_EARLIEST, _LATEST + 0.1, _SPACING)
        ]
        best = min([best, *tried], key=lambda delay: misfit(tuple(delay.tolist())))
    return best

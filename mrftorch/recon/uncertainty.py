"""Error bars that count aliasing and the prior, from simulated repeats of the scan."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from mrftorch.dictionary.dictionary import Dictionary
from mrftorch.operators.base import LinearOperator
from mrftorch.recon.bound import Uncertainty, cramer_rao
from mrftorch.recon.ipg import IPG
from mrftorch.recon.projection import ConeProjection
from mrftorch.recon.refine import GaussNewton
from mrftorch.recon.result import Reconstruction

_COUNTED_REPEATS, _FIT_STEPS = 2, 4
# A solver loses less of its own smooth result than it did of the object, so more than that is put back.
# See experiments/error_bars.py.
_RESTORED = 2.15


@torch.no_grad()
def uncertainty(
    estimate: Reconstruction,
    dictionary: Dictionary,
    data: Tensor,
    operator: LinearOperator | None = None,
    *,
    noise: float | None = None,
    solver: Callable[[Tensor], Reconstruction] | None = None,
) -> Uncertainty:
    """How far each voxel of `estimate` may be from the truth.

    For images this is `cramer_rao`. For k-space the scan is simulated three times from the estimate, with new
    noise, and solved again. What each repeat loses of its object is put back into the next one's, which so
    regains the detail that the prior and the sampling took. The last two repeats' errors are averaged over
    neighbouring voxels. They hold noise, aliasing, smoothing and the grid, but no error of the model or the
    coil maps.

    Args:
        estimate: A result for `data`.
        dictionary: The one that it was matched to. It must have its model.
        data: The image series that was matched; with `operator`, the k-space that was reconstructed.
        operator: The sampling and the coil maps, without weights.
        noise: The standard deviation of a sample's real part; by default estimated, as in `cramer_rao`.
        solver: What made `estimate` from `data`. Without it, the default `IPG` stands in, and no deviation
            is less than the bound.

    >>> import mrftorch as mrf
    >>> model = mrf.FISP(mrf.Schedule(torch.linspace(0.1, 1.2, 60), tr=0.012, inversion_time=0.02))
    >>> grid = mrf.parameter_grid(t1=torch.logspace(-0.5, 0.7, 20), t2=torch.logspace(-1.5, 0.3, 20))
    >>> atoms, operator = mrf.Dictionary.simulate(model, rank=5, **grid), mrf.EPI.random((16, 16), 60, 2)
    >>> kspace = mrf.phantoms.simulate_scan(mrf.phantoms.brain((16, 16)), model, operator, snr_db=30)
    >>> solver = partial(IPG(ConeProjection(atoms)), operator=operator)
    >>> uncertainty(solver(kspace), atoms, kspace, operator, solver=solver).std["t1"].shape
    torch.Size([16, 16])
    """
    bound = cramer_rao(estimate, dictionary, data, operator, noise=noise)
    if operator is None:
        return bound
    # Errors are pooled in units of the bound, in which neighbours of unlike tissue are alike.
    units = cramer_rao(estimate, dictionary, data, operator, noise=1).std
    refit = GaussNewton(dictionary, iterations=_FIT_STEPS)
    least = bound.noise if solver is None else 0
    if solver is None:
        density = "complex" if estimate.maps["pd"].is_complex() else "real"
        project = ConeProjection(dictionary, density=density, hold=estimate.held)
        held = None if estimate.held is None else estimate.maps[estimate.held]
        solver = partial(IPG(project, refine=refit), operator=operator, held=held)
    sampling = operator if estimate.basis is None else operator.in_subspace(estimate.basis)
    draw, truth = torch.Generator().manual_seed(0), refit(estimate)
    squares: dict[str, list[Tensor]] = {name: [] for name in units}
    for number in range(1 + _COUNTED_REPEATS):
        kspace = sampling(truth.coefficients)
        fresh = torch.randn(kspace.shape, dtype=kspace.dtype, generator=draw).to(kspace.device)
        repeat = solver(kspace.add_(fresh, alpha=bound.noise * math.sqrt(2)))
        for name, unit in units.items():
            error = _value(repeat, name) - _value(truth, name)
            squares[name].append(torch.where(unit > 0, error / unit, 0).square())
        if number < _COUNTED_REPEATS:
            lost = truth.coefficients - repeat.coefficients
            truth = refit(replace(estimate, unprojected=estimate.coefficients + _RESTORED * lost))
    std = {}
    for name, unit in units.items():
        variance = _local_mean(torch.stack(squares[name][1:]).mean(0), unit > 0, estimate.frame_axis)
        std[name] = unit * variance.sqrt().clamp(min=least)
    return bound._replace(std=std)


def _value(estimate: Reconstruction, name: str) -> Tensor:
    return estimate.maps[name].abs() if name == "pd" else estimate.maps[name]


def _local_mean(values: Tensor, counted: Tensor, first_axis: int) -> Tensor:
    """Over the `counted` voxels, three along each axis."""
    both = torch.stack([values, counted.to(values)])
    for axis in range(first_axis + 1, both.ndim):
        both = both + both.roll(1, axis) + both.roll(-1, axis)
    return both[0] / both[1].clamp(min=1)

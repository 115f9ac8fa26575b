"""The Cramér–Rao bound, the level of the noise, and the residual of the fit."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mrftorch._runtime.tensors import as_floating, require_finite
from mrftorch.dictionary.dictionary import Dictionary
from mrftorch.errors import InputError
from mrftorch.operators.base import LinearOperator
from mrftorch.recon.local_fit import LocalFit, as_rows, energy, inner
from mrftorch.recon.manifold import Chart, Manifold
from mrftorch.recon.refine import check_origin, is_occupied
from mrftorch.recon.result import Reconstruction

_VALUES_AT_ONCE = 2**19


class Uncertainty(NamedTuple):
    """Maps `(*batch, *spatial)` that are 0 in empty voxels, and the noise level behind them.

    Attributes:
        std: The standard deviation of each fitted parameter and of the magnitude of "pd", in its map's unit.
        residual: ‖signal − fit‖ / ‖signal‖. For k-space, the signal is what the solver last projected.
        noise: Standard deviation of the real part of one sample of the data, and of its imaginary part.
    """

    std: dict[str, Tensor]
    residual: Tensor
    noise: float


@torch.no_grad()
def cramer_rao(
    estimate: Reconstruction,
    dictionary: Dictionary,
    data: Tensor,
    operator: LinearOperator | None = None,
    *,
    noise: float | None = None,
) -> Uncertainty:
    """The least deviations that white noise allows an unbiased estimate. They are no error bars for k-space.

    The bound takes every other voxel as known. So it counts the samples that undersampling drops, but not the
    aliasing; nor does it know of priors, bounds, the grid's spacing or errors of the model. It takes the
    noise as Gaussian and equal in all coils, so whiten them first; magnitude images qualify only at high SNR.

    Args:
        estimate: A result for `data`.
        dictionary: The one that it was matched to. It must have its model.
        data: The image series that was matched; with `operator`, the k-space that was reconstructed.
        operator: The sampling and the coil maps, without weights.
        noise: The standard deviation of a sample's real part. By default it is estimated from what the fit
            leaves of `data`, so errors of the model, and a solver that has not converged, count as noise.

    Returns:
        `std`, each map's standard deviation in its unit; `residual`, the fraction of each voxel's signal that
            the fit leaves; and `noise`. Maps are `(*batch, *spatial)`.

    >>> import mrftorch as mrf
    >>> model = mrf.FISP(mrf.Schedule(torch.linspace(0.1, 1.2, 60), tr=0.012, inversion_time=0.02))
    >>> grid = mrf.parameter_grid(t1=torch.linspace(0.6, 1.2, 7), t2=torch.linspace(0.04, 0.1, 7))
    >>> atoms = mrf.Dictionary.simulate(model, **grid)
    >>> series = model(t1=0.8, t2=0.06)[:, None, None]
    >>> bars = cramer_rao(mrf.match(series, atoms), atoms, series, noise=0.001)
    >>> sorted(bars.std), bool(0 < bars.std["t1"] < 0.1)
    (['pd', 't1', 't2'], True)
    """
    check_origin(estimate, dictionary)
    if noise is not None and not 0 <= noise < math.inf:
        raise InputError(f"noise is {noise}; give a standard deviation ≥ 0, or None to estimate it.")
    data = as_floating(torch.as_tensor(data))
    require_finite(data, "data")
    manifold = Manifold(dictionary, Chart(dictionary, estimate.held), "The uncertainty")
    density, shape = estimate.maps["pd"], estimate.index.shape
    fitted = as_rows(estimate.coefficients, estimate.frame_axis)
    occupied = is_occupied(fitted)
    unknowns = len(manifold.chart.names) + (2 if density.is_complex() and data.is_complex() else 1)

    if operator is None:
        gain = torch.ones_like(density.real)
        misfit, residual = _misfit(estimate, dictionary, data)
        if noise is None:
            noise = _series_noise(misfit[occupied], _real_count(data) // len(fitted) - unknowns)
    else:
        _check_scan(data, operator, estimate)
        gain = _gain(operator, density.real).expand(shape)
        residual = fit_residual(estimate, dictionary)
        if noise is None:
            noise = _kspace_noise(
                data, operator, estimate, _real_count(data) - unknowns * int(occupied.sum())
            )

    occupied &= gain.flatten() > 0
    deviations = _unit_deviations(manifold, estimate, occupied.nonzero()[:, 0])
    std = {
        name: torch.where(occupied.view(shape), noise * value / gain.sqrt(), 0)
        for name, value in deviations.items()
    }
    return Uncertainty(std, residual, noise)


@torch.no_grad()
def fit_residual(estimate: Reconstruction, dictionary: Dictionary, series: Tensor | None = None) -> Tensor:
    """`Uncertainty.residual`, which needs no model: of `series`, or else of what was last projected."""
    return _misfit(estimate, dictionary, estimate.unprojected if series is None else as_floating(series))[1]


def _unit_deviations(manifold: Manifold, estimate: Reconstruction, chosen: Tensor) -> dict[str, Tensor]:
    """The bound for a fully sampled series with noise 1."""
    chart, density = manifold.chart, estimate.maps["pd"]
    maps = {name: value.flatten() for name, value in estimate.maps.items() if name != "pd"}
    result = {name: density.real.new_zeros(density.numel()) for name in (*chart.names, "pd")}
    size = 1 + _VALUES_AT_ONCE // estimate.coefficients.shape[estimate.frame_axis]
    for rows in chosen.split(size) if len(chosen) else ():
        values = {name: value[rows].double() for name, value in maps.items()}
        fixed = {name: value for name, value in values.items() if name not in chart.names}
        patch = manifold.patch(chart.coordinates(values), fixed, rough=True)
        fit = LocalFit(patch.atoms, patch, real=not density.is_complex())
        # The floor gives a parameter without effect a huge deviation, in place of an error.
        floor = 1e-14 * energy(patch.atoms)[:, None, None] * torch.eye(len(chart.names)).to(fit.matrix)
        covariance = torch.linalg.inv(fit.matrix + floor)
        spread = covariance.diagonal(dim1=1, dim2=2).sqrt() / density.flatten()[rows, None].abs()
        for column, (name, slope) in enumerate(chart.slopes(values).items()):
            result[name][rows] = (slope * spread[:, column]).to(result[name])
        # An error in the other parameters changes the atom's size, and the density makes up for it.
        growth = fit.growth.real
        variance = 1 / energy(patch.atoms) + inner(growth, inner(covariance, growth[:, None]))
        result["pd"][rows] = variance.sqrt().to(result["pd"])
    return {name: value.view(density.shape) for name, value in result.items()}


def _misfit(estimate: Reconstruction, dictionary: Dictionary, series: Tensor) -> tuple[Tensor, Tensor]:
    """The energy that the fit leaves in each voxel, flat, and the map of the relative residual."""
    axis, shape = estimate.frame_axis, tuple(estimate.index.shape)
    fitting = [(*shape[:axis], length, *shape[axis:]) for length in (dictionary.frames, dictionary.rank)]
    if series.shape not in fitting:
        raise InputError(
            f"data has shape {tuple(series.shape)}, but the series that was matched has {fitting[0]}. "
            "Give that series, or k-space together with its operator."
        )
    size = 1 + _VALUES_AT_ONCE // series.shape[axis]
    misfits, totals = [], []
    for seen, fitted in zip(
        *(as_rows(x, axis).split(size) for x in (series, estimate.coefficients)), strict=True
    ):
        misfits.append(energy(seen - (dictionary.decode(fitted) if series.shape == fitting[0] else fitted)))
        totals.append(energy(seen))
    misfit, total = torch.cat(misfits), torch.cat(totals)
    occupied = (estimate.maps["pd"].flatten() != 0) & (total > 0)
    return misfit, torch.where(occupied, misfit / total, 0).sqrt().view(shape)


def _series_noise(misfit: Tensor, freedom: int) -> float:
    """From the median voxel, so that those which the model does not describe have no say."""
    _require_freedom(freedom)
    # Wilson and Hilferty's approximation to the median of χ².
    median = freedom * (1 - 2 / (9 * freedom)) ** 3
    return math.sqrt(float(misfit.median()) / median) if len(misfit) else 0.0


def _kspace_noise(kspace: Tensor, operator: LinearOperator, estimate: Reconstruction, freedom: int) -> float:
    _require_freedom(freedom)
    if estimate.basis is not None:
        operator = operator.in_subspace(estimate.basis)
    return math.sqrt(float(energy(operator(estimate.coefficients) - kspace).double().sum()) / freedom)


def _gain(operator: LinearOperator, like: Tensor) -> Tensor:
    """The energy that a unit signal in each voxel puts into k-space."""
    steady = like.new_full((operator.frames, 1), operator.frames**-0.5)
    point = like.new_zeros(1, *operator.shape)
    point[(0, *(size // 2 for size in operator.shape))] = 1
    gain = energy(operator.with_coil_maps(None).in_subspace(steady)(point)).sum()
    maps = operator.coil_maps
    return gain if maps is None else gain * maps.abs().square().sum(-len(operator.shape) - 1).to(like)


def _check_scan(kspace: Tensor, operator: LinearOperator, estimate: Reconstruction) -> None:
    if operator.weights is not None:
        raise InputError(
            "The operator has weights, which colour the noise; give it as it was before `weighted`."
        )
    wanted = (*estimate.index.shape[: estimate.frame_axis], *operator.kspace_shape)
    if kspace.shape != wanted or estimate.index.shape[estimate.frame_axis :] != operator.shape:
        raise InputError(
            f"data has shape {tuple(kspace.shape)} and the maps {tuple(estimate.index.shape)}, but the "
            f"operator takes {operator.shape} to {wanted}. Give the two that were reconstructed."
        )


def _real_count(data: Tensor) -> int:
    return data.numel() * (2 if data.is_complex() else 1)


def _require_freedom(freedom: int) -> None:
    if freedom < 1:
        raise InputError("The fit has as many unknowns as the data have values, so `noise` must be given.")

"""Gauss-Newton refinement: from the matched atom to the best fit between the atoms."""

import torch
from torch import Tensor, nn

from mrftorch.dictionary.dictionary import Dictionary
from mrftorch.errors import InputError
from mrftorch.recon.local_fit import (
    LocalFit,
    as_rows,
    best_density,
    energy,
    restricted,
    solve_free,
    with_rows,
)
from mrftorch.recon.manifold import Chart, Manifold, Patch, require_model
from mrftorch.recon.result import Reconstruction

_VALUES_AT_ONCE = 2**19
_LONGEST_STEP = 1.0


class GaussNewton(nn.Module):
    """Refits each voxel of a reconstruction with the dictionary's model, starting from its matched atom.

    Parameters stay within the dictionary's range, a held one does not move, and no fit gets worse. The maps
    and coefficients have the first derivatives of the optimum with respect to what was projected, the held
    map, and whatever requires grad in the model.

    Every parameter that varies in the dictionary is fitted; gaps in the grid, such as T2 > T1, are not
    enforced. The model may be any smooth callable: its derivatives are finite differences, which reach
    slightly beyond the grid's ends. In single precision a voxel stops once its step is below about 5% of its
    standard deviation, and in double precision at the optimum.

    Args:
        dictionary: The one that the estimates were matched to. It must have its model, which
            `Dictionary(atoms, values, model=)` gives to atoms from a file.
        iterations: The most steps that a voxel may take.

    >>> import mrftorch as mrf
    >>> model = mrf.FISP(mrf.Schedule(torch.linspace(0.1, 1.2, 60), tr=0.012, inversion_time=0.02))
    >>> grid = mrf.parameter_grid(t1=torch.linspace(0.6, 1.2, 7), t2=torch.linspace(0.04, 0.1, 7))
    >>> atoms = mrf.Dictionary.simulate(model, **grid)
    >>> matched = mrf.match(model(t1=0.83, t2=0.06)[:, None, None], atoms)
    >>> matched.maps["t1"], GaussNewton(atoms)(matched).maps["t1"].round(decimals=3)
    (tensor([[0.8000]]), tensor([[0.8300]]))
    """

    def __init__(self, dictionary: Dictionary, *, iterations: int = 20) -> None:
        super().__init__()
        require_model(dictionary, "Refinement")
        if not isinstance(iterations, int) or iterations < 1:
            raise InputError(f"The refinement's `iterations` is {iterations!r}; give a whole number ≥ 1.")
        self.dictionary = dictionary
        self.iterations = iterations

    def forward(self, estimate: Reconstruction) -> Reconstruction:
        """`estimate` with continuous maps, and coefficients to match."""
        # The loop's length and its shapes depend on the data.
        refine = torch.compiler.disable(self._refine) if torch.compiler.is_compiling() else self._refine
        return estimate if estimate.index.is_meta else refine(estimate)

    def extra_repr(self) -> str:
        return f"iterations={self.iterations}"

    def _refine(self, estimate: Reconstruction) -> Reconstruction:
        check_origin(estimate, self.dictionary)
        chart = Chart(self.dictionary, estimate.held)
        voxels = as_rows(estimate.unprojected, estimate.frame_axis)
        maps = {name: value.flatten() for name, value in estimate.maps.items()}
        chosen = (is_occupied(voxels) & (maps["pd"] != 0)).nonzero()[:, 0]
        if not chart.names or len(chosen) == 0:
            return estimate
        manifold = Manifold(self.dictionary, chart, "Refinement")
        index, real = estimate.index.flatten(), not maps["pd"].is_complex()
        held = {} if estimate.held is None else {estimate.held: maps[estimate.held]}
        tracked = torch.is_grad_enabled() and (
            any(value.requires_grad for value in (voxels, *held.values())) or manifold.is_trained()
        )
        # Voxels of one atom go together, since they share their first evaluation.
        chosen = chosen[index[chosen].argsort(stable=True)]

        pieces = []
        for rows in chosen.split(1 + _VALUES_AT_ONCE // voxels.shape[1]):
            precise = voxels[rows].to(torch.promote_types(voxels.dtype, torch.float64))
            scale = energy(precise.detach()).sqrt()[:, None]
            values = {
                name: value.detach()[index[rows]].double() for name, value in self.dictionary.values.items()
            }
            fixed = {name: value for name, value in values.items() if name not in chart.names}
            fixed |= {name: value[rows].double() for name, value in held.items()}
            problem = _Problem(
                manifold, precise / scale, fixed, real, exact=voxels.real.dtype == torch.float64
            )
            with torch.no_grad():
                coordinates, atoms = problem.solve(chart.coordinates(values), self.iterations)
            if tracked:
                coordinates, atoms = problem.differentiate(coordinates)
            density = best_density(precise, atoms, real)
            coefficients = (density[:, None] * atoms).to(estimate.coefficients.dtype)
            pieces.append((coordinates, density, coefficients))

        coordinates, density, coefficients = (torch.cat(piece) for piece in zip(*pieces, strict=True))
        refined = chart.bounded_values(coordinates) | {"pd": density}
        return with_rows(
            estimate,
            {name: maps[name].index_put((chosen,), value.to(maps[name])) for name, value in refined.items()},
            as_rows(estimate.coefficients, estimate.frame_axis).index_put((chosen,), coefficients),
        )


def check_origin(estimate: Reconstruction, dictionary: Dictionary) -> None:
    rank = estimate.coefficients.shape[estimate.frame_axis]
    if rank != dictionary.rank or set(estimate.maps) != {*dictionary.values, "pd"}:
        raise InputError(
            f"The estimate has rank {rank} and maps {sorted(estimate.maps)}, but the dictionary has rank "
            f"{dictionary.rank} and parameters {sorted(dictionary.values)}. Give the one it was matched to."
        )


def is_occupied(voxels: Tensor) -> Tensor:
    """Whether each row is far enough from zero for gradients, which grow as its inverse, to stay finite."""
    return energy(voxels.detach()) > torch.finfo(voxels.dtype).tiny


class _Problem:
    """Unit voxels to fit, in double precision. Unless `exact`, only to the accuracy of single precision."""

    def __init__(
        self, manifold: Manifold, voxels: Tensor, fixed: dict[str, Tensor], real: bool, exact: bool
    ) -> None:
        self.manifold, self.voxels, self.fixed, self.real, self.exact = manifold, voxels, fixed, real, exact
        self.low, self.high = manifold.chart.bounds(voxels.real)

    def solve(self, start: Tensor, iterations: int) -> tuple[Tensor, Tensor]:
        """The best coordinates (n, free) and their atoms (n, rank), by Levenberg-Marquardt."""
        # A step is not worth checking if it is tiny, nor worth taking if noise decides it: below 5% of a
        # standard deviation.
        tiny, lost_in_noise = (1e-9, 0.0) if self.exact else (3e-4, 0.05**2 / self.voxels.shape[1])
        coordinates, result = start.clamp(self.low, self.high), torch.empty_like(start)
        rows = torch.arange(len(start), device=start.device)
        points = torch.stack([*coordinates.T, *self.fixed.values()], dim=1)
        is_new = torch.cat([rows[:1] == 0, points.diff(dim=0).any(dim=1)])
        distinct, shared = self._patch(coordinates[is_new], rows[is_new]), is_new.cumsum(0) - 1
        atoms, tangents = distinct.atoms[shared], distinct.tangents[shared]
        final, damping = torch.empty_like(atoms), start.new_zeros(len(start), 1)

        for remaining in range(iterations, -1, -1):
            fit = LocalFit(self.voxels[rows], Patch(atoms, tangents), self.real)
            low, high = self.low - coordinates, self.high - coordinates
            step = fit.step(low.clamp_min(-_LONGEST_STEP), high.clamp_max(_LONGEST_STEP), damping)
            cost, change = energy(fit.residual), fit.change(step)
            is_tiny = (change < tiny**2) & (step.abs().amax(dim=1) < 10 * tiny)
            last = torch.where(is_tiny[:, None], step, 0)
            result[rows], final[rows] = coordinates + last, fit.atoms_after(last)
            moving = ~is_tiny & (change > lost_in_noise * cost + 1e-24)
            if remaining == 0 or not moving.any():
                break
            rows, coordinates, step, cost, damping, atoms, tangents = (
                value[moving] for value in (rows, coordinates, step, cost, damping, atoms, tangents)
            )
            trial, voxels = self._patch(coordinates + step, rows), self.voxels[rows]
            fitted = best_density(voxels, trial.atoms, self.real)[:, None] * trial.atoms
            # Near the optimum a true gain is smaller than the rounding error of the model.
            better = (energy(voxels - fitted) <= cost + 1e-14 * cost.sqrt())[:, None]
            coordinates = torch.where(better, coordinates + step, coordinates)
            atoms = torch.where(better, trial.atoms, atoms)
            tangents = torch.where(better[..., None], trial.tangents, tangents)
            damping = torch.where(better, damping / 5, (10 * damping).clamp_min(0.1))
        return result, final

    def differentiate(self, optimum: Tensor) -> tuple[Tensor, Tensor]:
        """`optimum` and its atoms again, with the derivatives that the implicit function theorem gives."""
        fit = LocalFit(self.voxels, self.manifold.patch(optimum, self.fixed, order=2), self.real)
        with torch.no_grad():
            pinned = (optimum <= self.low + 1e-12) | (optimum >= self.high - 1e-12)
            hessian = fit.hessian()
            at_minimum = torch.linalg.cholesky_ex(restricted(hessian, pinned)).info == 0
            hessian = torch.where(at_minimum[:, None, None], hessian, fit.matrix)
        # A Newton step of length zero.
        step = solve_free(hessian, fit.descent - fit.descent.detach(), pinned)
        return optimum + step, fit.atoms_after(step)

    def _patch(self, coordinates: Tensor, rows: Tensor) -> Patch:
        fixed = {name: value[rows] for name, value in self.fixed.items()}
        return self.manifold.patch(coordinates, fixed, rough=not self.exact)

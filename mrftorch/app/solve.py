"""Runs the chosen solver on a problem."""

import time
from collections.abc import Callable

import torch
from torch import Tensor

from mrftorch.app.problem import Problem
from mrftorch.app.settings import Settings
from mrftorch.dictionary.dictionary import Dictionary
from mrftorch.recon.data_term import DataTerm
from mrftorch.recon.ipg import IPG, Progress
from mrftorch.recon.priors import JointTotalVariation
from mrftorch.recon.projection import ConeProjection
from mrftorch.recon.refine import GaussNewton
from mrftorch.recon.result import Reconstruction
from mrftorch.recon.template import template_match
from mrftorch.search.cover_tree import CoverTree


def build_projection(
    settings: Settings, dictionary: Dictionary, tree: CoverTree | None, device: torch.device
) -> ConeProjection:
    """The projection on `device`, with its kernels loaded, so that the solver's time is its own."""
    search = settings.search
    project = ConeProjection(
        dictionary,
        search.epsilon,
        density=settings.solver.density,
        search=tree if tree is not None and search.name == "cover_tree" else search.name,
        stop=search.stop,
        hold=None if settings.data.b1_map is None else "b1",
    ).to(device)
    voxels = dictionary.atoms[:2].T.to(torch.complex64)
    held = None if project.hold is None else dictionary.values[project.hold][:2]
    project.of_coefficients(voxels.real if project.is_real else voxels, 0, None, None, held)
    return project


def solve(
    settings: Settings, problem: Problem, project: ConeProjection, report: Callable[[Progress], None]
) -> Progress:
    """The last state of the solver, which `report` hears of too. Its `seconds` leave out the reporting."""
    device, solver = project.dictionary.atoms.device, settings.solver
    data, operator = problem.data.to(device), problem.operator and problem.operator.to(device)
    mask, held = (problem.slices_first(each) for each in (problem.mask, problem.b1))
    refine = GaussNewton(project.dictionary) if settings.refine.name == "gauss_newton" else None

    if operator is not None and solver.name == "ipg":
        states: list[Progress] = []

        def keep(progress: Progress) -> None:
            states[:] = [progress]
            report(progress)

        IPG(
            project,
            solver.iterations,
            step=solver.step,
            tolerance=solver.tolerance,
            momentum=solver.momentum,
            precondition=solver.precondition,
            prior=JointTotalVariation(solver.prior_strength) if solver.prior == "total_variation" else None,
            refine=refine,
            refine_iterations=settings.refine.iterations,
        )(data, operator, mask=mask, held=held, callback=keep)
        return states[0]

    began = time.perf_counter()
    if operator is None:
        estimate = project(data, frame_axis=0, mask=mask, held=held)
    else:
        estimate = template_match(data, operator, project, mask, held)
    estimate = estimate if refine is None else refine(estimate)
    distances, seconds = int(estimate.distances), time.perf_counter() - began
    if operator is None:
        residual = _series_residual(data, estimate, mask)
    else:
        term = DataTerm(data, operator, project.dictionary, True, project.is_real)
        residual = float(term.residual(estimate.coefficients, term.descent(estimate.coefficients)))
    last = Progress(estimate.iterations, residual, distances, seconds, estimate)
    report(last)
    return last


def _series_residual(series: Tensor, estimate: Reconstruction, mask: Tensor | None) -> float:
    """‖series − fit‖ / ‖series‖ in the mask. A projection is orthogonal to what it leaves."""
    total, fitted = (
        torch.linalg.vector_norm(each, dim=0).double().square() for each in (series, estimate.coefficients)
    )
    energy = (total if mask is None else total[mask.to(total.device)]).sum()
    return float((1 - fitted.sum() / energy).clamp(min=0).sqrt().nan_to_num())

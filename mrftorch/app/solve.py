"""Runs the chosen solver on a problem."""

import time
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from mrftorch.app.problem import Problem
from mrftorch.app.settings import Settings
from mrftorch.dictionary.dictionary import Dictionary
from mrftorch.nn import UnrolledNetwork
from mrftorch.recon.data_term import DataTerm
from mrftorch.recon.ipg import IPG, Progress
from mrftorch.recon.priors import JointTotalVariation
from mrftorch.recon.projection import ConeProjection
from mrftorch.recon.refine import GaussNewton
from mrftorch.recon.result import Reconstruction
from mrftorch.recon.template import template_match
from mrftorch.search.cover_tree import CoverTree


def build_projection(settings: Settings, dictionary: Dictionary, tree: CoverTree | None) -> ConeProjection:
    """The projection that the settings describe, on the stored `tree` if it wants one."""
    search = settings.search
    return ConeProjection(
        dictionary,
        search.epsilon,
        density=settings.solver.density,
        search=tree if tree is not None and search.name == "cover_tree" else search.name,
        stop=search.stop,
        hold=None if settings.data.b1_map is None else "b1",
    )


def load_kernels(project: ConeProjection) -> None:
    """Project two voxels, so that loading or compiling the kernels is not counted as solving."""
    voxels = project.dictionary.atoms[:2].T.to(torch.complex64).contiguous()
    held = None if project.hold is None else project.dictionary.values[project.hold][:2]
    project.of_coefficients(voxels.real.contiguous() if project.is_real else voxels, 0, None, None, held)


def solve(
    settings: Settings,
    problem: Problem,
    project: ConeProjection,
    network: UnrolledNetwork | None,
    report: Callable[[Progress], None],
) -> Progress:
    """The solver's last state. `report` hears of every state; its time is not counted in their `seconds`."""
    device = project.dictionary.atoms.device
    data, operator = problem.data.to(device), problem.operator and problem.operator.to(device)
    mask, held = (problem.slices_first(each) for each in (problem.mask, problem.b1))
    refine = GaussNewton(project.dictionary) if settings.refine.name == "gauss_newton" else None
    latest: list[Progress] = []

    def keep(progress: Progress) -> None:
        if project.dictionary.frames == 1:  # which tells nothing of any parameter
            image = replace(progress.estimate, maps={"pd": progress.estimate.maps["pd"]})
            progress = progress._replace(estimate=image)
        latest[:] = [progress]
        report(progress)

    if operator is not None and settings.solver.name == "ipg":
        _ipg(settings, project, refine)(data, operator, mask=mask, held=held, callback=keep)
        return latest[0]
    if network is not None:
        network(data, operator, mask=mask, held=held, callback=keep)
        if refine is None:
            return latest[0]

    began = time.perf_counter()
    if latest:
        estimate, began = latest[0].estimate, began - latest[0].seconds
    elif operator is None:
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
    keep(Progress(estimate.iterations, residual, distances, seconds, estimate))
    return latest[0]


def _ipg(settings: Settings, project: ConeProjection, refine: GaussNewton | None) -> IPG:
    solver = settings.solver
    return IPG(
        project,
        solver.iterations,
        step=solver.step,
        tolerance=solver.tolerance,
        momentum=solver.momentum,
        precondition=solver.precondition,
        prior=JointTotalVariation(solver.prior_strength) if solver.prior == "total_variation" else None,
        refine=refine,
        refine_iterations=settings.refine.iterations,
    )


def _series_residual(series: Tensor, estimate: Reconstruction, mask: Tensor | None) -> float:
    """‖series − fit‖ / ‖series‖ in the mask. A projection is orthogonal to what it leaves."""
    total, fitted = (
        torch.linalg.vector_norm(each, dim=0).double().square() for each in (series, estimate.coefficients)
    )
    energy = (total if mask is None else total[mask.to(total.device)]).sum()
    return float((1 - fitted.sum() / energy).clamp(min=0).sqrt().nan_to_num())

"""Runs the solver that the options name on a calibrated scan."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from mrftorch._runtime.bookkeeping import Stopwatch
from mrftorch._runtime.tensors import as_floating
from mrftorch.operators import LinearOperator
from mrftorch.options import Options
from mrftorch.recon.ipg import IPG, template_match
from mrftorch.recon.loop import Progress
from mrftorch.recon.priors import JointTotalVariation
from mrftorch.recon.projection import ConeProjection
from mrftorch.recon.refine import GaussNewton
from mrftorch.recon.result import Reconstruction
from mrftorch.scan import Scan, Series


def solve(
    scan: Scan | Series,
    project: ConeProjection,
    network: Callable[..., Reconstruction] | None,
    options: Options,
    watch: Stopwatch,
    callback: Callable[[Progress], object] | None,
) -> tuple[Reconstruction, dict[str, Any]]:
    """The estimate and what it cost. `watch` gets the iterations alone as its stage "solve"."""
    searched: dict[int, int] = {}
    latest: list[Progress] = []

    def report(progress: Progress) -> None:
        latest[:] = [progress]
        with watch("log"):
            first = progress.estimate.unprojected.select(progress.estimate.frame_axis, 0)
            searched[progress.iteration] = int(first.count_nonzero())
            if callback is not None:
                callback(progress._replace(estimate=as_wanted(progress.estimate, scan)))

    _load_kernels(project)
    # The mask waits for the results: what it leaves out is in the k-space, and would fold into the rest.
    if isinstance(scan, Series):
        began = time.perf_counter()
        estimate = project(scan.images, frame_axis=0, mask=scan.mask, held=scan.b1)
        estimate = refine(estimate) if (refine := _refinement(project, options)) else estimate
        seconds = time.perf_counter() - began
        report(Progress(1, _left_of(scan, estimate), int(estimate.distances), seconds, estimate))
    else:
        kspace_solver(scan, project, network, options, report)(scan.kspace)
    [last] = latest
    watch.seconds["solve"] = last.seconds
    groups = 1 if project.hold is None else len(project.dictionary.values[project.hold].unique())
    exhaustive = sum(searched.values()) * len(project.dictionary) // groups
    costs = {"residual": last.residual, "iterations": last.iteration, "distances": last.distances}
    return last.estimate, costs | {"exhaustive_distances": exhaustive}


def kspace_solver(
    scan: Scan,
    project: ConeProjection,
    network: Callable[..., Reconstruction] | None,
    options: Options,
    callback: Callable[[Progress], object] = lambda _: None,
) -> Callable[[Tensor], Reconstruction]:
    """From any k-space that was sampled like `scan` to its estimate."""
    refine = _refinement(project, options)
    if options.solver == "ipg":
        operator = _weighted_operator(scan, options)
        return partial(_ipg(project, refine, options), operator=operator, held=scan.b1, callback=callback)
    solver = network or partial(template_match, project=project)
    operator = _weighted_operator(scan, options) if network else scan.operator(weighted=True)

    def solved(kspace: Tensor) -> Reconstruction:
        latest: list[Progress] = []

        def keep(progress: Progress) -> None:
            latest[:] = [progress]
            callback(progress)

        estimate = solver(kspace, operator, held=scan.b1, callback=keep)
        if refine is not None:
            began, estimate = time.perf_counter(), refine(estimate)
            seconds = latest[0].seconds + time.perf_counter() - began
            callback(latest[0]._replace(estimate=estimate, seconds=seconds))
        return estimate

    return solved


def _refinement(project: ConeProjection, options: Options) -> GaussNewton | None:
    return GaussNewton(project.dictionary) if options.refine == "gauss_newton" else None


def _weighted_operator(scan: Scan, options: Options) -> LinearOperator:
    if scan.weights is None:
        return scan.operator()
    return scan.operator(weighted=True) if options.precondition else scan.operator().weighted(scan.weights)


def _ipg(project: ConeProjection, refine: GaussNewton | None, options: Options) -> IPG:
    prior = options.prior
    if isinstance(prior, str):
        prior = JointTotalVariation(options.prior_strength) if prior == "total_variation" else None
    return IPG(
        project,
        options.iterations,
        step=options.step,
        tolerance=options.tolerance,
        momentum=options.momentum,
        precondition=options.precondition,
        prior=prior,
        refine=refine,
        refine_iterations=options.refine_iterations,
    ).to(project.dictionary.atoms.device)


def _load_kernels(project: ConeProjection) -> None:
    """Project two voxels, so that loading or compiling the kernels is not counted as solving."""
    voxels = project.dictionary.atoms[:2].T.to(torch.complex64).contiguous()
    held = None if project.hold is None else project.dictionary.values[project.hold][:2]
    project.of_coefficients(voxels.real.contiguous() if project.is_real else voxels, 0, None, None, held)


def _left_of(series: Series, estimate: Reconstruction) -> float:
    """‖images − fit‖ / ‖images‖ in the mask. A projection is orthogonal to what it leaves."""
    total, fitted = (
        torch.linalg.vector_norm(as_floating(each), dim=0).double().square()
        for each in (series.images, estimate.coefficients)
    )
    return float((1 - fitted.sum() / masked(total, series).sum()).clamp(min=0).sqrt().nan_to_num())


def as_wanted(estimate: Reconstruction, scan: Scan | Series) -> Reconstruction:
    """Empty outside the mask, and without the parameters of which a single frame tells nothing."""
    maps = {
        name: masked(image, scan) for name, image in estimate.maps.items() if scan.frames > 1 or name == "pd"
    }
    coefficients = masked(estimate.coefficients.movedim(estimate.frame_axis, 0), scan)
    return replace(estimate, maps=maps, coefficients=coefficients.movedim(0, estimate.frame_axis))


def masked(image: Tensor, scan: Scan | Series) -> Tensor:
    return image if scan.mask is None else image * (scan.mask != 0)

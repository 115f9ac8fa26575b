"""From a scan and a model to maps: the one pipeline, which the command calls too."""

import logging
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from mrftorch import calibrate
from mrftorch._runtime.bookkeeping import Stopwatch
from mrftorch._runtime.settings import settings_of
from mrftorch.calibrate.advice import correction_warnings, corrections_made, needed_correction
from mrftorch.dictionary.axes import grid_values
from mrftorch.dictionary.dictionary import Dictionary, Model
from mrftorch.errors import InputError
from mrftorch.io.cache import indexed_dictionary
from mrftorch.io.checkpoint import load_network
from mrftorch.nn import UnrolledNetwork
from mrftorch.options import Options
from mrftorch.recon.bound import fit_residual
from mrftorch.recon.check import IMAGE_LIMIT, b1_warnings, check_fit, require_b1_fits
from mrftorch.recon.loop import Progress
from mrftorch.recon.memory import require_room
from mrftorch.recon.projection import ConeProjection
from mrftorch.recon.result import Result
from mrftorch.recon.solve import as_wanted, kspace_solver, masked, solve
from mrftorch.recon.uncertainty import uncertainty
from mrftorch.scan import Scan, Series

logger = logging.getLogger(__name__)


@torch.no_grad()
def reconstruct(
    scan: Scan | Series | Tensor,
    model: Model | Dictionary | None,
    *,
    grid: Mapping[str, Tensor] | None = None,
    callback: Callable[[Progress], object] | None = None,
    **settings: Any,
) -> Result:
    """Maps from a scan, as the command makes them. For gradients, use `IPG` or `nn.UnrolledNetwork`.

    Args:
        scan: Raw data, or images `(frames, *spatial)`, which are matched as they are.
        model: A signal model, any callable like one, or a `Dictionary`. A scan of one frame needs none, and
            gives its image as "pd".
        grid: The paired values, from `parameter_grid`, at which to simulate the model. By default T1 runs
            from 0.1 to 5 s and T2 from 0.01 to 2 s.
        callback: Told the `Progress` of each iteration.
        **settings: The command's settings under their Python names, such as `epsilon=0.2`, `rank=6` or
            `refine="gauss_newton"`. The manual's reference lists them.

    >>> import mrftorch as mrf
    >>> model = mrf.FISP(mrf.Schedule(torch.linspace(0.1, 1.2, 60), tr=0.012, inversion_time=0.02))
    >>> images = model(t1=torch.full((4, 4), 0.8), t2=0.06).movedim(-1, 0)
    >>> grid = mrf.parameter_grid(t1=torch.tensor([0.4, 0.8, 1.6]), t2=torch.tensor([0.03, 0.06, 0.12]))
    >>> result = reconstruct(images, model, grid=grid, cache=None)
    >>> result.maps["t1"].unique(), result.warnings
    (tensor([0.8000]), {})
    """
    scan = scan if isinstance(scan, Scan | Series) else Series(torch.as_tensor(scan))
    options = Options.of(settings, images=isinstance(scan, Series), own_atoms=isinstance(model, Dictionary))
    if isinstance(model, Dictionary) and model.basis is not None and "rank" not in settings:
        options = replace(options, rank=None)
    device, watch = _device(options.device), Stopwatch()
    warnings = _idle_warnings(settings, options, scan, model, grid)
    with watch("dictionary"):
        project, network, cached = _projection(scan, model, grid, options, device)
        dictionary = project.dictionary
    with watch("scan"):
        given, scan = scan, _calibrated(scan.to(device), dictionary, options)
    with watch("setup"):
        estimate, costs = solve(scan, project, network, options, watch, callback)
    with watch("check"):
        made, trial = {}, None
        if isinstance(given, Scan) and isinstance(scan, Scan):
            made = corrections_made(given, scan)
            if options.solver != "template":
                trial = partial(needed_correction, scan, _subspace(dictionary))
        fit = check_fit(scan, estimate, dictionary, limit=_misfit_limit(options), other_cause=trial)
        warnings |= correction_warnings(made) | b1_warnings(given, estimate, dictionary) | fit.warnings
        residual = fit_residual(estimate, dictionary, scan.images if isinstance(scan, Series) else None)
    std: dict[str, Tensor] = {}
    if options.uncertainty:
        with watch("uncertainty"):
            if isinstance(scan, Series):
                bars = uncertainty(estimate, dictionary, scan.images)
            else:
                solver = kspace_solver(scan, project, network, options)
                bars = uncertainty(estimate, dictionary, scan.kspace, scan.operator(), solver=solver)
            std, _, costs["noise"] = bars
    for kind, message in warnings.items():
        logger.warning("%s", message, extra={"kind": kind})
    sizes = {"atoms": len(dictionary), "frames": dictionary.frames, "rank": dictionary.rank}
    facts = {"corrections": made, "seconds": watch.seconds, "cached": cached, "device": str(device)}
    return Result(
        **vars(as_wanted(estimate, scan)),
        unexplained=fit.unexplained,
        unexplained_by_frame=fit.by_frame,
        warnings=warnings,
        std={name: masked(image, scan) for name, image in std.items()},
        residual=masked(residual, scan),
        motion=getattr(scan, "motion", None),
        metrics=costs | sizes | facts,
    )


def _projection(
    scan: Scan | Series,
    model: Model | Dictionary | None,
    grid: Mapping[str, Tensor] | None,
    options: Options,
    device: torch.device,
) -> tuple[ConeProjection, UnrolledNetwork | None, bool]:
    """The projection on `device`, any network that it is part of, and whether its atoms were cached."""
    if scan.frames == 1:
        model = Dictionary(torch.ones(1, 1), {"unused": torch.ones(1)})
    if not callable(model):
        raise InputError(f"The model is {model!r}; give a signal model such as FISP, or a Dictionary.")
    frames = getattr(getattr(model, "schedule", model), "frames", scan.frames)
    if frames != scan.frames:
        raise InputError(
            f"The scan has {scan.frames} frames, but the model has {frames}. "
            "Use the schedule that the scan was acquired with."
        )
    rank = options.rank if options.rank and options.rank < getattr(model, "rank", frames) else None
    if options.checkpoint is not None:
        if isinstance(model, Dictionary):
            raise InputError(
                "solver=network brings its own dictionary. Give the signal model, not a dictionary."
            )
        network = load_network(options.checkpoint, model).to(device)
        if (scan.b1 is None) != (network.project.hold is None):
            raise InputError(
                f"{options.checkpoint} was trained with B1 maps; give data.b1_map."
                if scan.b1 is None
                else f"{options.checkpoint} takes no B1 map. Train one with 'network.b1=[0.7,1.3]'."
            )
        require_b1_fits(scan, network.project.dictionary)
        return network.project, network, False
    (dictionary, tree), cached = indexed_dictionary(
        model,
        {} if isinstance(model, Dictionary) else grid or grid_values(),
        rank=rank,
        tolerance=options.subspace_tolerance,
        # A held parameter has a small tree for each of its values, which the projection builds.
        density=options.density if scan.b1 is None else None,
        folder=options.cache,
    )
    if dictionary is model and dictionary.atoms.device.type != device.type:
        dictionary = Dictionary(
            dictionary.atoms, dictionary.values, basis=dictionary.basis, model=dictionary.model
        )
    require_b1_fits(scan, dictionary)
    project = ConeProjection(
        dictionary,
        options.epsilon,
        density=options.density,
        search=tree if tree is not None and options.search == "cover_tree" else options.search,
        stop=options.stop,
        hold=None if scan.b1 is None else "b1",
    )
    return project.to(device), None, cached


def _calibrated(scan: Scan | Series, dictionary: Dictionary, options: Options) -> Scan | Series:
    if isinstance(scan, Series):
        require_room(scan.map_shape, dictionary.rank, device=scan.images.device)
        return calibrate.fill_b1(scan)
    *slices, frames, coils, samples = scan.kspace.shape
    require_room(
        scan.shape,
        dictionary.rank,
        slices=math.prod(slices),
        kspace=(frames, min(coils, options.virtual_coils or coils), samples),
        prior=options.prior not in ("none", None),
        device=scan.kspace.device,
    )
    scan = scan if options.correct_b0 else replace(scan, b0=None)
    if options.demodulate:
        if (schedule := getattr(dictionary.model, "schedule", None)) is None:
            raise InputError("data.demodulate needs the RF phase of a sequence, so use dictionary=grid.")
        scan = calibrate.demodulate(scan, schedule.rf_phase)
    basis = _subspace(dictionary)
    if options.correct_spikes:
        scan = calibrate.remove_spikes(scan, basis)
    if options.prewhiten:
        scan = calibrate.whiten(scan)
    if options.virtual_coils is not None:
        scan = calibrate.compress_coils(scan, options.virtual_coils)
    if delay := options.correct_delay:
        scan = calibrate.correct_delay(scan, basis, None if delay is True else delay)
    if options.correct_motion:
        scan = calibrate.correct_motion(scan, basis)
    return calibrate.estimate_coil_maps(calibrate.fill_b1(scan), dictionary.basis)


def _subspace(dictionary: Dictionary) -> Tensor | None:
    """The basis, or a rough one for atoms that have none."""
    if dictionary.basis is not None or dictionary.frames == 1:
        return dictionary.basis
    some = dictionary.atoms[:: 1 + len(dictionary) // 200]
    return torch.linalg.svd(torch.nn.functional.normalize(some).T, full_matrices=False).U[:, :8]


def _misfit_limit(options: Options) -> float | None:
    if options.solver == "template":
        return math.inf  # It does not try to fit the data.
    return IMAGE_LIMIT if options.preset == "series" else None


def _idle_warnings(
    given: Mapping[str, Any], options: Options, scan: Scan | Series, model: object, grid: object
) -> dict[str, str]:
    idle = options.idle(isinstance(scan, Series))
    keys = {each.name: each.key.removesuffix(".name") for each in settings_of(Options)}
    unused = [f"{keys[name]} has no effect: {idle[name]}." for name in given if name in idle]
    if grid is not None and isinstance(model, Dictionary):
        unused.append("grid has no effect: the dictionary has its own.")
    return {"unused": " ".join(unused)} if unused else {}


def _device(name: str) -> torch.device:
    if name == "cuda" and not torch.cuda.is_available():
        raise InputError(
            "device=cuda, but PyTorch finds no GPU. Use device=cpu, or install PyTorch for CUDA."
        )
    return torch.device("cuda" if name != "cpu" and torch.cuda.is_available() else "cpu")

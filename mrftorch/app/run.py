"""One job, from its settings to its run folder."""

import math
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

import torch
from tqdm import tqdm

from mrftorch.app import dictionaries, inputs, records
from mrftorch.app.problem import acquire, check_b1, open_problem
from mrftorch.app.scoring import build_scorer
from mrftorch.app.sequences import build_model
from mrftorch.app.settings import FileAtoms, GridAtoms, RawData, Settings
from mrftorch.app.solve import build_projection, load_kernels, solve
from mrftorch.dictionary.dictionary import Dictionary
from mrftorch.errors import InputError
from mrftorch.io.checkpoint import load_network
from mrftorch.physics.models import SignalModel
from mrftorch.recon.ipg import Progress
from mrftorch.recon.uncertainty import fit_residual, uncertainty


@torch.no_grad()
def run(
    settings: Settings, folder: Path, *, swept: dict[str, str] | None = None, show_progress: bool = True
) -> records.Metrics:
    """Reconstruct, fill `folder`, and return the metrics. `swept` names what sets a sweep's job apart."""
    began, seconds = time.perf_counter(), {}

    @contextmanager
    def stage(name: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        seconds[name] = time.perf_counter() - start

    device = _device(settings.device)
    torch.manual_seed(settings.seed)
    with stage("read"):
        provenance = records.provenance(settings)
        model, source, frames = _atoms(settings)
        problem = open_problem(settings, frames, device)
    with stage("dictionary"):
        network, cached = None, False
        if settings.solver.checkpoint is None:
            check_b1(problem, source.values if isinstance(source, Dictionary) else source)
            (dictionary, tree), cached = dictionaries.prepare(settings, source, model, show_progress)
            project = build_projection(settings, dictionary, tree)
        else:
            assert model is not None
            network = load_network(settings.solver.checkpoint, model)
            project, dictionary = network.project, network.project.dictionary
            check_b1(problem, dictionary.values)
        del source
    with stage("scan"):
        acquire(problem, settings, model, dictionary)
        score = build_scorer(problem, model)
    (network or project).to(device)
    load_kernels(project)

    # Matplotlib and TensorBoard take a while to load, which a refused input should not wait for.
    from mrftorch.app import outputs
    from mrftorch.app.dashboard import Dashboard

    outputs.clear(folder)
    records.write_config(folder, settings)
    bar = tqdm(
        desc="Solve", total=settings.solver.iterations, leave=False, disable=None if show_progress else True
    )
    with closing(Dashboard(folder, settings, problem, swept or {})) as dashboard, bar:

        def report(progress: Progress) -> None:
            dashboard.iteration(progress, score(progress.estimate))
            bar.total = max(settings.solver.iterations, progress.iteration)
            bar.set_postfix(residual=f"{progress.residual:.2e}", refresh=False)
            bar.update(progress.iteration - bar.n)

        last = solve(settings, problem, project, network, report)
    seconds["solve"] = last.seconds
    deviations, noise = {}, {}
    if settings.uncertainty:
        with stage("uncertainty"):
            bound = uncertainty(last.estimate, dictionary, problem.data.to(device), problem.operator)
            deviations, noise = bound.std, {"noise": bound.noise}
    with stage("write"):
        series = problem.data.to(device) if problem.operator is None else None
        residual = fit_residual(last.estimate, dictionary, series)
        files = outputs.write_maps(folder, settings, problem, last.estimate, residual, deviations)
    metrics = {
        **score(last.estimate),
        **noise,
        "residual": last.residual,
        "iterations": last.iteration,
        "distances": last.distances,
        "atoms": len(dictionary),
        "voxels": math.prod(problem.shape),
        "shape": problem.shape,
        "frames": frames,
        "rank": dictionary.rank,
        "seconds": seconds | {"total": time.perf_counter() - began},
        "cached": cached,
        "device": str(device),
        "threads": torch.get_num_threads(),
        "files": files,
    }
    records.write_metrics(folder, metrics | provenance)
    return metrics


def _device(name: str) -> torch.device:
    if name == "cuda" and not torch.cuda.is_available():
        raise InputError(
            "device=cuda, but PyTorch finds no GPU. Use device=cpu, or install PyTorch for CUDA."
        )
    return torch.device("cuda" if name != "cpu" and torch.cuda.is_available() else "cpu")


def _atoms(settings: Settings) -> tuple[SignalModel | None, Dictionary | dict[str, torch.Tensor], int]:
    """The signal model if one is needed, a lab's dictionary or the grid, and the number of frames."""
    atoms = settings.dictionary
    if isinstance(settings.data, RawData) and settings.sequence.frames == 1:
        # With this one atom, PD is simply the image.
        return None, Dictionary(torch.ones(1, 1), {"unused": torch.ones(1)}), 1
    if isinstance(atoms, GridAtoms):
        model = build_model(settings.sequence)
        return model, dictionaries.grid_of(atoms, model.schedule.frames), model.schedule.frames
    assert isinstance(atoms, FileAtoms)
    dictionary = inputs.load_dictionary(atoms)
    if settings.data.name != "phantom":
        return None, dictionary, dictionary.frames
    model = build_model(settings.sequence)
    if model.schedule.frames != dictionary.frames or not {"t1", "t2"} <= set(dictionary.names):
        raise InputError(
            f"The phantom is simulated over t1 and t2 with {model.schedule.frames} frames, but {atoms.path} "
            f"has {', '.join(dictionary.names)} and {dictionary.frames} frames. Set the sequence that made "
            "it, or choose other data."
        )
    return model, dictionary, dictionary.frames

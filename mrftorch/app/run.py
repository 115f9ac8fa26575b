"""One job: read what its settings name, call `reconstruct`, and fill the run folder."""

import logging
import math
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from mrftorch import io
from mrftorch._runtime.bookkeeping import Stopwatch
from mrftorch.app import data, outputs, records
from mrftorch.app.config import Job
from mrftorch.app.dashboard import Dashboard
from mrftorch.app.sequences import build_model, build_schedule, has_own_flips, read_pulseq
from mrftorch.app.settings import LabDictionary, MeasuredData, PhantomData
from mrftorch.app.targets import build_target
from mrftorch.app.truth import Truth, read_truth, truth_of_phantom
from mrftorch.dictionary.axes import grid_values
from mrftorch.dictionary.dictionary import Dictionary
from mrftorch.errors import InputError
from mrftorch.options import Grid
from mrftorch.pipeline import reconstruct
from mrftorch.recon.loop import Progress
from mrftorch.scan import Scan, Series

logger = logging.getLogger(__name__)


@torch.no_grad()
def run(
    job: Job, folder: Path, *, swept: dict[str, str] | None = None, talks: bool = True
) -> records.Metrics:
    """Fill `folder`, and return the metrics. `swept` names what sets a sweep's job apart."""
    watch = Stopwatch()
    torch.manual_seed(job.command.seed)
    with ExitStack() as stack:
        warnings = stack.enter_context(_told(talks))
        stack.enter_context(records.sole_use(folder))
        with watch("read"):
            provenance = records.provenance(job)
            atoms, grid, frames, pulseq = _atoms(job)
            outputs.require_inputs_safe(
                folder, job, atoms.names if isinstance(atoms, Dictionary) else tuple(grid)
            )
            scan, truth = _measurement(job, atoms, grid, frames, pulseq, watch)
            labels = data.read_regions(job, scan)
            keywords = _keywords(job)
        dashboard = Dashboard(folder, _row(job, swept or {}), scan, truth.maps)
        bar = stack.enter_context(tqdm(desc="Solve", leave=False, disable=None if talks else True))

        def report(progress: Progress) -> None:
            if bar.total is None:
                # Only now is it sure that this run will replace the last one.
                outputs.clear(folder)
                records.write_config(folder, job.values)
            bar.total = max(job.options.iterations, progress.iteration)
            bar.update(progress.iteration - bar.n)
            dashboard.iteration(progress, truth.score(progress.estimate))

        with watch("other"):
            result = reconstruct(scan, atoms, grid=grid or None, callback=report, **keywords)
            for stage, seconds in result.metrics["seconds"].items():
                watch.seconds[stage] = watch.seconds.get(stage, 0) + seconds
        with watch("write"):
            if job.values["dictionary.rank"] is not None:
                records.write_config(folder, job.values | {"dictionary.rank": result.metrics["rank"]})
            files = outputs.write_maps(folder, job, scan, result, truth.maps)
            if isinstance(job.data, PhantomData) and job.data.save and isinstance(scan, Scan):
                schedule = pulseq.model.schedule if pulseq and pulseq.model else build_schedule(job.sequence)
                files += outputs.write_scan(folder, scan, schedule, truth.maps)
            files += outputs.write_extras(folder, job, scan, result, labels, pulseq)
            dashboard.finish(result, warnings)
            metrics = truth.score(result) | result.metrics
        metrics |= {
            "unexplained": result.unexplained,
            "unexplained_by_frame": [round(each, 4) for each in result.unexplained_by_frame.tolist()],
            "warnings": warnings,
            "voxels": math.prod(scan.map_shape),
            "shape": outputs.file_shape(scan),
            "seconds": watch.seconds | {"total": sum(watch.seconds.values())},
            "threads": torch.get_num_threads(),
            "files": files,
        }
        records.write_metrics(folder, metrics | provenance)
    return metrics


def _atoms(job: Job) -> "tuple[Any, dict[str, Tensor], int, io.Pulseq | None]":
    """A model and its grid, a dictionary, or nothing for a plain image; the frames; any Pulseq file."""
    is_plain = isinstance(job.data, MeasuredData) and job.sequence.frames == 1
    if isinstance(job.atoms, LabDictionary) and not is_plain:
        dictionary = data.for_the_data(io.read_dictionary(**vars(job.atoms)), job.data)
        return dictionary, {}, dictionary.frames, read_pulseq(job, dictionary.frames)
    pulseq = read_pulseq(job, None)
    if is_plain or (model := build_model(job.sequence, pulseq)) is None:
        return None, {}, 1, pulseq
    assert isinstance(job.atoms, Grid)
    grid = grid_values(job.atoms)
    return model, grid, _frames_of(model, grid), pulseq


def _frames_of(model: Any, grid: dict[str, Tensor]) -> int:
    if hasattr(model, "schedule"):
        return model.schedule.frames
    return model(**{name: values[:1] for name, values in grid.items()}).shape[-1]


def _measurement(
    job: Job, atoms: Any, grid: dict[str, Tensor], frames: int, pulseq: "io.Pulseq | None", watch: Stopwatch
) -> tuple[Scan | Series, Truth]:
    if isinstance(job.data, MeasuredData):
        scan = data.read_measurement(job, frames, pulseq)
        truth = read_truth(job.data, scan)
        if isinstance(scan, Scan):
            return data.with_own_operator(scan, job.sampling), truth
        return scan if job.matched else data.undersampled(scan, job.sampling, job.command.seed), truth
    assert isinstance(job.data, PhantomData)
    model = atoms
    if isinstance(atoms, Dictionary):
        model, grid = build_model(job.sequence, pulseq), atoms.values
        if not {"t1", "t2"} <= grid.keys() or _frames_of(model, grid) != frames:
            raise InputError(
                f"The phantom is simulated over t1 and t2 with the sequence's frames, but dictionary.path "
                f"has {', '.join(grid)} and {frames} frames. Set the sequence that made it, or other data."
            )
    with watch("scan"):
        simulated, phantom = data.simulate(job, model, frames, grid, pulseq)
        return simulated, truth_of_phantom(phantom, model, simulated)


def _keywords(job: Job) -> dict[str, Any]:
    if job.unused:
        logger.warning("%s", " ".join(job.unused), extra={"kind": "unused"})
    is_built_in = isinstance(job.atoms, Grid) and job.sequence.frames != 1 and not has_own_flips(job.sequence)
    if isinstance(job.data, MeasuredData) and is_built_in and job.sequence.model is None:
        logger.warning(
            "Your data are matched against the built-in flip angles. Unless they were acquired with those, "
            "give yours with sequence.schedule=FILE.",
            extra={"kind": "schedule"},
        )
    keywords = dict(job.keywords)
    if not isinstance(keywords.get("prior"), str | None):
        keywords["prior"] = build_target("solver.prior", keywords["prior"])
    if isinstance(job.data, PhantomData):
        keywords["virtual_coils"] = None
    return keywords


def _row(job: Job, swept: dict[str, str]) -> dict[str, Any]:
    """The swept settings, as numbers where they are such; in a single run, all settings."""
    return {
        key: text if job.values.get(key) is None else job.values[key] for key, text in swept.items()
    } or job.values


@contextmanager
def _told(talks: bool) -> Iterator[dict[str, str]]:
    """Print the package's warnings and gather them by kind. If it `talks`, also say what it waits for."""
    warnings: dict[str, str] = {}

    class Teller(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            kind, message = getattr(record, "kind", "input"), record.getMessage()
            if record.levelno < logging.WARNING:
                tqdm.write(message)
            elif message not in warnings.get(kind, ""):
                warnings[kind] = f"{warnings.get(kind, '')} {message}".lstrip()
                tqdm.write(f"Warning: {message}", file=sys.stderr)

    package, teller = logging.getLogger("mrftorch"), Teller()
    level = package.level
    package.addHandler(teller)
    package.setLevel(logging.INFO if talks else logging.WARNING)
    try:
        yield warnings
    finally:
        package.removeHandler(teller)
        package.setLevel(level)

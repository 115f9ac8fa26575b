"""Cold nearest-atom search: our exact cover tree beside every peer.

A peer runs with its fastest setting that finds the nearest atom for 90% of a separate pilot set of queries,
or else with its most accurate one. A method that would take over two seconds is timed on a part of the
queries, and its time is scaled up; the note says so.
"""

import math
import statistics
from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import normalize

from experiments.benchmarks.matchers import COVER_TREE, METHODS, Matcher, Method
from experiments.benchmarks.problems import fisp_dictionary, noisy_queries, paper_dictionary
from experiments.benchmarks.report import Row, is_installed, measure, skipped
from experiments.common import NoReferenceData, reference_data
from mrftorch import io

NOISE_LEVELS = (0.0, 0.01, 0.05, 0.2)
_PILOT, _SCORED = 1024, 1024
_WANTED_RECALL, _SECONDS = 0.9, 2.0


def run() -> list[Row]:
    points = normalize(paper_dictionary().atoms)
    rows = list(compare(points, {f"noise {noise:g}": noisy_queries(points, noise) for noise in NOISE_LEVELS}))
    leads = []
    for case in dict.fromkeys(row.case for row in rows):
        times = [(row.method, row.seconds) for row in rows if row.case == case and row.seconds]
        leads.append(min(seconds for name, seconds in times if "mrftorch" not in name) / times[0][1])
    note = f"least {min(leads):.2f}×, geometric mean {statistics.geometric_mean(leads):.2f}×"
    return [*rows, Row("all four levels", "lead over each level's fastest peer", note=note)]


def run_other_cases() -> list[Row]:
    points = normalize(paper_dictionary().atoms)
    short, fisp = normalize(paper_dictionary().atoms[:, :8]), normalize(fisp_dictionary().atoms)
    complex_cases = {
        "complex density, noise 0.05": noisy_queries(points, 0.05, torch.complex64),
        "complex density, pure noise": noisy_queries(points, math.inf, torch.complex64),
    }
    rows = [
        *compare(points, complex_cases),
        *compare(points, {"pure noise": noisy_queries(points, math.inf)}),
        *compare(short, {"rank 8, noise 0.05": noisy_queries(short, 0.05)}),
        *compare(fisp, {"FISP, noise 0.05": noisy_queries(fisp, 0.05)}),
    ]
    try:
        folder = reference_data()
    except NoReferenceData as error:
        return [*rows, Row("measured tubes", "all", note=f"skipped: {error}")]
    tubes = io.read_dictionary(folder / "scanner-tubes/dictionary.mat", columns=["t1_ms", "t2_ms", "b1"])
    signals = io.read_series(folder / "scanner-tubes/images.mat", frames=tubes.frames).images.flatten(1).T
    return [*rows, *compare(normalize(tubes.atoms), {"measured tubes": normalize(signals[signals.any(1)])})]


def compare(points: Tensor, cases: dict[str, Tensor], methods: tuple[Method, ...] = METHODS) -> Iterator[Row]:
    """Each method on each case. The cases are all real or all complex."""
    points, is_complex = points.contiguous(), next(iter(cases.values())).is_complex()
    usable = [method for method in methods if method.takes_complex or not is_complex]
    metric = "phase_invariant" if is_complex else "euclidean"
    built = {method: method.build(points, metric) for method in usable if is_installed(method.module)}
    for case, queries in cases.items():
        for method in usable:
            if method not in built:
                yield skipped(case, method.name, method.module)
            else:
                yield _best_row(case, method, built[method], points, queries.contiguous())


def _best_row(
    case: str, method: Method, matchers: dict[str, Matcher], points: Tensor, queries: Tensor
) -> Row:
    pilot, trials = queries[-_PILOT:], []
    nearest = _nearest_distances(points, pilot)
    for setting, matcher in matchers.items():
        trial = measure(partial(matcher, pilot), repeats=3, budget=0.2)
        trials.append(
            (-min(_recall(points, pilot, trial.result, nearest), _WANTED_RECALL), trial.seconds, setting)
        )
    _, pilot_seconds, setting = min(trials)

    count = min(len(queries), max(_SCORED, int(len(pilot) * _SECONDS / pilot_seconds)))
    count = len(queries) if method is COVER_TREE or 2 * count > len(queries) else count
    timing, scored = measure(partial(matchers[setting], queries[:count])), queries[:_SCORED]
    recall = _recall(points, scored, timing.result[:_SCORED], _nearest_distances(points, scored))
    notes = (
        f"{recall:.1%} nearest",
        setting,
        f"scaled from {count:,} queries" if count < len(queries) else "",
    )
    seconds = timing.seconds * len(queries) / count
    return Row(case, method.name, seconds, timing.megabytes, "; ".join(filter(None, notes)))


def _nearest_distances(points: Tensor, queries: Tensor) -> Tensor:
    """By brute force in double precision."""
    exact = _unit_double(points.to(queries.dtype))
    overlaps = (_unit_double(some) @ exact.mH for some in queries.split(128))
    index = torch.cat(
        [(overlap.abs() if overlap.is_complex() else overlap).argmax(1) for overlap in overlaps]
    )
    return _distances(points[index], queries)


def _recall(points: Tensor, queries: Tensor, index: Tensor, nearest: Tensor) -> float:
    """The share of answers that are as near as the nearest, to the rounding of single precision."""
    return float((_distances(points[index], queries) <= nearest + 3e-7).double().mean())


def _distances(points: Tensor, queries: Tensor) -> Tensor:
    points, queries = _unit_double(points.to(queries.dtype)), _unit_double(queries)
    if queries.is_complex():
        points = points * torch.linalg.vecdot(points, queries).sgn()[:, None]
    return torch.linalg.vector_norm(points - queries, dim=1)


def _unit_double(vectors: Tensor) -> Tensor:
    return normalize(vectors.to(torch.promote_types(vectors.dtype, torch.float64)))

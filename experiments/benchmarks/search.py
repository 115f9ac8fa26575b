"""Cold nearest-atom search: our exact cover tree beside every peer.

A peer runs with its fastest setting that finds the nearest atom for 90% of a separate pilot set of queries,
or else with its most accurate one. A method that would take over half a second is timed on a part of the
queries, and its time is scaled up; the note says so. Each case comes again with building included.
"""

import math
import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from experiments.benchmarks.matchers import COVER_TREE, METHODS, Matcher, Method
from experiments.benchmarks.problems import fisp_dictionary, noisy_queries, paper_dictionary
from experiments.benchmarks.report import Row, is_installed, measure_in_turns, skipped
from experiments.common import NoReferenceData, reference_data
from mrftorch import io

NOISE_LEVELS = (0.0, 0.01, 0.05, 0.2)
_PILOT, _SCORED, _FINALISTS = 1024, 1024, 3
_WANTED_RECALL, _SECONDS = 0.9, 0.25
WITH_BUILDING = ", with building"


class _Plan(NamedTuple):
    """A setting of a method, and the number of queries to time it on."""

    method: Method
    setting: str
    queries: int


def run() -> list[Row]:
    points = normalize(paper_dictionary().atoms)
    rows = list(compare(points, {f"noise {noise:g}": noisy_queries(points, noise) for noise in NOISE_LEVELS}))
    leads = []
    for case in dict.fromkeys(row.case for row in rows if WITH_BUILDING not in row.case):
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
    built = {method: _build(method, points, metric) for method in usable if is_installed(method.module)}
    for case, queries in cases.items():
        queries = queries.contiguous()
        scored, pilot = queries[:_SCORED], queries[-_PILOT:]
        nearest, in_pilot = _nearest_distances(points, scored), _nearest_distances(points, pilot)
        recall = partial(_recall, points, pilot, nearest=in_pilot)
        plans = [plan for method in built for plan in _plans(method, built[method][0], recall, queries)]
        works = {
            plan: partial(built[plan.method][0][plan.setting], queries[: plan.queries]) for plan in plans
        }
        timings, whole = measure_in_turns(works, budget=0.6), []
        seconds = {plan: timings[plan].seconds * len(queries) / plan.queries for plan in plans}
        for method in usable:
            if method not in built:
                yield skipped(case, method.name, method.module)
                continue
            own = [plan for plan in plans if plan.method is method]
            best = min(own, key=seconds.__getitem__)
            notes = (
                f"{_recall(points, scored, timings[best].result[:_SCORED], nearest):.1%} nearest",
                best.setting,
                f"scaled from {best.queries:,} queries" if best.queries < len(queries) else "",
            )
            yield Row(
                case, method.name, seconds[best], timings[best].megabytes, "; ".join(filter(None, notes))
            )
            total, setting = min(
                (seconds[plan] + built[method][1][plan.setting], plan.setting) for plan in own
            )
            whole.append(Row(case + WITH_BUILDING, method.name, total, note=setting))
        yield from whole


def _build(method: Method, points: Tensor, metric: str) -> tuple[dict[str, Matcher], dict[str, float]]:
    """Each setting's matcher, and the seconds that its index took. A small one is built first, to compile."""
    list(method.build(points[:_PILOT], metric))
    matchers, seconds, began = dict[str, Matcher](), dict[str, float](), time.perf_counter()
    for index in method.build(points, metric):
        matchers, seconds = matchers | index, seconds | dict.fromkeys(index, time.perf_counter() - began)
        began = time.perf_counter()
    return matchers, seconds


def _plans(
    method: Method, matchers: dict[str, Matcher], recall: Callable[[Tensor], float], queries: Tensor
) -> list[_Plan]:
    """The settings to time. A short pilot cannot rank the quick ones, so several of those go on."""
    pilot = queries[-_PILOT:]
    recalls = {setting: min(recall(matcher(pilot)), _WANTED_RECALL) for setting, matcher in matchers.items()}
    accurate = [setting for setting, share in recalls.items() if share == max(recalls.values())]
    trials = measure_in_turns({setting: partial(matchers[setting], pilot) for setting in accurate}, 1, 0.02)
    accurate.sort(key=lambda setting: trials[setting].seconds)
    count = max(_SCORED, int(len(pilot) * _SECONDS / trials[accurate[0]].seconds))
    finalists = accurate[: _FINALISTS if count > len(queries) else 1]
    count = len(queries) if method is COVER_TREE or 2 * count > len(queries) else count
    return [_Plan(method, setting, count) for setting in finalists]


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

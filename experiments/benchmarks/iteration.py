"""A whole IPG iteration of the default run beside one pass of exhaustive search; growth with voxels."""

import statistics
from functools import partial
from typing import NamedTuple

from torch import Tensor
from torch.nn.functional import normalize

import mrftorch as mrf
from experiments.benchmarks.matchers import EXHAUSTIVE, FAISS_FLAT
from experiments.benchmarks.problems import paper_dictionary
from experiments.benchmarks.report import Row, in_new_process, is_installed, measure, skipped
from mrftorch.phantoms import brain, simulate_scan


class _Run(NamedTuple):
    solver: mrf.IPG
    kspace: Tensor
    operator: mrf.EPI


def run() -> list[Row]:
    solver, kspace, operator = _default_run((256, 256))
    result = solver(kspace, operator)

    def loop_seconds() -> float:
        seconds: list[float] = []
        solver(kspace, operator, callback=lambda progress: seconds.append(progress.seconds))
        return seconds[-1] / len(seconds)

    case, times = "default run, 256 × 256", [loop_seconds() for _ in range(15)]
    note = f"mean of {result.iterations}; best of 15 runs; median {statistics.median(times):.3g} s"
    rows = [Row(case, "mrftorch IPG iteration, ε = 0.4", min(times), note=note)]

    points = normalize(paper_dictionary().atoms)
    queries = normalize(result.unprojected.flatten(1).T).contiguous()
    for method in (EXHAUSTIVE, FAISS_FLAT):
        if not is_installed(method.module):
            rows.append(skipped(case, method.name, method.module))
            continue
        matchers = method.build(points, "euclidean").items()
        timings = {name: measure(partial(matcher, queries), budget=4) for name, matcher in matchers}
        best = min(timings, key=lambda name: timings[name].seconds)
        rows.append(timings[best].row(case, f"{method.name}, search alone", best))
    return rows


def run_voxels() -> list[Row]:
    """256² and 800 × 820, which is ten times as many voxels, each in a process of its own."""
    return [in_new_process(partial(_whole_reconstruction, shape)) for shape in ((256, 256), (800, 820))]


def _whole_reconstruction(shape: tuple[int, int]) -> Row:
    solver, kspace, operator = _default_run((32, 32))
    solver(kspace, operator)
    solver, kspace, operator = _default_run(shape)
    timing = measure(partial(solver, kspace, operator), repeats=15, budget=15)
    note = f"{timing.result.iterations} iterations, with the adjoint"
    return timing.row("growth with voxels", f"{shape[0]} × {shape[1]}", note)


def _default_run(shape: tuple[int, int]) -> _Run:
    dictionary = paper_dictionary()
    assert dictionary.model is not None
    operator = mrf.EPI.lattice(shape, dictionary.frames, ratio=16)
    solver = mrf.IPG(mrf.ConeProjection(dictionary, 0.4, density="real"), step="ratio")
    return _Run(solver, simulate_scan(brain(shape), dictionary.model, operator), operator)

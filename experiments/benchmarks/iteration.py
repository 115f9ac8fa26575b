"""A whole IPG iteration of the default run beside one pass of exhaustive search; growth with voxels."""

import statistics
from functools import partial

from torch.nn.functional import normalize

from experiments.benchmarks.matchers import EXHAUSTIVE, FAISS_FLAT
from experiments.benchmarks.problems import default_run, iteration_seconds, paper_dictionary
from experiments.benchmarks.released import VERSIONS, run_function
from experiments.benchmarks.report import Row, in_new_process, is_installed, measure, skipped


def run() -> list[Row]:
    case, rows = "default run, 256 × 256", []
    turns = [
        {version: run_function(version, iteration_seconds).result for version in VERSIONS} for _ in range(2)
    ]
    for version in VERSIONS:
        times = [seconds for turn in turns for seconds in turn[version]]
        note = f"best of {len(times)} runs; median {statistics.median(times):.3g} s"
        rows.append(Row(case, f"IPG iteration at ε = 0.4, {version}", min(times), note=note))

    solver, kspace, operator = default_run((256, 256))
    result = solver(kspace, operator)
    points = normalize(paper_dictionary().atoms)
    queries = normalize(result.unprojected.flatten(1).T).contiguous()
    for method in (EXHAUSTIVE, FAISS_FLAT):
        if not is_installed(method.module):
            rows.append(skipped(case, method.name, method.module))
            continue
        matchers = [each for index in method.build(points, "euclidean") for each in index.items()]
        timings = {name: measure(partial(matcher, queries), budget=4) for name, matcher in matchers}
        best = min(timings, key=lambda name: timings[name].seconds)
        rows.append(timings[best].row(case, f"{method.name}, search alone", best))
    return rows


def run_voxels() -> list[Row]:
    """256² and 800 × 820, which is ten times as many voxels, each in a process of its own."""
    return [in_new_process(partial(_whole_reconstruction, shape)) for shape in ((256, 256), (800, 820))]


def _whole_reconstruction(shape: tuple[int, int]) -> Row:
    solver, kspace, operator = default_run((32, 32))
    solver(kspace, operator)
    solver, kspace, operator = default_run(shape)
    timing = measure(partial(solver, kspace, operator), repeats=15, budget=15)
    note = f"{timing.result.iterations} iterations, with the adjoint"
    return timing.row("growth with voxels", f"{shape[0]} × {shape[1]}", note)

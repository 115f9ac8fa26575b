"""A million atoms over T1, T2 and B1: the time and memory to make them, and warm search among them."""

import math
import time
from functools import partial

import torch
from torch.nn.functional import normalize

import mrftorch as mrf
from experiments.benchmarks.problems import QUERIES, paper_dictionary
from experiments.benchmarks.released import CURRENT, VERSIONS, run_function
from experiments.benchmarks.report import Row, measure, peak_megabytes
from mrftorch.physics.trains import paper_schedule

# Counts of T1, T2 and B1 values.
_COUNTS = (241, 202, 21)
_NOISE_LEVELS = (0.003, 0.05)


def run() -> list[Row]:
    """Each version makes the million atoms in a process of its own, after a few to compile its kernels."""
    rows = _warm_search(mrf.ConeProjection(paper_dictionary(), 0.4, density="real"), "T1, T2")
    rows += [row for version in VERSIONS for row in run_function(version, partial(_make, version)).result]
    return sorted(rows, key=lambda row: row.case)


def _make(version: str) -> list[Row]:
    _projection((10, 10, 3))
    began = time.perf_counter()
    project = _projection(_COUNTS)
    seconds, case = (
        time.perf_counter() - began,
        f"simulate, compress and index {len(project.dictionary):,} atoms",
    )
    made = Row(case, version, seconds, peak_megabytes(), "peak of the whole process")
    return [made, *(_warm_search(project, "T1, T2, B1") if version == CURRENT else [])]


def _projection(counts: tuple[int, int, int]) -> mrf.ConeProjection:
    grid = mrf.parameter_grid(
        t1=torch.logspace(math.log10(0.1), math.log10(5.0), counts[0]),
        t2=torch.logspace(math.log10(0.02), math.log10(1.8), counts[1]),
        b1=torch.linspace(0.7, 1.3, counts[2]),
    )
    dictionary = mrf.Dictionary.simulate(mrf.BalancedSSFP(paper_schedule()), rank=24, **grid)
    return mrf.ConeProjection(dictionary, 0.4, density="real")


def _warm_search(project: mrf.ConeProjection, parameters: str) -> list[Row]:
    """Each voxel has its own off-grid tissue, and starts from its answer under other noise."""
    dictionary, generator = project.dictionary, torch.Generator().manual_seed(0)
    assert dictionary.model is not None
    t1, t2, b1 = torch.rand(3, QUERIES, generator=generator)
    tissues = {"t1": 0.3 * 15**t1, "t2": 0.03 * 10**t2, "b1": 0.8 + 0.4 * b1}
    signals = dictionary.model(**{name: tissues[name] for name in dictionary.names}).real
    clean, tree, rows = normalize(dictionary.encode(signals)), project.tree, []
    assert tree is not None
    for noise in _NOISE_LEVELS:
        before, now = normalize(
            clean + noise * normalize(torch.randn(2, *clean.shape, generator=generator), dim=2), dim=2
        )
        timing = measure(partial(tree.search, now, 0.4, tree.search(before, 0.4).index), repeats=10)
        note = f"{timing.result.evaluations.float().mean():.0f} distances a query"
        rows.append(
            timing.row(f"warm search, noise {noise}", f"{len(dictionary):,} atoms: {parameters}", note)
        )
    return rows

"""The search kernel against the machine: scaling with threads, and the share of the arithmetic peak."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch.nn.functional import normalize

import mrftorch as mrf
from experiments.benchmarks.problems import noisy_queries, paper_dictionary
from experiments.benchmarks.report import Row, measure, measure_in_turns
from mrftorch._runtime.kernels import Array, kernel
from mrftorch._runtime.lanes import LANES, load, smallest
from mrftorch._runtime.threads import run_in_chunks

_CHAINS, _STEPS, _CALLS = 12, 1 << 18, 128
_PEAK = "multiply-adds in registers"


def run() -> list[Row]:
    points = normalize(paper_dictionary().atoms)
    queries, threads = noisy_queries(points, 0.05), torch.get_num_threads()
    tree, exhaustive = mrf.CoverTree(points), mrf.ExhaustiveSearch(points)

    numbers = np.linspace(0.1, 0.9, _CHAINS * LANES, dtype=np.float32)
    _multiply_add(numbers, 1)
    works: dict[str, Callable[[], object]] = {
        "cover tree, noise 0.05": partial(tree.search, queries),
        _PEAK: partial(run_in_chunks, lambda i, j: _multiply_add(numbers, _STEPS * (j - i)), _CALLS, 1),
    }

    def on_threads(name: str, count: int) -> None:
        torch.set_num_threads(count)
        works[name]()

    turns = {(name, count): partial(on_threads, name, count) for name in works for count in (threads, 1)}
    timings = measure_in_turns(turns, rounds=6, budget=1.5)
    torch.set_num_threads(threads)
    rows = [timing.row(name, f"threads: {count}") for (name, count), timing in timings.items()]

    peak = 2 * LANES * _CHAINS * _STEPS * _CALLS / timings[_PEAK, threads].seconds
    rows.append(Row("arithmetic", _PEAK, note=f"{peak / 1e9:.0f} GFLOP/s: the peak"))
    for name, search in (("cover tree", tree), ("exhaustive", exhaustive)):
        timing = measure(partial(search.search, queries), repeats=20)
        rate = 2 * points.shape[1] * int(timing.result.evaluations.sum()) / timing.seconds
        rows.append(Row("arithmetic", name, note=f"{rate / 1e9:.0f} GFLOP/s: {rate / peak:.1%} of the peak"))
    return rows


@kernel
def _multiply_add(numbers: Array, steps: int) -> float:
    """Twelve independent chains, enough to keep the vector units full."""
    a, b, c, d = load(numbers, 0), load(numbers, 1), load(numbers, 2), load(numbers, 3)
    e, f, g, h = load(numbers, 4), load(numbers, 5), load(numbers, 6), load(numbers, 7)
    i, j, k, m = load(numbers, 8), load(numbers, 9), load(numbers, 10), load(numbers, 11)
    x = load(numbers, 0)
    for _ in range(steps):
        a, b, c, d = a * x + x, b * x + x, c * x + x, d * x + x
        e, f, g, h = e * x + x, f * x + x, g * x + x, h * x + x
        i, j, k, m = i * x + x, j * x + x, k * x + x, m * x + x
    return smallest(a + b + c + d + e + f + g + h + i + j + k + m)

"""`mrf.match` beside the two searches that it chooses from, building included, over the image's size."""

import math
from functools import partial

import torch
from torch import Tensor

import mrftorch as mrf
from experiments.benchmarks.problems import noisy_queries, paper_dictionary
from experiments.benchmarks.report import Row, measure_in_turns

_SIDES = (32, 48, 64, 96, 128, 256, 512)
# Beyond this, exhaustive search takes seconds, and is far behind.
_LARGEST_EXHAUSTIVE = 128


def run() -> list[Row]:
    """Coefficient images with noise of 5% and a complex density, which is the default."""
    dictionary, rows = paper_dictionary(), []
    signals = noisy_queries(torch.nn.functional.normalize(dictionary.atoms), 0.05, torch.complex64)

    def by(search: str, images: Tensor) -> mrf.Reconstruction:
        return mrf.ConeProjection(dictionary, search=search)(images)

    for search in ("cover_tree", "exhaustive"):
        by(search, signals[:16].T.reshape(-1, 4, 4))
    for side in _SIDES:
        images = signals.repeat(math.ceil(side**2 / len(signals)), 1)[: side**2].T.reshape(-1, side, side)
        works = {
            "match": partial(mrf.match, images, dictionary),
            "cover_tree": partial(by, "cover_tree", images),
        }
        if side <= _LARGEST_EXHAUSTIVE:
            works["exhaustive"] = partial(by, "exhaustive", images)
        timings = measure_in_turns(works, rounds=15, budget=8, calls=1)
        ratio = timings["match"].seconds / min(timings[name].seconds for name in list(works)[1:])
        notes = {"match": f"{ratio:.2f} of the faster"}
        rows += [
            timing.row(f"{side} × {side}", name, notes.get(name, "")) for name, timing in timings.items()
        ]
    return rows

"""The dictionaries, queries and scans that several benchmarks share."""

from functools import cache

import torch
from torch import Tensor
from torch.nn.functional import normalize

import mrftorch as mrf
from mrftorch.dictionary.grids import paper_grid
from mrftorch.phantoms import brain, simulate_scan
from mrftorch.physics.trains import fisp_schedule, paper_schedule

QUERIES = 65536


@cache
def paper_dictionary() -> mrf.Dictionary:
    return mrf.Dictionary.simulate(mrf.BalancedSSFP(paper_schedule()), rank=24, **paper_grid())


def fisp_dictionary() -> mrf.Dictionary:
    return mrf.Dictionary.simulate(mrf.FISP(fisp_schedule()), rank=24, **paper_grid())


def noisy_queries(points: Tensor, noise: float, dtype: torch.dtype = torch.float32) -> Tensor:
    """Unit queries: random points, at random phases if complex, plus a Gaussian vector of norm `noise`."""
    generator = torch.Generator().manual_seed(1)
    clean = points[torch.randint(len(points), (QUERIES,), generator=generator)].to(dtype)
    if dtype.is_complex:
        clean = clean * torch.randn(QUERIES, 1, dtype=dtype, generator=generator).sgn()
    direction = normalize(torch.randn(clean.shape, dtype=dtype, generator=generator))
    return direction if noise == torch.inf else normalize(clean + noise * direction)


def default_run(shape: tuple[int, int]) -> tuple[mrf.IPG, Tensor, mrf.EPI]:
    """The solver, k-space and operator of the command without settings."""
    dictionary = paper_dictionary()
    assert dictionary.model is not None
    operator = mrf.EPI.lattice(shape, dictionary.frames, ratio=16)
    solver = mrf.IPG(mrf.ConeProjection(dictionary, 0.4, density="real"), step="ratio")
    return solver, simulate_scan(brain(shape), dictionary.model, operator), operator


def iteration_seconds(runs: int = 15) -> list[float]:
    """The mean time of an iteration, in each of several default runs."""
    solver, kspace, operator = default_run((256, 256))

    def mean() -> float:
        seconds: list[float] = []
        solver(kspace, operator, callback=lambda progress: seconds.append(progress.seconds))
        return seconds[-1] / len(seconds)

    return [mean() for _ in range(runs)]

"""The dictionaries and queries that several benchmarks share."""

from functools import cache

import torch
from torch import Tensor
from torch.nn.functional import normalize

import mrftorch as mrf
from mrftorch.dictionary.grids import paper_grid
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

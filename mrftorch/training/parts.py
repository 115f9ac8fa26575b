"""The sampling and the untrained network that the settings describe."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from mrftorch.dictionary.dictionary import Dictionary, Model
from mrftorch.dictionary.grids import parameter_grid
from mrftorch.nn import ResidualPrior, TangentStep, UnrolledNetwork
from mrftorch.operators import EPI, NUFFT, LinearOperator, trajectories
from mrftorch.phantoms import coil_maps
from mrftorch.recon.projection import ConeProjection
from mrftorch.training.settings import Network, Scans

_B1_STEP = 0.05


def sampling(scans: Scans, shape: Sequence[int], frames: int, ratio: float) -> LinearOperator:
    maps = coil_maps(shape, scans.coils) if scans.coils > 1 else None
    if scans.sampling.startswith("epi"):
        return (EPI.lattice if scans.sampling == "epi" else EPI.random)(shape, frames, ratio, coil_maps=maps)
    return NUFFT(getattr(trajectories, scans.sampling)(shape, frames, ratio).float(), shape, maps)


def b1_field(shape: Sequence[int], limits: Sequence[float], random: np.random.Generator) -> Tensor:
    """A smooth wave within the limits."""
    rows, columns = torch.meshgrid(*(torch.arange(size) for size in shape), indexing="ij")
    slopes, (low, high) = random.normal(0, 0.02, 2), limits
    return (
        low + (high - low) * (1 + (random.uniform(0, 7) + slopes[0] * rows + slopes[1] * columns).sin()) / 2
    )


def new_network(shape: Network, model: Model) -> UnrolledNetwork:
    """The grid can be coarse, since each projection is refined."""
    axes = {
        name: torch.logspace(math.log10(low), math.log10(high), shape.grid)
        for name, low, high in (("t1", 0.05, 5), ("t2", 0.01, 4))
    }
    if shape.b1 is not None:
        low, high = shape.b1
        axes["b1"] = torch.linspace(low, high, 1 + math.ceil((high - low) / _B1_STEP - 1e-6))
    grid: dict[str, Any] = parameter_grid(**axes)
    dictionary = Dictionary.simulate(model, rank=shape.rank, **grid)
    prior = ResidualPrior(shape.rank, width=shape.width, depth=shape.depth)
    prior.lead = normalize(normalize(dictionary.atoms).real.mean(0), dim=0)
    return UnrolledNetwork(
        ConeProjection(dictionary, shape.epsilon, hold=None if shape.b1 is None else "b1"),
        prior,
        shape.iterations,
        step="fitted",
        refine=TangentStep(dictionary),
    )

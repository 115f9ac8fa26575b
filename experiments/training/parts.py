"""The sampling and the untrained network that the settings describe."""

import math

import torch

import mrftorch as mrf
from experiments.training import settings
from mrftorch.dictionary.grids import parameter_grid
from mrftorch.errors import InputError
from mrftorch.nn import ConvolutionalPrior, TangentStep, UnrolledNetwork
from mrftorch.operators import LinearOperator, trajectories
from mrftorch.phantoms import coil_maps
from mrftorch.physics.models import SignalModel

_CARTESIAN = {"epi": mrf.EPI.lattice, "epi_random": mrf.EPI.random}
_TRAJECTORIES = {"spiral": trajectories.spiral, "radial": trajectories.radial}


def sampling(name: str, size: int, frames: int, ratio: float, coils: int) -> LinearOperator:
    shape = (size, size)
    maps = coil_maps(shape, coils) if coils > 1 else None
    if name in _CARTESIAN:
        return _CARTESIAN[name](shape, frames, ratio, coil_maps=maps)
    if name in _TRAJECTORIES:
        return mrf.NUFFT(_TRAJECTORIES[name](shape, frames, ratio), shape, coil_maps=maps)
    raise InputError(f"scans.sampling is {name!r}; choose from {', '.join(_CARTESIAN | _TRAJECTORIES)}.")


def log_dictionary(model: SignalModel, count: int, rank: int) -> mrf.Dictionary:
    """`count` values each of T1 (0.1–5 s) and T2 (0.01–2 s), in those pairs that have T2 below T1."""
    t1, t2 = parameter_grid(
        t1=torch.logspace(math.log10(0.1), math.log10(5.0), count),
        t2=torch.logspace(math.log10(0.01), math.log10(2.0), count),
    ).values()
    return mrf.Dictionary.simulate(model, rank=rank, t1=t1[t2 < t1], t2=t2[t2 < t1])


def new_network(shape: settings.Network, model: SignalModel) -> UnrolledNetwork:
    """The grid can be coarse, since each projection is refined."""
    dictionary = log_dictionary(model, shape.grid, shape.rank)
    return UnrolledNetwork(
        mrf.ConeProjection(dictionary, shape.epsilon),
        ConvolutionalPrior(shape.rank, width=shape.width, depth=shape.depth),
        shape.iterations,
        refine=TangentStep(dictionary),
    )

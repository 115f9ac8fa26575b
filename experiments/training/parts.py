"""The sampling and the untrained network that the settings describe."""

import mrftorch as mrf
from experiments.common import tissue_grid
from experiments.training import settings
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


def new_network(shape: settings.Network, model: SignalModel) -> UnrolledNetwork:
    """The grid can be coarse, since each projection is refined."""
    dictionary = mrf.Dictionary.simulate(model, rank=shape.rank, **tissue_grid(shape.grid))
    return UnrolledNetwork(
        mrf.ConeProjection(dictionary, shape.epsilon),
        ConvolutionalPrior(shape.rank, width=shape.width, depth=shape.depth),
        shape.iterations,
        refine=TangentStep(dictionary),
    )

"""Small scans and networks for the tests of the layers."""

import torch

import mrftorch as mrf
from mrftorch.nn import ConvolutionalPrior, TangentStep, UnrolledNetwork
from mrftorch.operators.trajectories import radial
from mrftorch.phantoms import coil_maps, from_maps, simulate_scan

FRAMES, RANK, SHAPE = 12, 4, (6, 5)


def small_model(flip=None):
    flip = torch.linspace(0.3, 1.1, FRAMES, dtype=torch.float64) if flip is None else flip
    return mrf.FISP(mrf.Schedule(flip, tr=0.06, te=0.02, inversion_time=0.02))


def small_dictionary(model=None, dtype=torch.float32):
    grid = mrf.parameter_grid(
        t1=torch.logspace(-0.6, 0.4, 9, dtype=dtype), t2=torch.logspace(-1.5, -0.6, 7, dtype=dtype)
    )
    return mrf.Dictionary.simulate(model or small_model(), **grid).compress(RANK)


def small_operator(kind="epi", shape=SHAPE, maps=None):
    maps = coil_maps(shape, 2) if maps is None else maps
    if kind == "epi":
        return mrf.EPI.lattice(shape, FRAMES, ratio=2, coil_maps=maps)
    return mrf.NUFFT(radial(shape, FRAMES, ratio=3), shape, coil_maps=maps)


def small_scan(operator, seed=0, dtype=torch.float32):
    generator = torch.Generator().manual_seed(seed)
    t1, t2, size, phase = torch.rand(4, *operator.shape, generator=generator, dtype=dtype)
    phantom = from_maps({"t1": 0.5 + t1, "t2": 0.06 + 0.1 * t2, "pd": torch.polar(0.5 + size, phase)})
    return simulate_scan(phantom, small_model(), operator, snr_db=50, seed=seed)


def random_prior(rank=RANK, **settings):
    """The built-in prior, changed so that it does something."""
    prior = ConvolutionalPrior(rank, **settings)
    torch.nn.init.normal_(prior.layers[-1].weight, std=0.05)
    return prior


def small_network(dictionary=None, iterations=3, **settings):
    dictionary = dictionary or small_dictionary()
    prior = random_prior(width=8, depth=2).to(dictionary.atoms.dtype)
    return UnrolledNetwork(
        mrf.ConeProjection(dictionary), prior, iterations, refine=TangentStep(dictionary), **settings
    )

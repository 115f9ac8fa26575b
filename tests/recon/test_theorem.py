"""Theorem 1 of the paper, on a problem whose embedding constants are known exactly."""

import math
from functools import cache, partial

import pytest
import torch
from torch.nn.functional import normalize

import mrftorch as mrf
from experiments.spectra import run_theorem, small_problem

problem_of = cache(small_problem)


def largest_delta(problem):
    """Just inside β < (2 − 2δ + δ²) α."""
    return 0.98 * (1 - math.sqrt(problem.beta / problem.alpha - 1))


def cone_distances(problem, images):
    """From each pixel to the ray of each atom, `(atoms, pixels)`, and the weights of the nearest points."""
    units = normalize(problem.dictionary.atoms)
    weights = (units @ images).clamp(min=0)
    return (images - units[:, :, None] * weights[:, None]).norm(dim=1), weights


def worst_projection(problem, epsilon, images, spatial_dims):
    """A point of the cones exactly 1 + ε times as far as the nearest, on the worst atom that allows it."""
    distances, weights = cone_distances(problem, images)
    allowed = (1 + epsilon) * distances.amin(0)
    distance, atom = torch.where(distances <= allowed, distances, -1).max(0)
    weight = weights.gather(0, atom[None])[0] + (allowed**2 - distance**2).sqrt()
    return normalize(problem.dictionary.atoms)[atom].T * weight


def bounds_of(problem, trial, delta):
    """Check the theorem's conditions, and return its bound at each iteration."""
    alpha, beta, epsilon, step = problem.alpha, problem.beta, trial.epsilon, trial.step
    assert len(problem.matrix) < problem.truth.numel()
    assert cone_distances(problem, problem.truth)[0].amin(0).max() < 1e-12
    assert math.sqrt(epsilon + epsilon**2) <= delta * math.sqrt(alpha) / problem.norm + 1e-12
    assert beta < (2 - 2 * delta + delta**2) * alpha
    assert 1 / ((2 - 2 * delta + delta**2) * alpha) < step <= 1 / beta
    rho = math.sqrt(1 / (step * alpha) - 1) + delta
    kappa = 2 * math.sqrt(beta) / alpha + math.sqrt(step) * delta
    assert rho < 1
    return [rho**k * float(problem.truth.norm()) + kappa / (1 - rho) * trial.noise for k in range(1, 13)]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("share", [0, 0.3, 1])
@pytest.mark.parametrize("noise", [0, 0.01, 0.3])
@pytest.mark.parametrize("worst", [False, True], ids=["tree", "worst"])
def test_the_bound_holds_at_each_iteration(seed, share, noise, worst):
    problem = problem_of(seed)
    delta = share * largest_delta(problem)
    trial = run_theorem(problem, delta, noise)
    assert (trial.epsilon > 0) == (share > 0)
    if worst:
        trial = run_theorem(problem, delta, noise, partial(worst_projection, problem, trial.epsilon))
    bounds = bounds_of(problem, trial, delta)
    assert trial.bounds == pytest.approx(bounds)
    for estimate, bound in zip(trial.estimates, bounds, strict=True):
        assert (estimate.series() - problem.truth).norm() <= bound


def test_the_tree_gives_a_cone_projection_that_is_inexact_but_within_epsilon():
    excesses = []
    for problem in map(problem_of, range(3)):
        trial = run_theorem(problem, largest_delta(problem), noise=0.3)
        for estimate in trial.estimates:
            nearest = cone_distances(problem, estimate.unprojected)[0].amin(0)
            excesses.append(
                float(((estimate.coefficients - estimate.unprojected).norm(dim=0) / nearest).max())
            )
            assert excesses[-1] <= 1 + trial.epsilon
    assert max(excesses) > 1 + 1e-6


def test_a_step_outside_the_conditions_breaks_the_bound():
    problem = problem_of(0)
    trial = run_theorem(problem, delta=0, noise=0)
    operator = mrf.Dense(problem.matrix, (2,))
    solver = mrf.IPG(mrf.ConeProjection(problem.dictionary, density="real"), 12, step=0.4 / problem.beta)
    assert (solver(operator(problem.truth), operator).series() - problem.truth).norm() > trial.bounds[-1]


def test_a_delta_outside_the_conditions_is_refused():
    with pytest.raises(ValueError, match="does not hold"):
        run_theorem(problem_of(0), 1.05 * largest_delta(problem_of(0)), noise=0)

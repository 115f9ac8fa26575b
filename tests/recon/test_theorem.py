"""Theorem 1 of the paper, on a problem whose embedding constants are known exactly."""

import math
from functools import cache, partial
from itertools import pairwise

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


def constants_of(problem, trial, delta):
    """Check the theorem's conditions, and return its ρ and κ."""
    alpha, beta, epsilon, step = problem.alpha, problem.beta, trial.epsilon, trial.step
    assert len(problem.matrix) < problem.truth.numel()
    assert cone_distances(problem, problem.truth)[0].amin(0).max() < 1e-12
    assert math.sqrt(epsilon + epsilon**2) <= delta * math.sqrt(alpha) / problem.norm + 1e-12
    assert beta < (2 - 2 * delta + delta**2) * alpha
    assert 1 / ((2 - 2 * delta + delta**2) * alpha) < step <= 1 / beta
    rho = math.sqrt(1 / (step * alpha) - 1) + delta
    kappa = 2 * math.sqrt(beta) / alpha + math.sqrt(step) * delta
    assert rho < 1
    return rho, kappa


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("share", [0, 0.3, 0.6, 1])
@pytest.mark.parametrize("noise", [0, 0.0003, 0.001])
@pytest.mark.parametrize("worst", [False, True], ids=["tree", "worst"])
def test_each_iteration_contracts_the_error_as_the_proof_says(seed, share, noise, worst):
    """eₖ₊₁ ≤ ρ eₖ + κ w gives the theorem by induction, and unlike its sum it still bites as ρ nears 1."""
    problem = problem_of(seed)
    delta, size = share * largest_delta(problem), float(problem.truth.norm())
    trial = run_theorem(problem, delta, noise)
    assert (trial.epsilon > 0) == (share > 0)
    if worst:
        trial = run_theorem(problem, delta, noise, partial(worst_projection, problem, trial.epsilon))
    rho, kappa = constants_of(problem, trial, delta)
    floor = kappa * trial.noise
    assert rho * size + floor < size, "a solver that stays at zero would pass"
    assert trial.bounds == pytest.approx([rho**k * size + floor / (1 - rho) for k in range(1, 13)])
    errors = [size, *(float((estimate.series() - problem.truth).norm()) for estimate in trial.estimates)]
    for (before, after), bound in zip(pairwise(errors), trial.bounds, strict=True):
        assert after <= min(rho * before + floor, bound)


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

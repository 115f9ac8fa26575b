from functools import partial

import pytest
import torch

import mrftorch as mrf
from experiments.error_bars import coverage
from mrftorch import phantoms
from mrftorch.operators import trajectories
from tests.calibrate.small_scans import FRAMES, MODEL, atoms

SHAPE = (48, 48)
HEAD = phantoms.brain(SHAPE, seed=2, phase=1.0)


def covered(result, std):
    errors = {name: (result.maps[name] - HEAD.maps[name]).abs() for name in ("t1", "t2")}
    return [float((error <= 2 * std[name])[HEAD.mask].float().mean()) for name, error in errors.items()]


def scanned(kind, snr_db):
    maps = phantoms.coil_maps(SHAPE, 3)
    places = {"rows": mrf.EPI.random(SHAPE, FRAMES, 4).rows}
    if kind == "spiral":
        places = {"trajectory": trajectories.spiral(SHAPE, FRAMES, 8).float()}
    operator = mrf.Scan(torch.empty(0), SHAPE, coil_maps=maps, **places).operator()
    return mrf.Scan(
        phantoms.simulate_scan(HEAD, MODEL, operator, snr_db=snr_db), SHAPE, coil_maps=maps, **places
    )


@pytest.mark.parametrize("snr_db", [20, 40])
@pytest.mark.parametrize("sampling", ["Cartesian", "spiral"])
def test_two_deviations_cover_the_truth(sampling, snr_db):
    shares = coverage(phantoms.brain((96, 96), seed=4, phase=1.0), sampling, snr_db, cache=None)
    assert all(0.88 < share < 0.995 for share in shares), shares


@pytest.mark.parametrize("kind", ["spiral", "rows"])
def test_the_bound_misses_the_aliasing(kind):
    scan = scanned(kind, 40)
    result = mrf.reconstruct(scan, atoms(), uncertainty=True, cache=None)
    bound = mrf.cramer_rao(result, atoms(), scan.kspace, scan.operator())
    assert min(covered(result, bound.std)) < 0.7 < min(covered(result, result.std))


def test_an_unknown_solver_never_gets_less_than_the_bound_and_a_batch_keeps_its_items_apart():
    scans = [scanned("rows", snr_db) for snr_db in (25, 25)]
    kspace, operator = torch.stack([scans[0].kspace, 0 * scans[1].kspace]), scans[0].operator()
    solver = partial(mrf.IPG(mrf.ConeProjection(atoms()), 8), operator=operator)
    estimate = solver(kspace)
    bars, bound = (each(estimate, atoms(), kspace, operator) for each in (mrf.uncertainty, mrf.cramer_rao))
    for name, std in bars.std.items():
        assert (std >= 0.999 * bound.std[name]).all() and std[0][HEAD.mask].all() and not std[1].any()


def test_images_have_the_bound():
    series = MODEL(t1=torch.full((3, 3), 0.9), t2=0.07).movedim(-1, 0)
    result = mrf.match(series, atoms())
    bars, bound = (each(result, atoms(), series, noise=0.1) for each in (mrf.uncertainty, mrf.cramer_rao))
    assert torch.equal(bars.std["t2"], bound.std["t2"])

"""The solver's defaults on noisy multi-coil scans that they were not chosen on."""

import pytest
import torch
from scipy.io import loadmat

import mrftorch as mrf
from experiments.common import RAW_DATA_DEFAULTS, relative_errors, tissue_grid
from experiments.spiral_scan import SpiralScan
from mrftorch import phantoms
from mrftorch.operators.coils import estimate_maps
from mrftorch.operators.trajectories import radial, spiral
from mrftorch.physics.trains import fisp_schedule
from mrftorch.recon.ipg import template_match

FRAMES = 250


@pytest.fixture(scope="module")
def model():
    return mrf.FISP(fisp_schedule(FRAMES))


@pytest.fixture(scope="module")
def project(model):
    dictionary = mrf.Dictionary.simulate(model, rank=RAW_DATA_DEFAULTS["rank"], **tissue_grid(120))
    return mrf.ConeProjection(dictionary, RAW_DATA_DEFAULTS["epsilon"])


@pytest.fixture(scope="module")
def spiral_brain(reference_data):
    scan = SpiralScan.load(reference_data)
    return scan, mrf.ConeProjection(scan.dictionary(RAW_DATA_DEFAULTS["rank"]), RAW_DATA_DEFAULTS["epsilon"])


def acquire(phantom, model, trajectory, ratio, coils, snr_db):
    shape = phantom.mask.shape
    op = mrf.NUFFT(trajectory(shape, FRAMES, ratio).float(), shape, phantoms.coil_maps(shape, coils))
    return phantoms.simulate_scan(phantom, model, op, snr_db=snr_db), op


def errors(estimate, phantom):
    return torch.tensor(relative_errors(estimate.maps, phantom.maps, phantom.mask))


@pytest.mark.parametrize(("true_maps", "bounds"), [(True, (3.5, 7)), (False, (4, 8))])
def test_spiral_brain(spiral_brain, true_maps, bounds):
    scan, project = spiral_brain
    op = mrf.NUFFT(scan.trajectory, scan.shape).in_subspace(project.dictionary.basis)
    maps = scan.truth["coil_maps"] if true_maps else estimate_maps(scan.kspace, op)
    t1, t2 = scan.errors(mrf.IPG(project)(scan.kspace, op.with_coil_maps(maps)))
    assert t1 <= bounds[0]
    assert t2 <= bounds[1]


@pytest.mark.parametrize(
    ("view", "shape", "protocol"),
    [("coronal", (72, 72), (radial, 60, 3, 25)), ("sagittal", (72, 86), (spiral, 40, 5, 35))],
)
def test_beats_template_matching_on_other_anatomy(reference_data, model, project, view, shape, protocol):
    labels = torch.tensor(loadmat(reference_data / "anatomy" / "brain2D.mat")[view].astype(int))
    phantom = phantoms.from_labels(labels, phantoms.BRAINWEB, shape=shape)
    kspace, op = acquire(phantom, model, *protocol)
    op = op.with_coil_maps(estimate_maps(kspace, op.in_subspace(project.dictionary.basis)))
    ours, baseline = (
        errors(e, phantom) for e in (mrf.IPG(project)(kspace, op), template_match(kspace, op, project))
    )
    assert (ours < 0.7 * baseline).all()


@pytest.mark.parametrize("protocol", [(radial, 40, 2, 25), (spiral, 20, 1, 20)])
def test_more_iterations_do_not_spoil_the_maps(model, project, protocol):
    phantom = phantoms.brain((40, 40), seed=11)
    kspace, op = acquire(phantom, model, *protocol)
    default, long = (errors(mrf.IPG(project, count)(kspace, op), phantom) for count in (30, 200))
    assert (long < 1.01 * default).all()
    assert (long < errors(mrf.IPG(project, prior=None)(kspace, op), phantom)).all()


@pytest.mark.parametrize(("data_scale", "map_scale"), [(1e-9, 1), (1e9, 1), (1, 256)])
def test_the_scale_of_data_and_coil_maps_does_not_matter(model, project, data_scale, map_scale):
    phantom = phantoms.brain((24, 24), seed=3)
    kspace, op = acquire(phantom, model, spiral, 8, 2, 25)
    expected = mrf.IPG(project, 5)(kspace, op)
    scaled = mrf.IPG(project, 5)(kspace * data_scale, op.with_coil_maps(op.coil_maps * map_scale))
    difference = scaled.coefficients * map_scale / data_scale - expected.coefficients
    assert difference.norm() < 2e-3 * expected.coefficients.norm()


def test_the_default_prior_lets_consistent_data_be_exact(model):
    dictionary = mrf.Dictionary.simulate(model, rank=16, **tissue_grid(12))
    index = torch.randint(len(dictionary), (16, 16))
    series = dictionary.decode(dictionary.atoms[index]).movedim(-1, 0)
    op = mrf.EPI.lattice((16, 16), FRAMES, ratio=4, coil_maps=phantoms.coil_maps((16, 16), 3))
    estimate = mrf.IPG(mrf.ConeProjection(dictionary))(op(series), op)
    assert torch.equal(estimate.index, index)
    assert (estimate.series() - series).norm() < 1e-4 * series.norm()


def test_slices_are_a_batch_and_an_empty_one_stays_empty(model, project):
    phantom = phantoms.brain((24, 24), seed=3)
    kspace, op = acquire(phantom, model, spiral, 8, 2, 25)
    solver = mrf.IPG(project, 4, step=0.5)
    both = solver(torch.stack([kspace, 0 * kspace]), op.with_coil_maps(op.coil_maps.expand(2, -1, -1, -1)))
    alone = solver(kspace, op).coefficients
    assert (both.coefficients[0] - alone).norm() < 1e-3 * alone.norm()
    assert not both.maps["t1"][1].any()
    assert not mrf.IPG(project, 2)(0 * kspace, op).maps["t1"].any()


def test_a_volume(model, project):
    phantom = phantoms.brain((20, 20, 8))
    kspace, op = acquire(phantom, model, spiral, 16, 2, 35)
    baseline = errors(template_match(kspace, op, project), phantom)
    ours = errors(mrf.IPG(project, 12)(kspace, op), phantom)
    assert (ours < baseline).all()
    assert ours.sum() < 0.7 * baseline.sum()


def test_an_unknown_prior_is_named(project):
    with pytest.raises(mrf.InputError, match="prior is 'tv'"):
        mrf.IPG(project, prior="tv")


def test_the_default_run_stops_once_the_maps_have_settled():
    shape, model = (48, 48), mrf.FISP(fisp_schedule(200))
    phantom, trajectory = phantoms.brain(shape), spiral(shape, 200, 8).float()
    operator = mrf.NUFFT(trajectory, shape, phantoms.coil_maps(shape, 3))
    scan = mrf.Scan(phantoms.simulate_scan(phantom, model, operator, snr_db=30), shape, trajectory)
    dictionary = mrf.Dictionary.simulate(model, rank=8, **tissue_grid(60))
    early, late = (mrf.reconstruct(scan, dictionary, cache=None, **each) for each in ({}, {"tolerance": 0}))
    assert early.iterations < late.iterations
    errors = [relative_errors(each.maps, phantom.maps, phantom.mask) for each in (early, late)]
    assert errors[0] == pytest.approx(errors[1], rel=0.05)

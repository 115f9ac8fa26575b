"""IPG on Cartesian scans, against the paper's algorithm written out with NumPy."""

import numpy as np
import pytest
import torch

import mrftorch as mrf
from mrftorch.phantoms import brain, simulate_scan
from mrftorch.recon.ipg import template_match

SHAPE, FRAMES, RATIO = (20, 18), 80, 4


@pytest.fixture(scope="module")
def model():
    """Slowly varying flips with a jitter of 2°. With flips of white noise, the paper's step diverges here."""
    jitter = torch.randn(FRAMES, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    flip = 0.1 + 0.9 * torch.linspace(0, 2 * torch.pi, FRAMES).sin().abs() + 0.035 * jitter
    phase = torch.pi * torch.arange(FRAMES, dtype=torch.float64)
    return mrf.BalancedSSFP(mrf.Schedule(flip, tr=0.037, rf_phase=phase, inversion_time=0))


@pytest.fixture(scope="module")
def dictionary(model):
    grid = mrf.parameter_grid(
        t1=torch.logspace(-1, 0.7, 25).double(), t2=torch.logspace(-1.7, 0, 20).double()
    )
    return mrf.Dictionary.simulate(model, **grid)


@pytest.fixture(scope="module")
def phantom(dictionary):
    return brain(SHAPE).to(dtype=torch.float64).on_grid(dictionary.values)


@pytest.fixture(scope="module", params=[mrf.EPI.lattice, mrf.EPI.random])
def scan(request, model, phantom):
    operator = request.param(SHAPE, FRAMES, RATIO)
    return simulate_scan(phantom, model, operator), operator


def papers_iterations(kspace, operator, atoms, count):
    def centred(transform, images):
        return np.fft.fftshift(transform(np.fft.ifftshift(images, (1, 2)), norm="ortho"), (1, 2))

    sampled = (np.arange(FRAMES)[:, None], operator.rows.numpy())
    unit = atoms / np.linalg.norm(atoms, axis=1, keepdims=True)
    images, measured = np.zeros((FRAMES, *SHAPE)), kspace.numpy().reshape(FRAMES, -1, SHAPE[1])
    for _ in range(count):
        misfit = np.zeros(images.shape, complex)
        misfit[sampled] = measured - centred(np.fft.fft2, images)[sampled]
        scores = (unit.conj() @ (images + RATIO * centred(np.fft.ifft2, misfit)).reshape(FRAMES, -1)).real
        images = (unit[scores.argmax(0)].T * scores.max(0).clip(0)).reshape(images.shape)
    misfit = measured - centred(np.fft.fft2, images)[sampled]
    return images, np.linalg.norm(misfit) / np.linalg.norm(measured)


@pytest.mark.parametrize("search", ["cover_tree", "exhaustive"])
@pytest.mark.parametrize("rank", [None, FRAMES])
@pytest.mark.parametrize("count", [3, 30])
def test_equals_the_papers_algorithm(scan, dictionary, search, rank, count):
    project = mrf.ConeProjection(
        dictionary.compress(rank) if rank else dictionary, density="real", search=search
    )
    reports = []
    result = mrf.IPG(project, count, step="ratio", tolerance=0)(*scan, callback=reports.append)
    images, residual = papers_iterations(*scan, dictionary.atoms.numpy(), count)
    np.testing.assert_allclose(result.series(), images, atol=1e-9)
    assert reports[-1].residual == pytest.approx(residual, rel=1e-6, abs=1e-7)
    assert [report.iteration for report in reports] == list(range(1, count + 1))


@pytest.mark.parametrize("scan", [mrf.EPI.random], indirect=True)
@pytest.mark.parametrize("density", ["real", "complex"])
@pytest.mark.parametrize("epsilon", [0, 0.4])
def test_tissues_on_the_grid_come_back_exactly_and_the_loop_stops(
    scan, dictionary, phantom, density, epsilon
):
    """Random rows have the guarantee. On a lattice, so short a train can settle on a neighbouring atom."""
    project = mrf.ConeProjection(dictionary, epsilon, density=density)
    result = mrf.IPG(project, 100)(*scan)
    assert result.iterations < 100
    for name in ("t1", "t2"):
        assert torch.equal(result.maps[name][phantom.mask], phantom.maps[name][phantom.mask])
    assert (result.maps["pd"] - phantom.maps["pd"]).abs().max() < 1e-3 * phantom.maps["pd"].max()
    assert (template_match(*scan, project).maps["t1"] != phantom.maps["t1"])[phantom.mask].any()


def test_a_mask_saves_the_backgrounds_distances(scan, dictionary, phantom):
    solver = mrf.IPG(mrf.ConeProjection(dictionary, search="exhaustive"), 2, step="ratio")
    result = solver(*scan, mask=phantom.mask)
    assert result.distances == 2 * phantom.mask.sum() * len(dictionary)
    assert not result.maps["pd"][~phantom.mask].any()


@pytest.mark.parametrize("step", [3.0 * RATIO, 1e6, 1e200])
def test_divergence_is_an_error_and_never_nan_maps(scan, dictionary, step):
    with pytest.raises(mrf.DivergenceError, match="smaller step"):
        mrf.IPG(mrf.ConeProjection(dictionary), step=step)(*scan)


def test_backtracking_converges_where_the_papers_step_diverges(model, dictionary, phantom):
    rows = torch.arange(5) + 5 * (torch.arange(FRAMES) // 20)[:, None]
    operator = mrf.EPI(rows, SHAPE)
    kspace, project, reports = simulate_scan(phantom, model, operator), mrf.ConeProjection(dictionary), []
    with pytest.raises(mrf.DivergenceError):
        mrf.IPG(project, step="ratio")(kspace, operator)
    mrf.IPG(project, step="backtracking")(kspace, operator, callback=reports.append)
    residuals = [report.residual for report in reports]
    assert residuals == sorted(residuals, reverse=True)
    assert residuals[-1] < residuals[0] / 2


def test_zero_data_give_empty_maps(scan, dictionary):
    result = mrf.IPG(mrf.ConeProjection(dictionary))(0 * scan[0], scan[1])
    assert not any(image.any() for image in result.maps.values())


def test_bad_input_is_named(scan, dictionary):
    (kspace, operator), project = scan, mrf.ConeProjection(dictionary)
    for call, message in (
        (lambda: mrf.IPG(project)(kspace * torch.nan, operator), "NaN"),
        (lambda: mrf.IPG(project)(kspace[1:], operator), "k-space has shape"),
        (lambda: mrf.IPG(project)(kspace, mrf.EPI.lattice(SHAPE, 70, RATIO)), "70 frames"),
        (lambda: mrf.IPG(project)(kspace, operator.in_subspace(torch.eye(FRAMES, 3))), "another subspace"),
        (lambda: mrf.IPG(project, 0), "at least 1"),
        (lambda: mrf.IPG(project, step=-1.0), "positive"),
    ):
        with pytest.raises(mrf.InputError, match=message):
            call()

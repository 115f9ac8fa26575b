"""The operator against a direct sum, and a field map from the files to the maps."""

import copy
import math
from dataclasses import replace

import numpy as np
import pytest
import torch

import mrftorch as mrf
from mrftorch.operators import OffResonance
from mrftorch.phantoms.faults import field_map
from tests.calibrate.small_scans import SHAPE, error, ideal, scanned, solved


def direct(images, points, b0, times):
    shape = images.shape[1:]
    voxels = torch.cartesian_prod(*(torch.arange(size).double() - size // 2 for size in shape))
    turns = points @ voxels.T + times[..., None] * b0.flatten()
    return (torch.exp(-2j * math.pi * turns) @ images.flatten(1)[..., None])[..., 0] / math.sqrt(len(voxels))


def random(*shape):
    return torch.randn(shape, dtype=torch.complex128)


def parts(shape, frames=3, samples=40):
    points = torch.rand(frames, samples, len(shape)).double() - 0.5
    return points, 500 * torch.rand(shape).double() - 100, 8e-3 * torch.rand(frames, samples).double() - 2e-3


@pytest.mark.parametrize("tolerance", [1e-2, 1e-5])
@pytest.mark.parametrize("shape", [(7, 10), (4, 5, 6)])
def test_it_is_the_direct_sum_within_its_tolerance(shape, tolerance):
    (points, b0, times), images = parts(shape), random(3, *shape)
    found = OffResonance(mrf.NUFFT(points, shape), b0, times, tolerance)(images)[:, 0]
    wanted = direct(images, points, b0, times)
    assert tolerance / 100 < (found - wanted).norm() / wanted.norm() < tolerance


@pytest.mark.parametrize("cartesian", [False, True])
def test_adjoint_and_normal_hold_with_slices_coils_weights_and_a_basis(cartesian):
    (points, b0, times), maps = parts((8, 10)), random(2, 3, 8, 10)
    plain = mrf.EPI(torch.randint(8, (3, 4)), (8, 10)) if cartesian else mrf.NUFFT(points, (8, 10))
    basis, weights = random(3, 2), torch.rand(3, 1, 40).double()
    sampling = plain.with_coil_maps(maps).in_subspace(basis).weighted(weights)
    operator = copy.deepcopy(OffResonance(sampling, torch.stack([b0, -b0]), times, 1e-5))
    images, kspace = random(2, 2, 8, 10), random(2, 3, 3, 40)
    forward = operator(images)
    torch.testing.assert_close(
        (forward.conj() * kspace).sum(), (images.conj() * operator.adjoint(kspace)).sum()
    )
    assert (operator.normal(images) - operator.adjoint(forward)).norm() < 1e-4 * operator.adjoint(
        forward
    ).norm()
    second = (
        OffResonance(plain, -b0, times, 1e-5).with_coil_maps(maps[1]).in_subspace(basis).weighted(weights)
    )
    assert (second(images[1]) - forward[1]).norm() < 1e-4 * forward.norm()


def test_the_gradient_of_a_fitted_map_is_that_of_the_direct_sum_wherever_it_moves():
    (points, later, times), images, data = parts((5, 6)), random(3, 5, 6), random(3, 40)
    b0 = torch.nn.Parameter(torch.zeros(5, 6).double())
    operator = OffResonance(mrf.NUFFT(points, (5, 6)), b0, times, 1e-5)
    for values in (0, later):
        b0.data += values
        found, wanted = (
            torch.autograd.grad((each - data).abs().square().sum(), b0)[0]
            for each in (operator(images)[:, 0], direct(images, points, b0, times))
        )
        assert (found - wanted).norm() < 1e-3 * wanted.norm()


@pytest.mark.parametrize("kind", ["spiral", "radial"])
def test_a_map_restores_the_maps_and_its_wrong_sign_is_told(kind):
    scan = scanned(kind, b0=field_map(SHAPE, 200))
    timed = replace(scan, sample_times=None, dwell=float(scan.sample_times[1] - scan.sample_times[0]))
    torch.testing.assert_close(timed.times()[5], scan.sample_times)
    result = solved(timed)
    assert error(result) < 1.15 * ideal(kind) < error(solved(scan, correct_b0=False)) and not result.warnings
    assert "opposite sign" in solved(replace(scan, b0=-scan.b0), iterations=3).warnings["b0"]


def test_missing_times_and_a_wrong_unit_are_refused():
    scan = scanned(b0=field_map(SHAPE, 200))
    with pytest.raises(mrf.InputError, match="dwell_us"):
        solved(replace(scan, sample_times=None))
    with pytest.raises(mrf.InputError, match="order in which"):
        replace(scan, trajectory=scan.trajectory.transpose(0, 1)[40:], sample_times=None, dwell=1e-5).times()
    with pytest.raises(mrf.InputError, match="both units"):
        solved(replace(scan, sample_times=1e3 * scan.sample_times))


def test_the_measured_spiral_comes_to_look_like_its_cartesian_image(reference_data):
    file = reference_data / "spiral-b0/scan.npz"
    scan = mrf.io.read_kspace(file, frames=1)
    scan = replace(scan, b0=mrf.io.read_map(f"{file}:df", like=scan), dwell=1e-5)
    result = mrf.reconstruct(scan, None, iterations=8, virtual_coils=6, cache=None)
    image = result.maps["pd"].abs()[36:156, 36:156]
    cartesian = np.load(file.with_name("reference.npz"))["cartesian"]
    assert np.corrcoef(image.flatten(), cartesian.flatten())[0, 1] > 0.93 and "b0" not in result.warnings

import pytest
import torch

import mrftorch as mrf
from mrftorch.errors import InputError
from mrftorch.phantoms import ErrorMeasure, brain, coil_maps, from_maps, scan, signals, simulate_scan

FRAMES, SHAPE = 48, (12, 9)
TIMES = torch.linspace(0.01, 2, FRAMES, dtype=torch.float64)


def model(t1, t2, df=None):
    times = TIMES.to(t1.dtype)
    signal = (1 - 2 * torch.exp(-times / t1[..., None])) * torch.exp(-0.1 * times / t2[..., None])
    return signal + 0j if df is None else signal * torch.exp(-2j * torch.pi * df[..., None] * times)


def full_series(phantom):
    maps = phantom.to(dtype=torch.float64).maps
    parameters = {name: image.where(maps["pd"] != 0, 1) for name, image in maps.items() if name != "pd"}
    return (model(**parameters) * maps["pd"][..., None]).movedim(-1, 0)


def varied_phantom():
    phantom = brain(SHAPE, seed=3, variation=0.2, phase=1)
    return from_maps(phantom.maps | {"df": 10 * torch.randn(SHAPE)})


def sampling(dtype=torch.complex64):
    rows = torch.stack([torch.randperm(SHAPE[0])[:3] for _ in range(FRAMES)])
    return mrf.EPI(rows, SHAPE, coil_maps=coil_maps(SHAPE, 3).to(dtype))


@pytest.mark.parametrize("make", [lambda: brain(SHAPE), varied_phantom])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.complex64, 2e-6), (torch.complex128, 1e-13)])
def test_the_scan_is_the_operator_applied_to_the_full_series(make, dtype, tolerance, monkeypatch):
    monkeypatch.setattr(signals, "_TISSUES_AT_ONCE", 16)
    phantom, operator = make().to(dtype=dtype.to_real()), sampling(dtype)
    expected = operator(full_series(phantom).to(dtype))
    kspace = simulate_scan(phantom, model, operator)
    assert kspace.dtype == dtype
    assert (kspace - expected).norm() < tolerance * expected.norm()


def test_leading_axes_of_the_maps_are_a_batch():
    slices, operator = [brain(SHAPE, seed=seed) for seed in range(2)], sampling()
    stack = from_maps({name: torch.stack([one.maps[name] for one in slices]) for name in slices[0].maps})
    expected = torch.stack([simulate_scan(one, model, operator) for one in slices])
    torch.testing.assert_close(simulate_scan(stack, model, operator), expected)


def test_noise_has_the_stated_snr_and_follows_its_seed():
    phantom, operator = brain(SHAPE), sampling()
    clean = simulate_scan(phantom, model, operator)
    noisy, again, other = (simulate_scan(phantom, model, operator, snr_db=20, seed=s) for s in (1, 1, 2))
    assert (noisy - clean).norm() / clean.norm() == pytest.approx(0.1, rel=0.03)
    assert torch.equal(noisy, again)
    assert not torch.equal(noisy, other)


@pytest.mark.parametrize("spare", [0, 5, 100])
def test_noise_does_not_depend_on_how_much_is_drawn_at_once(spare, monkeypatch):
    clean = torch.ones(640 + spare, dtype=torch.complex64)
    whole = scan._with_noise(clean.clone(), 0.1, seed=3)
    monkeypatch.setattr(scan, "_NOISE_AT_ONCE", 64)
    # The noise's size is summed in parts too, so it may differ by a rounding.
    torch.testing.assert_close(scan._with_noise(clean, 0.1, seed=3), whole, rtol=0, atol=2e-7)


def test_mismatches_are_named():
    with pytest.raises(InputError, match="shape"):
        simulate_scan(brain((9, 12)), model, sampling())
    with pytest.raises(InputError, match="48 frames and the sampling 40"):
        simulate_scan(brain(SHAPE), model, mrf.EPI.lattice(SHAPE, 40, ratio=2))
    with pytest.raises(InputError, match="full length"):
        simulate_scan(brain(SHAPE), model, sampling().in_subspace(torch.eye(FRAMES)[:, :3]))
    with pytest.raises(InputError, match="snr_db"):
        simulate_scan(brain(SHAPE), model, sampling(), snr_db=float("nan"))


@pytest.mark.parametrize("shape", [(16, 11), (8, 9, 5)])
def test_coil_maps_are_normalised_and_independent(shape):
    maps = coil_maps(shape, 4)
    torch.testing.assert_close(maps.abs().square().sum(dim=0), torch.ones(shape))
    assert torch.linalg.svdvals(maps.flatten(1))[-1] > 0.05 * torch.linalg.svdvals(maps.flatten(1))[0]


@pytest.mark.parametrize("make", [lambda: brain(SHAPE), varied_phantom])
def test_errors_equal_those_of_the_full_series(make):
    phantom = make()
    truth, measure = full_series(phantom), ErrorMeasure(phantom, model)
    t1, t2, df = torch.cartesian_prod(
        *(torch.linspace(*ends, 8) for ends in ((0.3, 5), (0.03, 0.6), (-9, 9)))
    ).T
    dictionary = mrf.Dictionary.simulate(model, t1=t1, t2=t2, df=df)
    # One measure serves all three, so a subspace that it remembered wrongly would show.
    for atoms in (dictionary.compress(rank=4), dictionary, dictionary.compress(rank=7)):
        estimate = mrf.match((truth + 0.02 * torch.randn_like(truth)).to(torch.complex64), atoms)
        errors = measure(estimate)
        assert errors.nrmse == pytest.approx(
            float((estimate.series() - truth).norm() / truth.norm()), rel=1e-4
        )
        t1_error, t2_error = ((estimate.maps[n] - phantom.maps[n])[phantom.mask].abs() for n in ("t1", "t2"))
        assert errors.t1_mae == pytest.approx(float(t1_error.mean()))
        assert errors.t2_relative == pytest.approx(
            float((t2_error / phantom.maps["t2"][phantom.mask]).mean())
        )

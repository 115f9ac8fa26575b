import copy
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import least_squares
from torch import nn

from mrftorch import EPI, FISP, IPG, BalancedSSFP, ConeProjection, Dictionary, GaussNewton, Schedule
from mrftorch.dictionary.grids import parameter_grid
from mrftorch.errors import InputError
from mrftorch.physics.trains import fisp_schedule, paper_schedule
from mrftorch.recon.refine_tangent import TangentStep

both_refiners = pytest.mark.parametrize("kind", [GaussNewton, TangentStep])
both_densities = pytest.mark.parametrize("density", ["real", "complex"])


def double(*values):
    return torch.tensor(values, dtype=torch.float64)


def geometric(low, high, count):
    return torch.logspace(math.log10(low), math.log10(high), count, dtype=torch.float64)


def grid(count=16, **others):
    return parameter_grid(t1=geometric(0.3, 3, count), t2=geometric(0.03, 0.3, count), **others)


def short_schedule(flip=None):
    flip = torch.linspace(0.2, 1.2, 12, dtype=torch.float64) if flip is None else flip
    return Schedule(flip, tr=0.04, rf_phase=math.pi * (torch.arange(12) % 2).double(), inversion_time=0.05)


def refined(kind, dictionary, signals, **options):
    return kind(dictionary)(matched(dictionary, signals, **options))


def matched(dictionary, signals, held=None, **options):
    return ConeProjection(dictionary, search="exhaustive", **options)(signals.T, frame_axis=0, held=held)


def misfit(estimate):
    return (estimate.unprojected - estimate.coefficients).norm(dim=0)


def tissues(count):
    t1, t2 = torch.rand(2, count, dtype=torch.float64)
    return {"t1": 0.4 * 6**t1, "t2": 0.04 * 6**t2}


@pytest.fixture(scope="module")
def dictionary():
    return Dictionary.simulate(BalancedSSFP(paper_schedule(200)), **grid(), rank=10)


@both_densities
@pytest.mark.parametrize("rank", [None, 8])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 2e-5), (torch.float64, 1e-8)])
@pytest.mark.parametrize("model", [BalancedSSFP(paper_schedule(150)), FISP(fisp_schedule(150))])
def test_noise_free_tissues_come_back(model, dtype, tolerance, rank, density):
    dictionary = Dictionary.simulate(
        model, **{name: value.to(dtype) for name, value in grid().items()}, rank=rank
    )
    truth, scale = tissues(40), 3.0 if density == "real" else 3 - 2j
    result = refined(
        GaussNewton, dictionary, (scale * model(**truth)).to(dtype.to_complex()), density=density
    )
    for name, expected in (truth | {"pd": scale}).items():
        assert (result.maps[name] / expected - 1).abs().max() < tolerance
    assert result.maps["t1"].dtype == dtype
    assert (misfit(result) < tolerance * result.unprojected.norm(dim=0)).all()


@both_densities
def test_noisy_voxels_reach_the_optimum_that_scipy_finds(density):
    model = BalancedSSFP(short_schedule())
    dictionary = Dictionary.simulate(model, **grid(8, df=torch.linspace(-4, 4, 5).double()))
    truth = tissues(8) | {"df": torch.linspace(-3, 5, 8).double()}
    signals = model(**truth) + 0.004 * torch.randn(8, 12, dtype=torch.complex128)
    result = refined(GaussNewton, dictionary, signals, density=density)
    assert result.maps["df"][-1] == 4
    for voxel, signal in enumerate(signals):

        def residual(x, signal=signal):
            return torch.view_as_real(complex(*x[3:]) * model(*x[:3]) - signal).flatten().numpy()

        start = [1.0, 0.1, 0.7 * float(truth["df"][voxel]), 1.0, 0.0][: 4 if density == "real" else 5]
        low, high = [0.3, 0.03, -4, -9, -9][: len(start)], [3, 0.3, 4, 9, 9][: len(start)]
        best = least_squares(residual, start, "3-point", (low, high), xtol=1e-14, ftol=1e-14, gtol=1e-14)
        found = [result.maps[name][voxel].item() for name in ("t1", "t2", "df", "pd")]
        np.testing.assert_allclose(found, [*best.x[:3], complex(*best.x[3:])], rtol=1e-4)


@both_refiners
@given(
    seed=st.integers(0, 1000),
    noise=st.sampled_from([0, 0.01, 0.3, 100]),
    scale=st.sampled_from([1e-12, 1, 1e12]),
    density=st.sampled_from(["real", "complex"]),
    dtype=st.sampled_from([torch.complex64, torch.complex128]),
)
def test_never_worse_and_within_bounds(dictionary, kind, seed, noise, scale, density, dtype):
    torch.manual_seed(seed)
    signals = dictionary.model(t1=6 * torch.rand(30).double(), t2=torch.rand(30).double() ** 2)
    signals = (scale * (signals + noise * torch.randn_like(signals))).to(dtype)
    before = matched(dictionary, signals, density=density)
    after = kind(dictionary)(before)
    rounding = 10 * torch.finfo(dtype).eps * before.unprojected.norm(dim=0)
    assert (misfit(after) <= misfit(before) + rounding).all()
    occupied = before.maps["pd"] != 0
    for name, values in dictionary.values.items():
        found, values = after.maps[name][occupied], values.to(dtype.to_real())
        assert ((values.min() <= found) & (found <= values.max())).all()
    if kind is GaussNewton:
        expected = after.maps["pd"][:, None] * dictionary.model(t1=after.maps["t1"], t2=after.maps["t2"])
        error = (dictionary.encode(expected).T - after.coefficients).norm(dim=0)
        assert (error <= 2e-5 * after.coefficients.norm(dim=0)).all()


def test_the_tangent_step_is_of_second_order():
    model, truth = BalancedSSFP(paper_schedule(200)), tissues(300)
    errors = []
    for count in (20, 40):
        result = refined(TangentStep, Dictionary.simulate(model, **grid(count), rank=10), model(**truth))
        errors.append([(result.maps[n] / value - 1).abs().mean() for n, value in (truth | {"pd": 1}).items()])
    for coarse, fine in zip(*errors, strict=True):
        assert fine < coarse / 3 and fine < 1e-3


@both_refiners
def test_a_held_parameter_stays(kind):
    model = FISP(fisp_schedule(150))
    dictionary = Dictionary.simulate(model, **grid(24, b1=double(0.8, 1.0, 1.2)), rank=8)
    truth, b1 = tissues(6), double(0.8, 1.0, 1.2).repeat(2)
    result = refined(kind, dictionary, model(**truth, b1=b1), hold="b1", held=b1)
    torch.testing.assert_close(result.maps["t2"], truth["t2"], rtol=5e-3, atol=0)
    mistaken = refined(kind, dictionary, model(**truth, b1=0.93 * b1), hold="b1", held=b1)
    assert torch.equal(mistaken.maps["b1"], b1)


@pytest.mark.parametrize(("kind", "tolerance"), [(GaussNewton, 1e-7), (TangentStep, 1e-2)])
def test_a_held_value_between_grid_points_is_used_as_measured(kind, tolerance):
    model = FISP(fisp_schedule(150))
    dictionary = Dictionary.simulate(model, **grid(32, b1=double(0.9, 0.95, 1.0, 1.05)), rank=8)
    truth, b1 = tissues(4), double(0.92, 0.97, 0.98, 1.03)
    result = refined(kind, dictionary, model(**truth, b1=b1), hold="b1", held=b1)
    torch.testing.assert_close(result.maps["t2"], truth["t2"], rtol=tolerance, atol=0)
    rounded = refined(kind, dictionary, model(**truth, b1=b1), hold="b1", held=(20 * b1).round() / 20)
    assert (result.maps["pd"] - 1).abs().max() < 1e-3 < 5e-3 < (rounded.maps["pd"] - 1).abs().min()


def peak(centre, width, offset):
    axis = torch.linspace(-2, 2, 40, dtype=centre.dtype)
    return torch.exp(-(((axis - centre[:, None]) / width[:, None]) ** 2)) + offset[:, None]


class SinglePrecisionPeak(nn.Module):
    def forward(self, **values):
        return peak(**values) @ torch.eye(40)


@pytest.mark.parametrize(("model", "tolerance"), [(peak, 1e-5), (SinglePrecisionPeak(), 1e-3)])
def test_any_model_and_any_names(model, tolerance):
    values = parameter_grid(
        centre=torch.linspace(-1, 1, 15), width=torch.linspace(0.3, 1, 6), offset=torch.tensor(0.1)
    )
    truth = {"centre": torch.tensor([-0.52, 0.0, 0.33]), "width": torch.tensor([0.41, 0.5, 0.9])}
    signals = 2 * model(**truth, offset=torch.full((3,), 0.1))
    result = refined(GaussNewton, Dictionary.simulate(model, **values), signals, density="real")
    for name, expected in (truth | {"offset": 0.1, "pd": 2}).items():
        assert (result.maps[name] - expected).abs().max() < tolerance


def test_a_parameter_without_effect_does_no_harm():
    def model(rate, idle):
        return torch.exp(-rate[:, None] * torch.arange(10))

    dictionary = Dictionary.simulate(model, **parameter_grid(rate=geometric(0.1, 1, 5), idle=double(1, 2)))
    result = refined(GaussNewton, dictionary, model(double(0.37), None))
    assert result.maps["rate"].item() == pytest.approx(0.37)


def outputs(result):
    return (*result.maps.values(), result.coefficients)


@both_refiners
@both_densities
@pytest.mark.parametrize(("noise", "off_resonance"), [(0, False), (0.01, False), (0.01, True)])
def test_gradcheck_for_the_input(kind, density, noise, off_resonance):
    model = BalancedSSFP(short_schedule())
    df = {"df": double(-3, 0, 3)} if off_resonance else {}
    dictionary = Dictionary.simulate(model, **grid(8, **df), rank=6)
    # The last voxel's T2 lies beyond the bound.
    signals = model(t1=double(0.9, 1.4), t2=double(0.11, 0.5), df=1.0 * off_resonance)
    signals = dictionary.encode(signals + noise * torch.randn_like(signals)).requires_grad_()
    project, refine = ConeProjection(dictionary, density=density), kind(dictionary)
    assert torch.autograd.gradcheck(
        lambda x: outputs(refine(project(x.T, frame_axis=0))), signals, fast_mode=True
    )


@pytest.mark.parametrize("sequence", [BalancedSSFP, FISP])
def test_gradcheck_for_the_schedule(sequence):
    flip = short_schedule().flip
    signals = sequence(short_schedule())(t1=double(0.9, 1.4), t2=double(0.11, 0.06))
    signals += 0.003 * torch.randn_like(signals)

    def maps(flip):
        return outputs(
            refined(GaussNewton, Dictionary.simulate(sequence(short_schedule(flip)), **grid(6)), signals)
        )

    assert torch.autograd.gradcheck(maps, flip.requires_grad_(), fast_mode=True)


@both_refiners
@both_densities
@pytest.mark.parametrize("occupied", [0, 2])
def test_zero_voxels_give_zero_maps_and_finite_gradients(dictionary, kind, density, occupied):
    signals = torch.zeros(5, 200, dtype=torch.complex64)
    signals[:occupied] = dictionary.model(**tissues(occupied))
    signals[2] = 1e-30 * signals[0]
    result = refined(kind, dictionary, signals.requires_grad_(), density=density)
    assert all(not value[3:].any() and value.isfinite().all() for value in result.maps.values())
    sum(value.abs().sum() for value in outputs(result)).backward()
    assert signals.grad.isfinite().all()


@both_refiners
def test_a_loss_on_t1_alone_trains_a_layer_in_front(dictionary, kind):
    truth = tissues(64)
    distorted = dictionary.encode(dictionary.model(**truth)).real * torch.linspace(0.7, 1.3, 10)
    layer = nn.Linear(10, 10, bias=False, dtype=torch.float64)
    nn.init.eye_(layer.weight)
    project, refine = ConeProjection(dictionary, density="real"), kind(dictionary)
    optimiser = torch.optim.Adam(layer.parameters(), lr=0.005)
    losses = []
    for _ in range(30):
        t1 = refine(project(layer(distorted).float().T, frame_axis=0)).maps["t1"]
        loss = (t1 / truth["t1"]).log().square().mean()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        losses.append(loss.item())
    assert losses[-1] < losses[0] / 10


@both_refiners
def test_batches_masks_copies_and_chunks(dictionary, kind, monkeypatch):
    series = dictionary.model(**tissues(24)).reshape(2, 3, 4, 200).movedim(-1, 1)
    mask = torch.rand(3, 4) > 0.3
    project, refine = ConeProjection(dictionary), kind(dictionary)
    whole = refine(project(series, mask=mask))
    assert torch.equal(whole.maps["t1"] != 0, mask.expand(2, 3, 4))
    monkeypatch.setattr("mrftorch.recon.refine._VALUES_AT_ONCE", 30)
    for twin in (copy.deepcopy(refine), torch.compile(refine, backend="eager")):
        second = twin(project(series[1], mask=mask))
        for part, both in zip(outputs(second), outputs(whole), strict=True):
            torch.testing.assert_close(part, both[1])


@both_refiners
@pytest.mark.parametrize("device", ["meta", pytest.param("cuda", marks=pytest.mark.cuda)])
def test_other_devices(dictionary, kind, device):
    dictionary = copy.deepcopy(dictionary)
    signals = dictionary.model(**tissues(3))
    project, refine = ConeProjection(dictionary), kind(dictionary)
    expected = refine(project(signals.T, frame_axis=0))
    result = refine.to(device)(project.to(device)(signals.T.to(device), frame_axis=0))
    for found, value in zip(outputs(result), outputs(expected), strict=True):
        torch.testing.assert_close(found, value.to(device))


def test_refining_inside_the_iterations_removes_the_aliased_grid_error(dictionary):
    truth = {name: value.view(8, 8) for name, value in tissues(64).items()}
    operator = EPI.lattice((8, 8), 200, ratio=4)
    kspace = operator(dictionary.model(**truth).movedim(-1, 0))
    project, refine = ConeProjection(dictionary, density="real"), GaussNewton(dictionary)
    solvers = IPG(project), IPG(project, refine=refine), IPG(project, refine=refine, refine_iterations=10)
    plain, after, inside = (
        (solver(kspace, operator).maps["t1"] - truth["t1"]).abs().mean() for solver in solvers
    )
    assert inside < after < plain and inside < plain / 10


@both_refiners
def test_a_dictionary_without_a_model_is_refused(dictionary, kind):
    with pytest.raises(InputError, match="needs the signal model"):
        kind(Dictionary(dictionary.atoms, dictionary.values))


@both_refiners
def test_an_estimate_from_another_dictionary_is_refused(dictionary, kind):
    with pytest.raises(InputError, match="the one it was matched to"):
        kind(dictionary)(matched(dictionary.compress(4), dictionary.model(**tissues(2))))

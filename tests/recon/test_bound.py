import math

import pytest
import torch

from mrftorch import (
    EPI,
    FISP,
    IPG,
    NUFFT,
    BalancedSSFP,
    ConeProjection,
    Dictionary,
    GaussNewton,
    cramer_rao,
    match,
)
from mrftorch.dictionary.grids import parameter_grid
from mrftorch.errors import InputError
from mrftorch.physics.trains import fisp_schedule, paper_schedule
from mrftorch.recon.bound import fit_residual

FRAMES = 160


def dictionary_of(model, **others):
    t1, t2 = torch.logspace(-0.7, 0.7, 24), torch.logspace(-1.8, -0.3, 24)
    return Dictionary.simulate(model, rank=12, **parameter_grid(t1=t1, t2=t2, **others))


@pytest.fixture(scope="module")
def dictionary():
    return dictionary_of(FISP(fisp_schedule(FRAMES)))


def scene(model, size, density="complex"):
    t1, t2, pd, phase = torch.rand(4, size, size)
    truth = {"t1": 0.6 + t1, "t2": 0.05 + 0.08 * t2, "pd": 0.5 + pd}
    series = truth["pd"] * model(t1=truth["t1"], t2=truth["t2"]).movedim(-1, 0)
    return truth, series * torch.exp(6j * phase) if density == "complex" else series


def with_noise(data, level):
    return data + level * torch.randn_like(data) * (math.sqrt(2) if data.is_complex() else 1)


def coverage(result, bars, truth):
    errors = {name: (result.maps[name].abs() - value).abs() for name, value in truth.items()}
    return {name: (error < bars.std[name]).float().mean().item() for name, error in errors.items()}


@pytest.mark.parametrize("kind", ["complex", "real density", "real data"])
@pytest.mark.parametrize("model", [FISP(fisp_schedule(FRAMES)), BalancedSSFP(paper_schedule(FRAMES))])
def test_one_deviation_holds_two_thirds_of_the_errors(model, kind):
    dictionary, density = dictionary_of(model), "complex" if kind == "complex" else "real"
    truth, series = scene(model, 48, density)
    series = with_noise(series.real if kind == "real data" else series, 0.004)
    result = GaussNewton(dictionary)(match(series, dictionary, density=density))
    bars = cramer_rao(result, dictionary, series)
    assert bars.noise == pytest.approx(0.004, rel=0.01)
    assert all(0.62 < share < 0.74 for share in coverage(result, bars, truth).values())


@pytest.mark.parametrize("sampling", ["epi", "nufft"])
def test_coverage_from_fully_sampled_kspace_with_uneven_coils(dictionary, sampling):
    truth, series = scene(dictionary.model, 32)
    maps = torch.polar(0.7 + torch.rand(2, 32, 32), 6 * torch.rand(2, 32, 32))
    points = torch.cartesian_prod(*[torch.arange(32) / 32 - 0.5] * 2).expand(FRAMES, -1, -1)
    operator = EPI.lattice((32, 32), FRAMES, ratio=1) if sampling == "epi" else NUFFT(points, (32, 32))
    operator = operator.with_coil_maps(maps)
    kspace = with_noise(operator(series), 0.006)
    combined = operator.adjoint(kspace) / maps.abs().square().sum(0)
    result = GaussNewton(dictionary)(match(combined, dictionary))
    bars = cramer_rao(result, dictionary, kspace, operator)
    assert bars.noise == pytest.approx(0.006, rel=0.005)
    assert all(0.62 < share < 0.74 for share in coverage(result, bars, truth).values())


def test_the_bound_is_the_inverse_of_the_fisher_information():
    model = BalancedSSFP(paper_schedule(40))
    axes = {"t1": [0.5, 1.0], "t2": [0.05, 0.1], "df": [-3.0, 2.0]}
    dictionary = Dictionary.simulate(
        model, **parameter_grid(**{n: torch.tensor(v).double() for n, v in axes.items()})
    )

    def signal(x):
        return torch.view_as_real(torch.polar(x[3], x[4]) * model(*x[:3])).flatten()

    truth = torch.tensor([1.0, 0.05, 2.0, 3.0, 0.7], dtype=torch.float64)
    jacobian = torch.autograd.functional.jacobian(signal, truth)
    expected = 0.01 * torch.linalg.inv(jacobian.T @ jacobian).diagonal().sqrt()
    series = torch.view_as_complex(signal(truth).view(-1, 2))[:, None]
    bars = cramer_rao(match(series, dictionary, frame_axis=0), dictionary, series, noise=0.01)
    torch.testing.assert_close(torch.cat(list(bars.std.values())), expected[:4], rtol=1e-4, atol=0)


def test_undersampling_widens_the_bound_by_the_root_of_its_ratio(dictionary):
    _, series = scene(dictionary.model, 8)
    result, operator = match(series, dictionary), EPI.lattice((8, 8), FRAMES, ratio=4)
    full = cramer_rao(result, dictionary, series, noise=1)
    quarter = cramer_rao(result, dictionary, operator(series), operator, noise=1)
    torch.testing.assert_close(quarter.std["t2"], 2 * full.std["t2"])


def test_noise_is_found_in_an_undersampled_batch(dictionary):
    operator = EPI.lattice((16, 16), FRAMES, ratio=4)
    kspace = with_noise(operator(torch.stack([scene(dictionary.model, 16)[1] for _ in range(2)])), 0.005)
    result = IPG(ConeProjection(dictionary), refine=GaussNewton(dictionary), refine_iterations=5)(
        kspace, operator
    )
    bars = cramer_rao(result, dictionary, kspace, operator)
    assert bars.noise == pytest.approx(0.005, rel=0.02)
    assert bars.std["t1"].shape == bars.residual.shape == (2, 16, 16)


def test_holding_b1_narrows_the_bound():
    model = FISP(fisp_schedule(FRAMES))
    dictionary = dictionary_of(model, b1=torch.tensor([0.9, 1.0, 1.1]))
    _, series = scene(model, 3)
    held = ConeProjection(dictionary, hold="b1")(series, held=torch.ones(3, 3))
    known, free = (cramer_rao(r, dictionary, series, noise=1).std for r in (held, match(series, dictionary)))
    assert "b1" in free and "b1" not in known
    assert (known["t2"] < free["t2"]).all()


def test_the_residual_marks_what_the_model_cannot_explain(dictionary):
    _, series = scene(dictionary.model, 4)
    series[:, 0, 0] = 0
    series[::2, 1, 1] *= 0.5
    result = GaussNewton(dictionary)(match(series, dictionary))
    bars = cramer_rao(result, dictionary, series)
    expected = ((series - result.series()).norm(dim=0) / series.norm(dim=0)).nan_to_num()
    torch.testing.assert_close(bars.residual, expected)
    assert bars.residual[1, 1] > 0.25 and bars.residual[2:].max() < 0.01 and bars.noise < 1e-4
    assert all(value[0, 0] == 0 and value.isfinite().all() for value in bars.std.values())


def test_the_residual_needs_no_model():
    dictionary = Dictionary(torch.tensor([[1.0, 0.0]]), {"t1": torch.ones(1)})
    result = match(torch.tensor([[3.0, 0.0], [4.0, 0.0]]), dictionary, frame_axis=0)
    assert fit_residual(result, dictionary).tolist() == pytest.approx([0.8, 0])


def test_with_nothing_else_to_fit_the_density_has_the_noise_over_the_norm():
    dictionary = Dictionary.simulate(
        lambda scale: scale[:, None] * torch.tensor([3.0, 4.0]), scale=torch.ones(1)
    )
    series = torch.tensor([[6.0], [8.0]])
    result = GaussNewton(dictionary)(match(series, dictionary, frame_axis=0))
    assert cramer_rao(result, dictionary, series, noise=1).std == {"pd": pytest.approx(0.2)}


def test_an_empty_image_has_empty_maps(dictionary):
    series = torch.zeros(FRAMES, 2, 2)
    bars = cramer_rao(match(series, dictionary), dictionary, series)
    assert bars.noise == 0 and not any(value.any() for value in (*bars.std.values(), bars.residual))


def test_bad_input_is_named(dictionary):
    _, series = scene(dictionary.model, 4)
    result, operator = match(series, dictionary), EPI.lattice((4, 4), FRAMES, ratio=2)
    kspace = operator(series)
    with pytest.raises(InputError, match="together with its operator"):
        cramer_rao(result, dictionary, kspace)
    with pytest.raises(InputError, match="that were reconstructed"):
        cramer_rao(result, dictionary, series, operator)
    with pytest.raises(InputError, match="weights"):
        cramer_rao(result, dictionary, kspace, operator.weighted(torch.ones(1, 1, 1)))
    with pytest.raises(InputError, match="noise is -1"):
        cramer_rao(result, dictionary, series, noise=-1)
    with pytest.raises(InputError, match="needs the signal model"):
        cramer_rao(result, Dictionary(dictionary.atoms, dictionary.values, basis=dictionary.basis), series)

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import mrftorch as mrf
from mrftorch.nn import ConvolutionalPrior, UnrolledNetwork
from tests.nn.problems import (
    RANK,
    SHAPE,
    random_prior,
    small_dictionary,
    small_network,
    small_operator,
    small_scan,
)


@pytest.mark.parametrize("kind", ["epi", "nufft"])
@pytest.mark.parametrize("density", ["complex", "real"])
def test_untrained_it_is_ipg(kind, density):
    project, operator = mrf.ConeProjection(small_dictionary(), density=density), small_operator(kind)
    kspace, seen = small_scan(operator), []
    expected = mrf.IPG(project, 5, step="lipschitz", prior=None, tolerance=0)(kspace, operator)
    result = UnrolledNetwork(project, ConvolutionalPrior(RANK), 5)(kspace, operator, callback=seen.append)
    assert torch.equal(result.index, expected.index)
    torch.testing.assert_close(result.coefficients, expected.coefficients)
    assert [progress.iteration for progress in seen] == [1, 2, 3, 4, 5]
    misfit = operator.weighted(weights) if (weights := operator.density_weights()) is not None else operator
    data = kspace if weights is None else kspace * weights.sqrt()
    assert seen[-1].residual == pytest.approx(
        ((misfit(result.series()) - data).norm() / data.norm()).item(), rel=1e-2
    )


@pytest.mark.parametrize("factor", [1e-9, 3j, -1e9])
def test_the_scale_and_phase_of_the_data_go_to_the_density_alone(factor):
    network, operator = small_network(), small_operator()
    kspace = small_scan(operator)
    plain, scaled = network(kspace, operator).maps, network(factor * kspace, operator).maps
    torch.testing.assert_close(scaled["t1"], plain["t1"], rtol=1e-3, atol=0)
    torch.testing.assert_close(scaled["pd"] / factor, plain["pd"], rtol=1e-3, atol=0)


@pytest.mark.parametrize("own", [False, True])
def test_a_loss_on_t1_reaches_every_weight_of_any_prior(own):
    network, operator = small_network(), small_operator()
    if own:
        network.prior = torch.nn.Conv2d(RANK, RANK, 3, padding=1, dtype=torch.complex64)
        network.prior_share.data *= 0.02
    network(small_scan(operator), operator).maps["t1"].sum().backward()
    assert all(parameter.grad.abs().max() > 0 for parameter in network.parameters())
    assert (network.log_step.grad != 0).all()


def test_empty_data_and_masked_voxels_give_finite_values_and_gradients():
    network, operator = small_network(), small_operator()
    kspace = torch.stack([small_scan(operator), 0 * small_scan(operator)]).requires_grad_()
    mask = torch.rand(SHAPE) > 0.5
    maps = network(kspace, operator, mask=mask).maps
    (maps["t2"].sum() + maps["pd"].abs().sum()).backward()
    assert torch.equal(maps["t1"] != 0, torch.stack([mask, torch.zeros_like(mask)]))
    assert all(tensor.grad.isfinite().all() for tensor in (kspace, *network.parameters()))


def test_faults_are_named():
    network, operator = small_network().eval(), small_operator()
    kspace = small_scan(operator)
    network.log_step.data += 4
    with pytest.raises(mrf.DivergenceError, match="moved away"):
        network(kspace, operator)
    network.prior = ConvolutionalPrior(RANK, spatial_dims=3)
    with pytest.raises(mrf.InputError, match="3 spatial axes"):
        network(kspace, operator)
    network.prior = torch.nn.Flatten()
    with pytest.raises(mrf.InputError, match="keep the shape"):
        network(kspace, operator)
    with pytest.raises(mrf.InputError, match="iterations"):
        UnrolledNetwork(network.project, network.prior, 0)


@given(
    st.lists(st.integers(1, 7), min_size=2, max_size=3), st.sampled_from([torch.float64, torch.complex128])
)
def test_the_prior_leaves_a_uniform_image_alone(shape, dtype):
    prior = random_prior(3, spatial_dims=len(shape), width=4).double()
    uniform = torch.randn(2, 3, *[1] * len(shape), dtype=dtype).expand(2, 3, *shape)
    torch.testing.assert_close(prior(uniform), uniform)


def test_the_prior_can_take_the_mean_of_the_neighbours():
    prior = ConvolutionalPrior(1)
    prior.layers[-1].bias.data[:8] = torch.atanh(torch.tensor(1 / 9 / 0.3))
    image = torch.randn(1, 1, 7, 6)
    wrapped = torch.nn.functional.pad(image, (1, 1, 1, 1), mode="circular")
    torch.testing.assert_close(prior(image), torch.nn.functional.avg_pool2d(wrapped, 3, stride=1))

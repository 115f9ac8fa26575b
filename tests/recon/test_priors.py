import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from mrftorch.errors import InputError
from mrftorch.recon import priors
from mrftorch.recon.priors import JointTotalVariation


def blocks(*shape):
    """Three coefficients that share an edge, with an empty half."""
    image = torch.zeros(3, *shape, dtype=torch.complex64)
    image[:, shape[0] // 2 :] = torch.tensor([1, 0.3j, -0.1]).reshape(3, *[1] * len(shape))
    return image


def test_a_step_shrinks_as_the_closed_form_says(monkeypatch):
    # Each side of a jump moves by weight / length along the jump's direction, which all planes share.
    monkeypatch.setattr(priors, "_DUAL_ITERATIONS", 300)
    direction = torch.tensor([0.6, 0.8]).reshape(1, 2, 1)
    result = priors._denoise(direction * torch.tensor([0.0, 0, 5, 5, 5, 5]), torch.ones(1, 1, 6))
    torch.testing.assert_close(result, direction * torch.tensor([0.5, 0.5, 4.75, 4.75, 4.75, 4.75]))


@pytest.mark.parametrize("shape", [(40, 30), (16, 12, 10), (30, 30, 1)])
@pytest.mark.parametrize("noise", [0.001, 0.05])
def test_one_strength_halves_weak_and_strong_noise(shape, noise):
    clean = blocks(*shape)
    noisy = clean + noise * torch.randn_like(clean)
    assert (JointTotalVariation()(noisy, len(shape)) - clean).norm() < 0.5 * (noisy - clean).norm()


def test_no_direction_is_favoured():
    noisy, prior = torch.randn(2, 7, 6, 5), JointTotalVariation()
    mirrored = prior(noisy.flip(1).transpose(2, 3), 3).transpose(2, 3).flip(1)
    torch.testing.assert_close(mirrored, prior(noisy, 3))


def test_an_image_without_noise_is_kept():
    torch.testing.assert_close(JointTotalVariation()(blocks(8, 9), 2), blocks(8, 9))
    anatomy = torch.randn(3, 8, 9)
    torch.testing.assert_close(JointTotalVariation()(anatomy, 2, update=0 * anatomy), anatomy)


@given(exponent=st.integers(-25, 25))
def test_scale_and_batch_change_nothing(exponent):
    noisy = blocks(8, 9) + 0.05 * torch.randn(3, 8, 9, dtype=torch.complex64)
    both = JointTotalVariation()(torch.stack([noisy, noisy * 10.0**exponent]), 2)
    for result in (both[0], both[1] * 10.0**-exponent):
        torch.testing.assert_close(result, JointTotalVariation()(noisy, 2))


def test_an_empty_background_does_not_hide_the_noise():
    noisy = blocks(20, 20) + 0.05 * torch.randn(3, 20, 20, dtype=torch.complex64)
    padded = JointTotalVariation()(torch.nn.functional.pad(noisy, (0, 40)), 2)
    torch.testing.assert_close(padded[..., :12], JointTotalVariation()(noisy, 2)[..., :12], atol=0.01, rtol=0)


@pytest.mark.parametrize("image", [blocks(6, 5), 0 * blocks(6, 5), blocks(6, 5) * torch.rand(3, 6, 5)])
def test_zeros_give_finite_values_and_gradients(image):
    image = image.clone().requires_grad_()
    result = JointTotalVariation()(image, 2)
    result.real.sum().backward()
    assert result.isfinite().all()
    assert image.grad.isfinite().all()


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_gradient(dtype):
    image = torch.randn(2, 5, 6, dtype=dtype, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: JointTotalVariation(0.3)(x, 2), image, fast_mode=True)


def test_runs_on_meta():
    assert JointTotalVariation()(blocks(4, 5).to("meta"), 2).shape == (3, 4, 5)


@pytest.mark.parametrize("strength", [-1, math.nan, math.inf])
def test_a_bad_strength_is_named(strength):
    with pytest.raises(InputError, match="strength"):
        JointTotalVariation(strength)


@pytest.mark.parametrize("shape", [(70, 61), (5, 1, 9), (17, 16, 19)])
def test_the_compiled_passes_equal_the_differentiable_ones(shape):
    images = blocks(*shape) + 0.05 * torch.randn(2, 3, *shape, dtype=torch.complex64)
    tracked = JointTotalVariation()(images.clone().requires_grad_(), len(shape))
    torch.testing.assert_close(JointTotalVariation()(images, len(shape)), tracked)

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import mrftorch as mrf


@given(
    shape=st.sampled_from([(12, 5), (9, 9), (7, 10), (6, 3, 4), (130, 2), (12, 256), (12, 70)]),
    ratio=st.sampled_from([1, 2, 3, 4]),
    random=st.booleans(),
    basis_type=st.sampled_from([torch.float64, torch.complex128]),
    image_type=st.sampled_from([torch.float64, torch.complex128]),
)
def test_fast_normal_operators_equal_adjoint_after_forward(shape, ratio, random, basis_type, image_type):
    sampling = (mrf.EPI.random if random else mrf.EPI.lattice)(shape, 11, ratio)
    operator = sampling.in_subspace(torch.randn(11, 3, dtype=basis_type))
    images = torch.randn(2, 3, *shape, dtype=image_type)
    expected = operator.adjoint(operator(images))
    assert torch.allclose(operator.normal(images), expected)
    assert torch.allclose(operator.real_normal(images), expected.real)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("columns", [256, 43, 101])
def test_the_compiled_path_equals_the_differentiable_one(dtype, columns):
    operator = mrf.EPI.lattice((12, columns), 11, 4).in_subspace(torch.randn(11, 3, dtype=dtype))
    images = torch.randn(2, 3, 12, columns, dtype=dtype)
    tracked = operator.real_normal(images.clone().requires_grad_())
    assert tracked.requires_grad
    torch.testing.assert_close(operator.real_normal(images), tracked)
    torch.testing.assert_close(tracked, operator.adjoint(operator(images)).real)

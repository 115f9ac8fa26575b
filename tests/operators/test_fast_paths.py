"""Stacks, side-by-side gridding and the compiled convolution, against sums taken from the definition."""

import math

import numpy as np
import pytest
import torch

from mrftorch.operators import NUFFT, spreading, vector_fft
from mrftorch.operators.density import density_weights
from mrftorch.operators.gridding import to_grid, to_points
from mrftorch.operators.trajectories import radial, spiral
from tests.stand_in import DEVICE, stand_in

FRAMES = 6


def dft_matrix(points, shape):
    voxels = torch.cartesian_prod(*(torch.arange(n, dtype=torch.float64) - n // 2 for n in shape))
    return torch.exp(-2j * math.pi * (points.double() @ voxels.T))


def error(actual, expected):
    assert actual.shape == expected.shape
    return float((actual - expected).norm() / expected.norm())


def stack(shape, axis):
    """Points anywhere in their partitions, of which one is never measured and one is named by both ±0.5."""
    trajectory = torch.rand(4, 40, 3, dtype=torch.float64) - 0.5
    trajectory[..., axis] = (torch.randint(shape[axis] + 1, (4, 40)) - shape[axis] // 2).double() / shape[
        axis
    ]
    trajectory[..., axis] = trajectory[..., axis].where(trajectory[..., axis].abs() <= 0.5, 0)
    trajectory[..., axis] = trajectory[..., axis].where(trajectory[..., axis] != 1 / shape[axis], 0)
    return trajectory[[0, 1, 2, 0, 3, 1]]


def check_against_definition(trajectory, shape, basis, weights):
    op = NUFFT(trajectory, shape).weighted(weights).in_subspace(basis)
    matrix = dft_matrix(trajectory, shape) * weights.sqrt().mT / math.sqrt(math.prod(shape))
    x, y = (torch.randn(2, *size, dtype=torch.complex128) for size in (op.image_shape, op.kspace_shape))

    def adjoint(kspace):
        return torch.einsum("fsv,fr,bfcs->brv", matrix.conj(), (basis + 0j).conj(), kspace).view(x.shape)

    kspace, before = torch.einsum("fsv,fr,brv->bfs", matrix, basis + 0j, x.flatten(2))[:, :, None], x.clone()
    assert error(op(x), kspace) < 1e-10
    assert error(op.adjoint(y), adjoint(y)) < 1e-10
    assert error(op.normal(x), adjoint(kspace)) < 1e-10
    assert error(op.normal(x.to(torch.complex64)), adjoint(kspace)) < 3e-5
    assert torch.equal(x, before)
    return op


@pytest.mark.parametrize("size", [2, 6, 8, 50, 72, 480])
def test_the_vector_fft_is_numpys(size):
    radices, roots, places = vector_fft.plan(size, np.dtype(float))
    lines, buffer = torch.randn(size, 8, dtype=torch.complex128).numpy(), np.empty((size, 2, 8))
    buffer[places, 0], buffer[places, 1] = lines.real, lines.imag
    vector_fft.transform(buffer.ravel(), radices, roots)
    np.testing.assert_allclose(buffer[:, 0] + 1j * buffer[:, 1], np.fft.fft(lines, axis=0), atol=1e-11)


@pytest.mark.parametrize("shape", [(1, 8), (7, 13), (22, 17), (5, 9, 4)])
@pytest.mark.parametrize(("rank", "kind"), [(1, torch.complex128), (5, torch.float64), (5, torch.complex128)])
def test_the_compiled_convolution(shape, rank, kind):
    trajectory = torch.rand(FRAMES, 30, len(shape), dtype=torch.float64) - 0.5
    basis, weights = torch.randn(FRAMES, rank, dtype=kind), torch.rand(FRAMES, 1, 30, dtype=torch.float64)
    check_against_definition(trajectory, shape, basis, weights)


@pytest.mark.parametrize("axis", [0, 1, 2])
@pytest.mark.parametrize("shape", [(4, 9, 8), (5, 4, 3)])
def test_a_stack_along_any_axis(shape, axis):
    basis, weights = torch.randn(FRAMES, 3, dtype=torch.complex128), torch.rand(FRAMES, 1, 40).double()
    op = check_against_definition(stack(shape, axis), shape, basis, weights)
    assert op._partitions.axis == axis


def test_points_just_off_their_partitions_stay_there_in_double_precision():
    trajectory, weights = stack((5, 4, 7), 2).float().double(), torch.ones(FRAMES, 1, 40).double()
    check_against_definition(trajectory, (5, 4, 7), torch.randn(FRAMES, 2).double(), weights)


def test_partitions_share_a_kernel_only_if_they_are_sampled_and_weighted_alike():
    shape, basis = (8, 8, 6), torch.randn(FRAMES, 2).double()
    trajectory = spiral(shape, FRAMES, 2)
    weights = torch.ones(FRAMES, 1, trajectory.shape[1]).double()
    for distinct in (2, 3):
        op = check_against_definition(trajectory, shape, basis, weights)
        assert len({kernel.data_ptr() for kernel in op._toeplitz_kernels(basis)}) == distinct
        weights[1, 0, 0], weights[3, 0, 0] = 0.5, 1.5


def test_a_stacks_density_weights_are_those_of_the_volume():
    shape = (6, 7, 4)
    trajectory = stack(shape, 2)[:3]
    whole = density_weights(trajectory.flatten(0, 1), torch.ones(120).double(), shape)
    assert error(NUFFT(trajectory, shape).density_weights().flatten(), 3 * whole) < 1e-9


@pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated")
@pytest.mark.parametrize("shape", [(5, 9), (4, 8, 3)])
def test_derivatives_of_every_kind(shape):
    trajectory = stack(shape, 2) if len(shape) == 3 else torch.rand(FRAMES, 9, 2).double() - 0.5
    op = NUFFT(trajectory, shape).in_subspace(torch.randn(FRAMES, 2, dtype=torch.complex128))
    x = torch.randn(op.image_shape, dtype=torch.complex128, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: op.adjoint(op(x)), x, fast_mode=True)
    assert torch.autograd.gradcheck(op.normal, x, fast_mode=True, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(op.normal, x, fast_mode=True)
    both = torch.stack([x, 2j * x]).detach()
    assert error(torch.vmap(op.normal)(both), op.normal(both)) < 1e-12
    assert error(torch.func.jvp(op.normal, (both[0],), (both[1],))[1], op.normal(both[1])) < 1e-12
    assert op.to("meta").adjoint(op(op.normal(x.to("meta")))).shape == x.shape


def test_a_stack_compiles():
    op = NUFFT(spiral((4, 8, 2), FRAMES, 2), (4, 8, 2)).in_subspace(torch.randn(FRAMES, 2).double())
    x = torch.randn(op.image_shape, dtype=torch.complex128)
    compiled = torch.compile(lambda x: op.normal(x) + op.adjoint(op(x)), backend="eager", fullgraph=True)
    assert error(compiled(x), 2 * op.normal(x)) < 1e-10


@pytest.mark.parametrize("shape", [(1, 3), (7, 10), (33, 48)])
@pytest.mark.parametrize("batch", [3, 11])
def test_gridding_side_by_side(shape, batch, monkeypatch):
    monkeypatch.setattr(spreading, "_FEWEST", 0)
    points = 1.01 * (torch.rand(300, 2) - 0.5)
    points[:4] = torch.tensor([[0, 0], [-0.5, 0.5], [0.505, -0.505], [0.25, 0]])
    x, y = (torch.randn(batch, *size, dtype=torch.complex64) for size in (shape, [300]))
    matrix = dft_matrix(points, shape)
    values, images = to_points(x[None], points[None])[0], to_grid(y[None], points[None], shape)[0]
    assert error(values, x.flatten(1).to(matrix) @ matrix.T) < 2e-5
    assert error(images.flatten(1), y.to(matrix) @ matrix.conj()) < 2e-5
    assert abs((values.conj() * y).sum() - (x.conj() * images).sum()) < 2e-7 * values.norm() * y.norm()

    monkeypatch.setattr(torch, "get_num_threads", lambda: 5)
    assert torch.equal(to_grid(y[None], points[None], shape)[0], images)
    assert error(to_grid(y[None], points[None] + 3, shape)[0], images) < 1e-4


@pytest.mark.parametrize("generate", [spiral, radial])
@pytest.mark.parametrize("shape", [(9, 8), (5, 8, 3)])
def test_on_a_gpu_the_normal_operator_stays_there(generate, shape):
    op = NUFFT(generate(shape, FRAMES, 2), shape, torch.randn(2, *shape)).in_subspace(torch.randn(FRAMES, 2))
    x = torch.randn(op.image_shape, dtype=torch.complex128)
    expected = op.weighted(op.density_weights()).normal(x)
    with stand_in() as counts:
        op, x = NUFFT(op.trajectory.to(DEVICE), shape, op.coil_maps).in_subspace(op.basis), x.to(DEVICE)
        op = op.to(DEVICE).weighted(op.density_weights())
        assert error(op.adjoint(op(x)).cpu(), expected) < 1e-10
        op.normal(x)
        counts.clear()
        result = op.normal(x)
        assert not counts
        assert error(result.cpu(), expected) < 1e-10

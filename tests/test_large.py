"""The ways of working on large tensors, forced upon small ones."""

import pytest
import torch

import mrftorch as mrf
from mrftorch import phantoms
from mrftorch._runtime import large as _large
from mrftorch.operators.trajectories import spiral
from mrftorch.physics.trains import fisp_schedule
from mrftorch.search import tree_cpu

SHAPE, FRAMES = (24, 30), 60


@pytest.mark.parametrize("density", ["real", "complex"])
@pytest.mark.parametrize("sampling", ["lattice", "random", "spiral"])
def test_pieces_batches_and_huge_pages_change_no_result(sampling, density, monkeypatch):
    model = mrf.FISP(fisp_schedule(FRAMES))
    grid = mrf.parameter_grid(t1=torch.logspace(-1, 0.7, 20).double(), t2=torch.logspace(-2, 0, 20).double())
    project = mrf.ConeProjection(mrf.Dictionary.simulate(model, rank=5, **grid), density=density)
    if sampling == "spiral":
        operator = mrf.NUFFT(spiral(SHAPE, FRAMES, 3), SHAPE)
    else:
        operator = getattr(mrf.EPI, sampling)(SHAPE, FRAMES, 3)
    kspace = phantoms.simulate_scan(phantoms.brain(SHAPE), model, operator, snr_db=30).to(torch.complex128)
    whole = mrf.IPG(project, 4)(kspace, operator)

    monkeypatch.setattr(_large, "_PIECE_BYTES", 1000)
    monkeypatch.setattr(_large, "_FRESH_BYTES", 0)
    monkeypatch.setattr(tree_cpu, "_NUMBERS_AT_ONCE", 1000)
    in_pieces = mrf.IPG(project, 4)(kspace, operator)
    assert torch.equal(in_pieces.index, whole.index)
    torch.testing.assert_close(in_pieces.coefficients, whole.coefficients)


def test_clearances_do_not_depend_on_the_batches(monkeypatch):
    monkeypatch.setattr(tree_cpu, "_NUMBERS_AT_ONCE", 1000)
    points = torch.randn(700, 3, dtype=torch.float64)
    nearest = torch.cdist(points, points).fill_diagonal_(torch.inf).amin(1)
    torch.testing.assert_close(mrf.CoverTree(points)._blocks[-1], nearest)


@pytest.mark.parametrize("shape", [(24, 30), (9, 11, 7)])
def test_the_compiled_toeplitz_operator_equals_the_differentiable_one(shape):
    operator = mrf.NUFFT(spiral(shape, FRAMES, 3), shape).in_subspace(torch.randn(FRAMES, 3).double())
    images = torch.randn(2, 3, *shape, dtype=torch.complex128)
    tracked = operator.normal(images.clone().requires_grad_())
    assert tracked.requires_grad
    torch.testing.assert_close(operator.normal(images), tracked)
    torch.testing.assert_close(tracked, operator.adjoint(operator(images)))


@pytest.mark.parametrize("basis_type", [None, torch.float32, torch.complex64])
def test_real_data_lose_no_imaginary_part_on_the_way(basis_type):
    operator = mrf.EPI.random(SHAPE, FRAMES, 3)
    if basis_type is not None:
        operator = operator.in_subspace(torch.randn(FRAMES, 3, dtype=basis_type))
    for apply, shape in ((operator, operator.image_shape), (operator.adjoint, operator.kspace_shape)):
        real = torch.randn(shape)
        torch.testing.assert_close(apply(real), apply(real + 0j))

"""What every operator must do, against explicit matrices built from the definition."""

import copy
import io
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from mrftorch.errors import InputError
from mrftorch.operators import EPI, NUFFT, Dense

KINDS = ["epi", "nufft"]
FRAMES = 5


def noise(*shape, dtype=torch.complex128):
    return torch.randn(*shape, dtype=dtype)


def grid(shape):
    return torch.cartesian_prod(*(torch.arange(n, dtype=torch.float64) - n // 2 for n in shape))


def points_of_rows(rows, shape):
    return (grid(shape) / torch.tensor(tuple(shape))).reshape(shape[0], -1, len(shape))[rows].flatten(1, 2)


def direct_dft(series, trajectory, maps):
    shape = maps.shape[-trajectory.shape[-1] :]
    matrix = torch.exp(-2j * math.pi * (trajectory @ grid(shape).T)) / math.sqrt(shape.numel())
    flat = series.flatten(-len(shape)).to(matrix.dtype), maps.flatten(-len(shape))
    return torch.einsum("fsv,...fv,...cv->...fcs", matrix, *flat)


def make(kind, shape=(5, 6), maps=None):
    """An operator with repeated rows or interleaves, and its points."""
    if kind == "epi":
        rows = torch.randint(shape[0], (FRAMES, 3))
        rows[0, 1] = rows[0, 0]
        return EPI(rows, shape, coil_maps=maps), points_of_rows(rows, shape)
    trajectory = (torch.rand(3, 11, len(shape), dtype=torch.float64) - 0.5)[[1, 0, 1, 2, 1]]
    return NUFFT(trajectory, shape, maps), trajectory


def orthonormal(rank, dtype=torch.complex128):
    return torch.linalg.qr(noise(FRAMES, rank, dtype=dtype)).Q


def assert_close(actual, expected, tolerance=1e-10):
    assert actual.shape == expected.shape
    assert (actual - expected).norm() <= tolerance * expected.norm()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("shape", [(7, 10), (9, 9), (8, 8), (5, 4, 7)])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.complex128, 1e-10), (torch.complex64, 3e-5)])
def test_equals_a_direct_dft(kind, shape, dtype, tolerance):
    maps, series = noise(2, 3, *shape), noise(2, FRAMES, *shape)
    op, points = make(kind, shape, maps)
    kspace = op(series.to(dtype))
    assert kspace.dtype == dtype
    assert_close(kspace, direct_dft(series, points, maps), tolerance)


@given(
    kind=st.sampled_from(KINDS),
    shape=st.lists(st.integers(1, 7), min_size=2, max_size=3),
    basis_type=st.sampled_from([None, torch.float64, torch.complex128]),
    weighting=st.sampled_from([None, "frames", "samples"]),
    input_type=st.sampled_from([torch.float64, torch.complex128]),
    batch=st.sampled_from([(), (2,), (2, 1)]),
    weights_first=st.booleans(),
)
def test_forward_adjoint_and_normal_agree(
    kind, shape, basis_type, weighting, input_type, batch, weights_first
):
    torch.manual_seed(1)
    maps = noise(*batch, 2, *shape)
    op, points = make(kind, shape, maps)
    weights = torch.rand(FRAMES, 1, op.samples if weighting == "samples" else 1, dtype=torch.float64)
    basis = orthonormal(3, basis_type) if basis_type else torch.eye(FRAMES, dtype=torch.float64)
    steps = [
        lambda op: op.weighted(weights) if weighting else op,
        lambda op: op.in_subspace(basis) if basis_type else op,
    ]
    for step in steps if weights_first else reversed(steps):
        op = step(op)
    x, y = noise(*batch, *op.image_shape, dtype=input_type), noise(*batch, *op.kspace_shape)
    series = ((basis + 0j) @ (x + 0j).flatten(-len(shape))).unflatten(-1, shape)
    assert_close(op(x), direct_dft(series, points, maps) * (weights.sqrt() if weighting else 1))
    assert_close((op(x).conj() * y).sum(), (x.conj() * op.adjoint(y)).sum(), 1e-12)
    assert_close(op.normal(x), op.adjoint(op(x)))


@pytest.mark.parametrize("shape", [(7, 10), (8, 6), (4, 5, 3)])
def test_nufft_on_grid_points_equals_epi(shape):
    epi, points = make("epi", shape)
    series = noise(FRAMES, *shape)
    assert_close(NUFFT(points, shape)(series), epi(series))


@pytest.mark.parametrize("matrix_type", [torch.float64, torch.complex128])
@pytest.mark.parametrize("basis_type", [torch.float64, torch.complex128])
def test_dense_is_its_matrix(matrix_type, basis_type):
    matrix, basis = noise(8, FRAMES * 4, dtype=matrix_type), orthonormal(2, basis_type)
    op = Dense(matrix, (4,)).in_subspace(basis)
    whole = (matrix + 0j) @ torch.kron(basis.contiguous() + 0j, torch.eye(4))
    x, y = noise(3, 2, 4), noise(3, 1, 1, 8)
    assert op.ratio == 2.5
    assert_close(op(x), (x.flatten(1) @ whole.T).reshape(y.shape))
    assert_close(op.adjoint(y), (y.flatten(1) @ whole.conj()).reshape(x.shape))
    assert_close(op.normal(x), (x.flatten(1) @ (whole.mH @ whole).T).reshape(x.shape))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("basis_type", [None, torch.float64, torch.complex128])
@pytest.mark.parametrize("method", ["forward", "adjoint", "normal"])
def test_gradients_reach_input_and_coil_maps(kind, basis_type, method):
    def function(data, maps):
        torch.manual_seed(2)
        op = make(kind, maps=maps)[0]
        op = op.weighted(torch.rand(FRAMES, 1, 1))
        return getattr(op.in_subspace(orthonormal(2, basis_type)) if basis_type else op, method)(data)

    samples = make(kind)[0].samples
    data = noise(FRAMES, 2, samples) if method == "adjoint" else noise(2 if basis_type else FRAMES, 5, 6)
    inputs = data.requires_grad_(), noise(2, 5, 6).requires_grad_()
    assert torch.autograd.gradcheck(function, inputs, fast_mode=True)


@pytest.mark.parametrize("kind", KINDS)
def test_coil_maps_can_be_trained_after_inference(kind):
    op = make(kind, maps=torch.nn.Parameter(noise(2, 5, 6)))[0]
    derived, x = op.in_subspace(orthonormal(2)), noise(2, 5, 6)
    with torch.inference_mode():
        derived.normal(x)
    derived.normal(x).abs().sum().backward()
    assert op.basis is None
    assert next(op.parameters()).grad.abs().min() > 0


@pytest.mark.parametrize("kind", KINDS)
def test_copies_of_a_used_operator_work(kind):
    basis, x = orthonormal(2), noise(2, 5, 6)
    op, other = (make(kind, maps=noise(2, 5, 6))[0].in_subspace(basis) for _ in range(2))
    expected = op.normal(x)
    assert not torch.allclose(other.normal(x), expected)
    other.load_state_dict(op.state_dict())
    file = io.BytesIO()
    torch.save(op, file)
    file.seek(0)
    for duplicate in (other, copy.deepcopy(op), torch.load(file, weights_only=False), op.to(torch.float64)):
        assert_close(duplicate.normal(x), expected)
        assert_close(duplicate.adjoint(duplicate(x)), expected)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("device", ["meta", pytest.param("cuda", marks=pytest.mark.cuda)])
@pytest.mark.parametrize("moved", [False, True])
@pytest.mark.parametrize("rank", [None, 2])
def test_device_follows_the_input(kind, device, moved, rank):
    op = make(kind, maps=noise(2, 5, 6))[0]
    op = op.in_subspace(orthonormal(rank, torch.float64)) if rank else op
    x = noise(*op.image_shape, dtype=torch.complex64)
    expected = op.normal(x)
    op, x = op.to(device) if moved else op, x.to(device)
    op.density_weights()
    for result in (op.normal(x), op.adjoint(op(x))):
        assert (result.device.type, result.dtype, result.shape) == (device, x.dtype, x.shape)
        assert device == "meta" or torch.allclose(result.cpu(), expected, atol=1e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_compiles(kind):
    op = make(kind, maps=noise(1, 5, 6))[0].in_subspace(orthonormal(2, torch.float64))

    def function(x):
        return op.normal(x) + op.adjoint(op(x))

    x = noise(2, 5, 6).requires_grad_()
    compiled = torch.compile(function, backend="aot_eager", fullgraph=True)(x)
    assert_close(compiled, function(x))
    assert_close(*(torch.autograd.grad(y.abs().sum(), x)[0] for y in (compiled, function(x))))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda op: op(noise(FRAMES + 1, 5, 6)), r"ending in \(5, 5, 6\)"),
        (lambda op: op.normal(noise(FRAMES, 6, 5)), r"ending in \(5, 5, 6\)"),
        (lambda op: op.adjoint(noise(FRAMES, 4, op.samples)), "need `coil_maps`"),
        (lambda op: op.in_subspace(noise(FRAMES + 1, 2)), "as many frames"),
        (lambda op: op.weighted(torch.ones(FRAMES, op.samples)), "`weights` has shape"),
        (lambda op: op.weighted(-torch.ones(1, 1, 1)), "not negative"),
        (lambda op: make("epi", maps=noise(2, 6, 5)), "`coil_maps` has shape"),
        (lambda op: make("epi", maps=noise(2, 5, 6) * math.nan), "NaN"),
        (lambda op: make("epi", maps=noise(2, 1, 5, 6))[0](noise(3, FRAMES, 5, 6)), "batch shape"),
        (lambda op: EPI.lattice((8, 2.5), 4, 2), "`shape`"),
        (lambda op: Dense(noise(3, 7), (2,)), "`matrix` has shape"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call(make("epi")[0])

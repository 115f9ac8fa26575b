import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from mrftorch.errors import InputError
from mrftorch.operators import EPI


def test_lattice_shifts_by_one_row_each_frame():
    op = EPI.lattice((8, 3), 5, ratio=4)
    assert op.rows.tolist() == [[0, 4], [1, 5], [2, 6], [3, 7], [0, 4]]
    assert (op.ratio, op.kspace_shape, op.density_weights()) == (4, (5, 1, 6), None)


@given(size=st.integers(8, 40), ratio=st.floats(1, 8))
def test_any_ratio_covers_the_rows_evenly(size, ratio):
    op = EPI.lattice((size, 2), size, ratio=ratio)
    lines = op.rows.shape[1]
    assert abs(lines - size / ratio) <= 0.5
    assert op.ratio == pytest.approx(size / lines)
    assert torch.bincount(op.rows.flatten()).tolist() == [lines] * size
    assert set(op.rows.diff().flatten().tolist()) <= {size // lines, size // lines + 1}


def test_random_rows_are_distinct_and_seeded():
    first, again, other = (EPI.random((16, 4), 20, ratio=4, seed=seed).rows for seed in (1, 1, 2))
    assert (first.diff() > 0).all()
    assert torch.equal(first, again)
    assert not torch.equal(first, other)


def test_density_weights_undo_a_dense_centre():
    op = EPI(torch.stack([torch.full((8,), 4), torch.arange(8)], 1), (8, 5))
    image = torch.randn(8, 5, dtype=torch.complex64)
    seen = op.weighted(op.density_weights()).normal(image.expand(8, 8, 5)).mean(0)
    torch.testing.assert_close(seen, image)


def test_a_subspace_never_forms_the_series():
    # The series would take 130 GB.
    basis = torch.linalg.qr(torch.randn(4096, 2)).Q
    op = EPI.lattice((2**17, 32), 4096, ratio=2**17).in_subspace(basis)
    x = torch.randn(op.image_shape, dtype=torch.complex64)
    torch.testing.assert_close(op.adjoint(op(x)), op.normal(x))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: EPI(torch.tensor([[-4, 0]]), (8, 8)), "from -4 to 0"),
        (lambda: EPI(torch.tensor([[1, 8]]), (8, 8)), "Count from 0"),
        (lambda: EPI(torch.ones(2, 8, dtype=torch.bool), (8, 8)), "integers"),
        (lambda: EPI(torch.arange(4), (8, 8)), r"\(frames, lines\)"),
        (lambda: EPI.lattice((8, 8), 4, ratio=0.5), "`ratio`"),
        (lambda: EPI.random((8, 8), 4, ratio=9), "`ratio`"),
        (lambda: EPI.lattice((8, 8), 0, ratio=2), "`frames`"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import mrftorch as mrf
from mrftorch.dictionary import dictionary as dictionary_module
from mrftorch.dictionary import subspace
from mrftorch.dictionary.grids import paper_grid
from mrftorch.physics.trains import paper_schedule

TIMES = torch.linspace(0.01, 1, 40, dtype=torch.float64)


def decay(tau, frequency):
    return torch.exp(-TIMES / tau[:, None] + 2j * torch.pi * frequency[:, None] * TIMES)


def grid():
    return mrf.parameter_grid(
        tau=torch.linspace(0.1, 1, 30).double(), frequency=torch.linspace(0, 2, 11).double()
    )


def test_paper_grid_has_the_papers_size_and_range_and_is_denser_at_short_times():
    values = paper_grid()
    assert len(torch.stack(list(values.values()), 1).unique(dim=0)) == 48682
    for name, ends in (("t1", [0.1, 5.0]), ("t2", [0.02, 1.8])):
        axis = values[name].unique()
        assert axis[[0, -1]].tolist() == pytest.approx(ends)
        assert (axis.diff().diff() > 0).all()


def test_any_callable_is_simulated_in_chunks(monkeypatch):
    monkeypatch.setattr(dictionary_module, "_ATOMS_AT_ONCE", 100)
    reports = []
    dictionary = mrf.Dictionary.simulate(decay, progress=lambda *report: reports.append(report), **grid())
    assert torch.allclose(dictionary.atoms, decay(**grid()), rtol=0, atol=1e-14)
    assert reports == [(100, 330), (200, 330), (300, 330), (330, 330)]


@given(seed=st.integers(0, 1000), dtype=st.sampled_from([torch.float64, torch.complex128]))
def test_data_of_rank_3_come_back_from_rank_3(seed, dtype):
    torch.manual_seed(seed)
    atoms = torch.randn(20, 3, dtype=dtype) @ torch.randn(3, 12, dtype=dtype)
    full = mrf.Dictionary(atoms, {"a": torch.arange(20)})
    for small in (full.compress(rank=3), full.compress(tolerance=1e-6), full.compress(7).compress(3)):
        assert (small.rank, small.frames) == (3, 12)
        assert torch.allclose(small.atoms @ small.basis.T, atoms)
        assert torch.allclose(small.decode(small.encode(atoms)), atoms)


@pytest.mark.parametrize("tolerance", [1e-1, 1e-3, 1e-5])
def test_tolerance_gives_the_lowest_rank_that_meets_it(tolerance):
    unit = torch.nn.functional.normalize(decay(**grid()))
    errors = (torch.linalg.svdvals(unit).square().flip(0).cumsum(0).flip(0) / len(unit)).sqrt()
    small = mrf.Dictionary.simulate(decay, **grid()).compress(tolerance=tolerance)
    assert errors[small.rank] <= tolerance < errors[small.rank - 1]
    error = (small.decode(small.encode(unit)) - unit).norm() / unit.norm()
    assert torch.isclose(error, errors[small.rank], rtol=1e-3)


def test_compressing_while_simulating_equals_compressing_afterwards(monkeypatch):
    monkeypatch.setattr(subspace, "_MOST_SAMPLES", 100)
    tissues = {name: value[::200].double() for name, value in paper_grid().items()}
    for model, values in ((decay, grid()), (mrf.BalancedSSFP(paper_schedule(60)), tissues)):
        direct = mrf.Dictionary.simulate(model, rank=5, **values)
        assert torch.allclose(direct.atoms, mrf.Dictionary.simulate(model, **values).compress(5).atoms)


def test_casting_keeps_the_imaginary_part():
    dictionary = mrf.Dictionary.simulate(decay, rank=4, **grid())
    atoms = dictionary.atoms
    assert torch.equal(dictionary.to(torch.float32).atoms, atoms.to(torch.complex64))
    assert dictionary.to("meta").basis.is_meta


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mrf.parameter_grid(t1=torch.empty(0)), "one or more values"),
        (lambda: mrf.Dictionary.simulate(decay, tau=torch.empty(0)), "empty"),
        (lambda: mrf.Dictionary.simulate(decay, tau=torch.ones(3), frequency=torch.ones(2)), "paired"),
        (
            lambda: mrf.Dictionary.simulate(decay, tau=torch.zeros(1), frequency=torch.ones(1) / 0),
            "frequency",
        ),
        (lambda: mrf.Dictionary.simulate(lambda a: a, a=torch.ones(3)), "shape"),
        (lambda: mrf.Dictionary.simulate(decay, rank=41, **grid()), "from 1 to 40"),
        (lambda: mrf.Dictionary.simulate(decay, **grid()).compress(), "either rank or tolerance"),
        (lambda: mrf.Dictionary(torch.ones(3, 5), {"t1": torch.ones(5)}), "Transpose"),
        (lambda: mrf.Dictionary(torch.full((3, 5), torch.nan), {"t1": torch.ones(3)}), "NaN"),
        (lambda: mrf.Dictionary(torch.ones(3, 5), {"pd": torch.ones(3)}), "proton-density"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(mrf.InputError, match=message):
        call()

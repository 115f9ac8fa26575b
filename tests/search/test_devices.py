"""Other devices than the CPU, and the settings that lower precision on them."""

import copy
from contextlib import contextmanager

import pytest
import torch
from torch.nn.functional import normalize
from torch.utils._python_dispatch import TorchDispatchMode

import mrftorch as mrf
from mrftorch.search import exhaustive, exhaustive_torch
from tests.stand_in import DEVICE, stand_in

ONE_ROUND_TRIP = {"to host": 1, "to device": 1}


def fisp(frames=60, **options):
    return mrf.FISP(mrf.Schedule(torch.linspace(0.1, 1.2, frames), tr=0.012, inversion_time=0.02), **options)


@pytest.fixture(scope="module")
def dictionary():
    axes = {"t1": torch.logspace(-1, 0.6, 30), "t2": torch.logspace(-1.7, 0, 20), "b1": [0.8, 1.0, 1.2]}
    return mrf.Dictionary.simulate(fisp(), rank=6, **mrf.parameter_grid(**axes))


def images_of(dictionary):
    images = dictionary.atoms[torch.randint(len(dictionary), (12, 12))].movedim(-1, 0)
    return images + 0.001 * torch.randn(images.shape, dtype=torch.complex64)


@pytest.mark.parametrize("hold", [None, "b1"])
def test_a_projection_makes_one_round_trip(dictionary, hold):
    project, images = mrf.ConeProjection(dictionary, 0.4, hold=hold), images_of(dictionary)
    start, held = torch.randint(len(dictionary), (12, 12)), 0.7 + 0.6 * torch.rand(12, 12)
    expected = project.of_coefficients(images, 0, start, None, hold and held)
    project = copy.deepcopy(project)
    with stand_in() as counts:
        project, images, start, held = (each.to(DEVICE) for each in (project, images, start, held))
        counts.clear()
        found = project.of_coefficients(images, 0, start, None, hold and held)
        assert counts == ONE_ROUND_TRIP
        assert found.index.device == found.maps["t1"].device == DEVICE
        assert torch.equal(found.index.cpu(), expected.index)
        torch.testing.assert_close(found.coefficients.cpu(), expected.coefficients)


@pytest.mark.parametrize("search", ["cover_tree", "exhaustive"])
def test_a_search_can_be_built_on_the_device(dictionary, search):
    images, there = images_of(dictionary), copy.deepcopy(dictionary)
    expected = mrf.match(images, dictionary).index
    with stand_in():
        found = mrf.ConeProjection(there.to(DEVICE), search=search)(images.to(DEVICE))
        assert torch.equal(found.index.cpu(), expected)


@pytest.mark.parametrize("options", [{}, {"states": 8}])
def test_simulation_without_gradients_runs_compiled_on_the_host(options):
    t1, t2, df = 0.5 + torch.rand(50), 0.05 + 0.1 * torch.rand(50), 20 * torch.randn(50)
    model = fisp(**options)
    expected = model(t1, t2, df)
    with stand_in() as counts:
        arguments = [each.to(DEVICE) for each in (t1, t2, df)]
        model.to(DEVICE)
        counts.clear()
        found = model(*arguments)
        assert counts["to host"] == 1 and counts.total() <= 12
        assert found.device == DEVICE and torch.equal(found.cpu(), expected)


class RoundedFactors(TorchDispatchMode):
    """Hardware that takes up torch's leave to use TF32, which keeps 10 of the 23 bits."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if function.overloadpacket in (torch.ops.aten.mm, torch.ops.aten.bmm) and args[0].real.itemsize == 4:
            args = [
                (x.resolve_conj().contiguous().view(torch.int32) & -(1 << 13)).view(x.dtype) for x in args
            ]
        return function(*args, **(kwargs or {}))


@contextmanager
def tf32():
    torch.set_float32_matmul_precision("high")
    try:
        with RoundedFactors():
            yield
    finally:
        torch.set_float32_matmul_precision("highest")


LOWERED = pytest.mark.parametrize("lowered", [tf32, lambda: torch.autocast("cpu")], ids=["tf32", "autocast"])


@LOWERED
@pytest.mark.parametrize("metric", ["euclidean", "phase_invariant"])
def test_exhaustive_search_stays_exact_when_precision_is_lowered(dictionary, monkeypatch, lowered, metric):
    points = normalize(dictionary.atoms)
    queries = normalize(points[::5] + 0.002 * torch.randn_like(points[::5]))
    nearest = torch.cdist(queries.double(), points.double()).argmin(1)
    monkeypatch.setattr(exhaustive, "exhaustive_search", exhaustive_torch.search)
    with lowered():
        assert ((queries @ points.T).argmax(1) != nearest).float().mean() > 0.1
        assert torch.equal(mrf.ExhaustiveSearch(points, metric=metric).search(queries).index, nearest)


@LOWERED
@pytest.mark.parametrize("density", ["real", "complex"])
def test_matching_stays_exact_when_precision_is_lowered(dictionary, lowered, density):
    series = dictionary.decode(dictionary.atoms).T * (1 if density == "real" else 1j)
    with lowered():
        found = mrf.match(series, dictionary, density=density)
    assert torch.equal(found.index, torch.arange(len(dictionary)))
    assert (found.maps["pd"].abs() - 1).abs().max() < 1e-5


@pytest.mark.cuda
def test_cuda_matches_and_simulates_as_the_cpu_does(dictionary):
    images, t1 = images_of(dictionary), 0.5 + torch.rand(50)
    with torch.autocast("cuda"):
        found = mrf.match(images.cuda(), copy.deepcopy(dictionary).cuda())
    assert torch.equal(found.index.cpu(), mrf.match(images, dictionary).index)
    torch.testing.assert_close(fisp().cuda()(t1.cuda(), 0.1).cpu(), fisp()(t1, 0.1))


def test_an_iteration_makes_one_round_trip_and_reads_a_few_numbers(dictionary):
    operator, spent = mrf.EPI.lattice((12, 12), 60, 3), []
    kspace = operator(dictionary.decode(images_of(dictionary).movedim(0, -1)).movedim(-1, 0))
    project = mrf.ConeProjection(copy.deepcopy(dictionary), 0.4)
    with stand_in() as counts:
        project, operator, kspace = (each.to(DEVICE) for each in (project, operator, kspace))
        mrf.IPG(project, 4, step="lipschitz", tolerance=1e-12)(
            kspace, operator, callback=lambda _: spent.append(counts.copy())
        )
    last = spent[-1] - spent[-2]
    # The second copy holds the change and the residual; the read is the callback's count of distances.
    assert last == {"to host": 2, "to device": 1, "reads": 1}

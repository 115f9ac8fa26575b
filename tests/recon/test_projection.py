import subprocess
import sys

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import mrftorch as mrf


def random_dictionary(count=50, frames=9, dtype=torch.complex128):
    return mrf.Dictionary(torch.randn(count, frames, dtype=dtype), {"t1": 1 + torch.arange(count)})


@pytest.mark.parametrize("search", ["cover_tree", "exhaustive"])
@pytest.mark.parametrize("degrees", [0, 45, 90])
def test_any_phase_gives_the_same_atom_and_the_exact_scale(search, degrees):
    dictionary = random_dictionary()
    scale = 2.5 * torch.exp(1j * torch.tensor(degrees, dtype=torch.float64).deg2rad())
    result = mrf.ConeProjection(dictionary, search=search)(scale * dictionary.atoms.T)
    assert torch.equal(result.maps["t1"], dictionary.values["t1"])
    assert torch.allclose(result.maps["pd"], scale)


@given(
    seed=st.integers(0, 1000),
    density=st.sampled_from(["real", "complex"]),
    atom_type=st.sampled_from([torch.float64, torch.complex128]),
    series_type=st.sampled_from([torch.float64, torch.complex128]),
    epsilon=st.sampled_from([0, 0.4]),
    tracked=st.booleans(),
)
def test_projection_is_within_epsilon_of_the_best_fit(
    seed, density, atom_type, series_type, epsilon, tracked
):
    torch.manual_seed(seed)
    dictionary, series = random_dictionary(dtype=atom_type), torch.randn(2, 9, 4, 5, dtype=series_type)
    result = mrf.ConeProjection(dictionary, epsilon, density=density)(series.requires_grad_(tracked))

    atoms, signals = dictionary.atoms.to(torch.complex128), series.detach().movedim(1, -1)[..., None, :]
    scales = (atoms.conj() * signals).sum(-1) / atoms.abs().square().sum(-1)
    scales = scales.real.clamp(min=0) if density == "real" else scales
    best = (signals - scales[..., None] * atoms).norm(dim=-1).amin(-1)
    assert ((result.series() - series).norm(dim=1) <= (1 + epsilon) * best + 1e-12).all()
    assert torch.allclose(result.maps["pd"], scales.gather(-1, result.index[..., None])[..., 0])


@pytest.mark.parametrize("density", ["real", "complex"])
def test_zero_background_has_finite_values_and_gradients_and_costs_nothing(density):
    series = torch.zeros(9, 3, 4, dtype=torch.complex128, requires_grad=True)
    result = mrf.ConeProjection(random_dictionary(), density=density)(series)
    result.series().abs().sum().backward()
    assert series.grad.isfinite().all()
    assert not any(image.any() for image in result.maps.values())
    assert result.distances == 0


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_the_scale_of_the_data_does_not_matter(scale):
    dictionary = random_dictionary(dtype=torch.complex64)
    result = mrf.match(scale * dictionary.atoms.T, dictionary)
    assert torch.equal(result.index, torch.arange(50))
    assert torch.allclose(result.maps["pd"] / scale, torch.ones(1) + 0j)


def test_zero_atoms_never_match():
    atoms = torch.tensor([[0.0, 0, 0], [1, 0, 0], [0, 0, 0], [0, 1, 0]])
    project = mrf.ConeProjection(mrf.Dictionary(atoms, {"t1": torch.arange(4)}))
    series = torch.tensor([[0.2, 0.1], [0.1, 0.2], [9, 9]])
    assert (
        project(series).index.tolist() == project(series, start=torch.tensor([0, 1])).index.tolist() == [1, 3]
    )


def test_mask_empties_voxels_without_searching_them():
    dictionary, mask = random_dictionary(), torch.arange(50) % 2 == 0
    result = mrf.ConeProjection(dictionary, search="exhaustive")(dictionary.atoms.T, mask=mask)
    assert torch.equal(result.maps["t1"], dictionary.values["t1"] * mask)
    assert result.distances == 25 * 50


def test_a_held_parameter_limits_each_voxel_to_its_nearest_grid_value():
    values = mrf.parameter_grid(t1=torch.arange(1.0, 21), b1=torch.tensor([0.8, 1.0, 1.2]))
    atoms, series, held = torch.randn(60, 9), torch.randn(9, 6, 7), 0.6 + 0.8 * torch.rand(6, 7)
    project = mrf.ConeProjection(mrf.Dictionary(atoms, values), hold="b1")
    scores = (series.movedim(0, -1) @ torch.nn.functional.normalize(atoms).T).abs()
    allowed = (held.clamp(0.8, 1.2)[..., None] - values["b1"]).abs() < 0.1
    for start in (None, torch.randint(60, (6, 7))):
        result = project(series, held=held, start=start)
        assert torch.equal(result.index, (scores * allowed).argmax(-1))
        assert torch.equal(result.maps["b1"], held)


@pytest.mark.parametrize(
    ("shape", "maps"),
    [((9,), ()), ((9, 5), (5,)), ((9, 9, 9), (9, 9)), ((2, 9, 5, 9), (2, 5, 9)), ((9, 5, 6, 7), (5, 6, 7))],
)
def test_the_frame_axis_is_found(shape, maps):
    assert mrf.match(torch.randn(shape), random_dictionary()).maps["t1"].shape == maps


def test_full_length_series_and_coefficients_give_the_same_result():
    dictionary = random_dictionary().compress(4)
    series = torch.randn(9, 5, 6, dtype=torch.complex128)
    coefficients = torch.einsum("fr,fxy->rxy", dictionary.basis.conj(), series)
    assert torch.allclose(
        mrf.match(series, dictionary).series(), mrf.match(coefficients, dictionary).series()
    )


@pytest.mark.parametrize("density", ["real", "complex"])
def test_gradcheck_for_series_and_atoms(density):
    def project(series, atoms):
        dictionary = mrf.Dictionary(atoms, {"t1": torch.arange(7)})
        result = mrf.ConeProjection(dictionary, density=density)(series)
        return result.series(), result.maps["pd"]

    inputs = [torch.randn(shape, dtype=torch.complex128, requires_grad=True) for shape in ((4, 5, 6), (7, 4))]
    assert torch.autograd.gradcheck(project, inputs, fast_mode=True)


def test_exhaustive_memory_does_not_grow_as_voxels_times_atoms():
    """The table of all scores would take 26 GB."""
    script = """
import resource, torch, mrftorch as mrf
dictionary = mrf.Dictionary(torch.randn(100_000, 4), {"t1": torch.arange(100_000)})
project = mrf.ConeProjection(dictionary, density="real", search="exhaustive")
project(torch.randn(4, 8, 8))
before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
assert project(torch.randn(4, 256, 256)).distances == 256**2 * 100_000
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before)
"""
    growth = int(subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout)
    assert growth * (1 if sys.platform == "darwin" else 1024) < 200e6


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: mrf.ConeProjection(d, -0.1), "epsilon"),
        (lambda d: mrf.ConeProjection(d, density="positive"), "density"),
        (lambda d: mrf.ConeProjection(d, search="kd"), "search"),
        (lambda d: mrf.ConeProjection(d, hold="b1"), "Cannot hold"),
        (
            lambda d: mrf.ConeProjection(d, search=mrf.ConeProjection(random_dictionary()).tree),
            "another dict",
        ),
        (lambda d: mrf.ConeProjection(d, search=mrf.ConeProjection(d, density="real").tree), "metric"),
        (lambda d: mrf.ConeProjection(d)(torch.ones(9, 4), held=torch.ones(4)), "needs both"),
        (lambda d: mrf.ConeProjection(d)(torch.ones(9, 2), start=torch.tensor([0, 50])), "only 50"),
        (lambda d: mrf.match(torch.ones(8, 4, 4), d), "has 9 frames"),
        (lambda d: mrf.match(torch.ones(9, 9, 4, 4), d), "frame_axis"),
        (lambda d: mrf.match(torch.full((9, 4), torch.nan), d), "NaN"),
        (lambda d: mrf.match(torch.ones(9, 4, 5), d, mask=torch.ones(5, 4)), "mask has shape"),
        (lambda d: mrf.match(torch.ones(9, 4, 5), d, mask=torch.ones(5)), "mask has shape"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(mrf.InputError, match=message):
        call(random_dictionary())


@pytest.mark.cuda
def test_cuda_agrees_with_the_cpu():
    project, series = mrf.ConeProjection(random_dictionary()), torch.randn(9, 5, 6, dtype=torch.complex128)
    expected = project(series).series()
    assert torch.allclose(project.cuda()(series.cuda()).series().cpu(), expected)


def test_match_builds_a_tree_only_for_many_occupied_voxels():
    grid = mrf.parameter_grid(t1=torch.logspace(-1, 0.6, 60), t2=torch.logspace(-1.7, 0, 50))
    dictionary = mrf.Dictionary.simulate(mrf.FISP(mrf.Schedule(torch.rand(40), tr=0.012)), rank=8, **grid)
    voxels = 10_000 * torch.get_num_threads()
    index, few = torch.randint(3000, (voxels,)), torch.arange(voxels) < 100
    series = dictionary.atoms[index].T
    many = mrf.match(series, dictionary)
    assert torch.equal(many.index, index) and many.distances < voxels * 3000 / 5
    for found in (mrf.match(series * few, dictionary), mrf.match(series, dictionary, mask=few)):
        assert torch.equal(found.index[few], index[few]) and found.distances == 100 * 3000

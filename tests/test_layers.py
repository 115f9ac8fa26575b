"""Operators, the projection, IPG and the unrolled network behave as ordinary modules."""

import copy
import gc
import io

import pytest
import torch
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader

import mrftorch as mrf
from mrftorch.phantoms import coil_maps
from tests.nn.problems import (
    FRAMES,
    RANK,
    SHAPE,
    random_prior,
    small_dictionary,
    small_model,
    small_network,
    small_operator,
    small_scan,
)


class Pipeline(nn.Module):
    """A user's module: a weight in front, then an operator and one of the layers. It returns tensors."""

    def __init__(self, layer, kind, seed=0):
        super().__init__()
        torch.manual_seed(seed)
        flip = (1 + 0.1 * seed) * small_model().schedule.flip
        dictionary = small_dictionary(small_model(flip))
        project = mrf.ConeProjection(dictionary)
        self.gain = nn.Parameter(1 + 0.01 * torch.randn(FRAMES, 1, 1))
        self.operator = small_operator(kind, maps=coil_maps(SHAPE, 2).roll(seed, 0))
        self.layer = {
            "operator": lambda: None,
            "projection": lambda: project,
            "ipg": lambda: mrf.IPG(project, 3, step="lipschitz", tolerance=0),
            "network": lambda: small_network(dictionary),
        }[layer]()

    def forward(self, kspace):
        kspace = self.gain * kspace
        if self.layer is None:
            images = self.operator.adjoint(kspace)
            return self.operator(self.operator.normal(images))
        if isinstance(self.layer, mrf.ConeProjection):
            result = self.layer(self.operator.adjoint(kspace))
        else:
            result = self.layer(kspace, self.operator)
        return result.maps["pd"] * result.maps["t1"]


CASES = [(layer, kind) for layer in ("operator", "projection", "ipg", "network") for kind in ("epi", "nufft")]
CASES.remove(("projection", "nufft"))


@pytest.fixture(params=CASES, ids="-".join)
def case(request):
    return request.param


@pytest.fixture
def pipeline(case):
    return Pipeline(*case)


@pytest.fixture
def scans(pipeline):
    return torch.stack([(1 + 9 * seed) * small_scan(pipeline.operator, seed) for seed in range(2)])


def assert_same(actual, expected, tolerance=1e-4):
    assert actual.shape == expected.shape
    assert (actual - expected).norm() <= tolerance * expected.norm()


def gradients(module, kspace):
    module.zero_grad()
    module(kspace).abs().square().sum().backward()
    return torch.cat([parameter.grad.flatten() for parameter in module.parameters()])


def test_a_batch_gives_what_its_members_give_alone(pipeline, scans):
    together = pipeline(scans[:, None])
    for scan, result in zip(scans, together, strict=True):
        assert_same(result[0], pipeline(scan))


def test_to_moves_and_converts_all_state(pipeline, scans):
    single = pipeline(scans)
    double = pipeline.to(torch.float64)(scans.to(torch.complex128))
    assert double.dtype == torch.complex128
    assert_same(double, single, 1e-3)
    on_meta = pipeline.to("meta")(scans.to("meta", torch.complex128))
    assert (on_meta.is_meta, on_meta.shape) == (True, single.shape)
    assert all(tensor.is_meta for tensor in (*pipeline.buffers(), *pipeline.parameters()))


@pytest.mark.cuda
def test_cuda_agrees_with_the_cpu(pipeline, scans):
    pipeline, scans = pipeline.double(), scans.to(torch.complex128)
    expected = gradients(pipeline, scans)
    assert_same(gradients(pipeline.cuda(), scans.cuda()).cpu(), expected)


def test_state_dict_holds_all_state(case, pipeline, scans):
    other = Pipeline(*case, seed=1)
    expected, before = pipeline(scans), other(scans)
    assert (before - expected).norm() > 0.01 * expected.norm()
    file = io.BytesIO()
    torch.save(pipeline.state_dict(), file)
    other.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert_same(other(scans), expected)


def test_a_used_module_can_be_copied_and_saved(pipeline, scans):
    expected, file = gradients(pipeline, scans), io.BytesIO()
    torch.save(pipeline, file)
    for twin in (copy.deepcopy(pipeline), torch.load(io.BytesIO(file.getvalue()), weights_only=False)):
        assert_same(gradients(twin, scans), expected)


@pytest.mark.filterwarnings("ignore:This DataLoader will create", "ignore:.*fork.*:DeprecationWarning")
def test_dataloader_workers_run_a_module_that_the_parent_has_used():
    pipelines = [Pipeline("network", kind).requires_grad_(False) for kind in ("epi", "nufft")]
    # Enough voxels for the search to start its threads.
    scans = [small_scan(pipeline.operator).expand(64, -1, -1, -1) for pipeline in pipelines]

    def reconstruct(number):
        return pipelines[number % 2](scans[number % 2])

    threads = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        expected = [reconstruct(number) for number in (0, 1, 1, 0)]
        loader = DataLoader(
            [0, 1, 1, 0],
            None,
            num_workers=2,
            collate_fn=reconstruct,
            timeout=60,
            multiprocessing_context="fork",
        )
        for result, wanted in zip(loader, expected, strict=True):
            assert_same(result, wanted)
    finally:
        torch.set_num_threads(threads)


# The compiler itself raises these while it inspects tensors and functions, and hides them outside tests.
@pytest.mark.filterwarnings("ignore:The .grad attribute of a Tensor", "ignore::DeprecationWarning:torch")
@pytest.mark.parametrize("case", [("operator", "nufft"), ("ipg", "epi"), ("network", "epi")], ids="-".join)
def test_compiling_changes_no_gradient(pipeline, scans):
    graphs = []

    def backend(graph, inputs):
        graphs.append(graph)
        return graph

    torch.compiler.reset()
    compiled = gradients(torch.compile(pipeline, backend=backend), scans)
    assert_same(compiled, gradients(pipeline, scans), 1e-3)
    traced = " ".join(graph.code for graph in graphs)
    assert ("mrftorch." if pipeline.layer is None else "tree_search") in traced


@pytest.fixture
def process_group(tmp_path):
    torch.distributed.init_process_group(
        "gloo", init_method=(tmp_path / "store").as_uri(), rank=0, world_size=1
    )
    yield
    torch.distributed.destroy_process_group()


def test_distributed_data_parallel_takes_two_steps(pipeline, scans, process_group):
    """tests/experiments/test_train.py does the same with two processes."""
    expected, parallel = gradients(pipeline, scans), DistributedDataParallel(pipeline)
    for _ in range(2):
        assert_same(gradients(parallel, scans), expected)


def kept_bytes(work):
    """How much of the memory that `work` allocates is still in use while its result lives."""
    work()
    gc.collect()  # Earlier garbage, if freed during the profile, would count against the work.
    with torch.profiler.profile(profile_memory=True, acc_events=True) as profile:
        result = work()
    del result
    return sum(
        event.nbytes() for event in profile.profiler.kineto_results.events() if event.name() == "[memory]"
    )


def test_nothing_is_kept_under_no_grad(pipeline, scans):
    with torch.no_grad():
        result = pipeline(scans)
        assert kept_bytes(lambda: pipeline(scans)) <= result.nbytes
    assert result.grad_fn is None
    assert kept_bytes(lambda: pipeline(scans)) > 2 * result.nbytes


class Prior(nn.Module):
    def __init__(self):
        super().__init__()
        self.inner = random_prior()

    def forward(self, images, spatial_dims=2):
        return self.inner(images)


@pytest.mark.parametrize("layer", ["ipg", "network"])
def test_checkpointing_keeps_two_images_an_iteration_and_the_same_gradients(layer):
    operator, dictionary, prior = small_operator(shape=(24, 24)), small_dictionary(), Prior()
    kspace = small_scan(operator)[None].requires_grad_()

    def loss(iterations, checkpoint):
        if layer == "ipg":
            settings = {"step": "lipschitz", "tolerance": 0, "prior": prior, "checkpoint": checkpoint}
            solver = mrf.IPG(mrf.ConeProjection(dictionary), iterations, **settings)
        else:
            solver = small_network(dictionary, iterations, checkpoint=checkpoint)
            solver.prior = prior
        return lambda: solver(kspace, operator).coefficients.abs().square().sum()

    def growth(checkpoint):
        return (kept_bytes(loss(4, checkpoint)) - kept_bytes(loss(2, checkpoint))) / 2

    image = RANK * 24 * 24 * kspace.itemsize
    index_and_generator = 24 * 24 * 8 + torch.get_rng_state().nbytes
    assert 0 < growth(True) < min(2.1 * image + index_and_generator, growth(False) / 10)
    plain, recomputed = (
        torch.autograd.grad(loss(4, on)(), [kspace, *prior.parameters()]) for on in (False, True)
    )
    for actual, expected in zip(recomputed, plain, strict=True):
        assert_same(actual, expected)


def three_iterations(kspace, operator, dictionary, step):
    result = mrf.IPG(mrf.ConeProjection(dictionary), 3, step=step, tolerance=0, momentum=True, prior=None)(
        kspace, operator
    )
    return result.coefficients, result.maps["pd"]


def safe_step(operator):
    """A step for each iteration, short enough for this operator."""
    weights, images = operator.density_weights(), torch.randn(FRAMES, *SHAPE, dtype=torch.complex128)
    normal = operator.normal if weights is None else operator.weighted(weights).normal
    for _ in range(10):
        images = normal(images / images.norm())
    return torch.tensor([1.0, 0.9, 0.8], dtype=torch.float64) / images.norm()


@pytest.mark.parametrize("kind", ["epi", "nufft"])
@pytest.mark.parametrize("name", ["kspace", "step", "coil_maps", "atoms"])
def test_gradcheck_of_three_iterations(kind, name):
    operator, dictionary = small_operator(kind).double(), small_dictionary(dtype=torch.float64)
    inputs = {
        "kspace": small_scan(operator, dtype=torch.float64),
        "step": safe_step(operator),
        "coil_maps": operator.coil_maps,
        "atoms": dictionary.atoms * torch.exp(0.1j * torch.arange(RANK)),
    }

    def run(tensor):
        kspace, step, maps, atoms = (inputs | {name: tensor}).values()
        atoms = mrf.Dictionary(atoms, dictionary.values, basis=dictionary.basis)
        return three_iterations(kspace, small_operator(kind, maps=maps), atoms, step)

    tensor = inputs[name].clone().requires_grad_()
    assert torch.autograd.grad(run(tensor)[1].abs().sum(), tensor)[0].abs().max() > 0
    assert torch.autograd.gradcheck(run, [tensor], eps=1e-7, atol=1e-8, rtol=1e-4, fast_mode=True)


def test_gradients_reach_the_schedule_through_the_atoms():
    operator, values = small_operator().double(), small_dictionary(dtype=torch.float64).values
    kspace, step = small_scan(operator, dtype=torch.float64), safe_step(operator)

    def run(flip):
        return three_iterations(kspace, operator, mrf.Dictionary.simulate(small_model(flip), **values), step)

    flip = small_model().schedule.flip.clone().requires_grad_()
    assert (torch.autograd.grad(run(flip)[1].abs().sum(), flip)[0] != 0).all()
    assert torch.autograd.gradcheck(run, [flip], eps=1e-7, atol=1e-8, rtol=1e-4, fast_mode=True)


def test_gradcheck_of_the_network():
    operator, network = (
        small_operator().double(),
        small_network(small_dictionary(dtype=torch.float64)).double(),
    )
    kspace = small_scan(operator, dtype=torch.float64).requires_grad_()

    def run(kspace):
        return tuple(network(kspace, operator).maps.values())

    assert torch.autograd.gradcheck(run, [kspace], eps=1e-7, atol=1e-7, rtol=1e-4, fast_mode=True)

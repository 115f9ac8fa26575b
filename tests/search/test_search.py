import copy
import io
import multiprocessing
import threading
import time

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn.functional import normalize

import mrftorch as mrf
from mrftorch._runtime import threads as _threads
from mrftorch.search import base, cover_tree, exhaustive, exhaustive_cpu, exhaustive_torch, tree_cpu
from tests.stand_in import DEVICE, stand_in

METRICS = ["euclidean", "phase_invariant"]


def true_distances(queries, points, metric):
    """Brute force in double precision, `(queries, points)`."""
    a, b = queries.to(torch.complex128)[:, None], points.to(torch.complex128)[None]
    if metric == "phase_invariant":
        b = b * torch.exp(1j * (a * b.conj()).sum(-1, keepdim=True).angle())
    return (a - b).norm(dim=-1)


def sheet(count, dim, dtype, generator=None):
    """Unit vectors on a smooth two-dimensional manifold."""
    place = torch.rand(count, 2, generator=generator, dtype=torch.float64)
    angles = place @ torch.randn(2, dim, generator=generator, dtype=torch.float64)
    points = torch.exp(1j * angles) if dtype.is_complex else (angles + torch.arange(dim)).cos()
    return (points / points.norm(dim=1, keepdim=True)).to(dtype)


@st.composite
def clouds(draw):
    """Points and queries: scattered, on a manifold, on a lattice full of ties, or spread over many scales."""
    generator = torch.Generator().manual_seed(draw(st.integers(0, 10**6)))
    dtype = draw(st.sampled_from([torch.float32, torch.float64, torch.complex64, torch.complex128]))
    count, dim = draw(st.sampled_from([1, 2, 17, 64, 65, 90, 500])), draw(st.integers(1, 9))
    points = torch.randn(count, dim, dtype=dtype, generator=generator)
    kind = draw(st.sampled_from(["sheet", "scattered", "lattice", "scales"]))
    if kind == "sheet":
        points = sheet(count, dim, dtype, generator)
    elif kind == "lattice":
        points = points.real.round().to(dtype)
    elif kind == "scales":
        points = points * 10 ** (-4 * torch.rand(count, 1, generator=generator))
    noise = torch.randn(40, dim, dtype=dtype, generator=generator) * torch.logspace(-5, 1, 40)[:, None]
    queries = torch.cat(
        [points[torch.randint(count, (40,), generator=generator)] + noise, points[:2], 0 * noise[:1]]
    )
    return points, queries


def rounding(points):
    return 20 * torch.finfo(points.dtype).eps * max(float(points.norm(dim=1).max()), 1e-6)


@pytest.fixture(params=["cpu", "device"])
def implementation(request, monkeypatch):
    """Runs each search on the CPU, or on a stand-in for the other devices."""
    search = base.Search.search

    def on_device(self, queries, epsilon=0.0, start=None, **options):
        with stand_in():
            start = None if start is None else start.to(DEVICE)
            found = search(self.to(DEVICE), queries.detach().to(DEVICE), epsilon, start, **options)
            return base.Neighbours(*(part.cpu() for part in vars(found).values()))

    if request.param == "device":
        monkeypatch.setattr(base.Search, "search", on_device)


@pytest.fixture
def check_bound(implementation):
    def check(search, points, queries, epsilon, **options):
        found = search.search(queries, epsilon, **options)
        truth = true_distances(queries, points, search.metric)
        reached, slack = truth.gather(1, found.index[:, None])[:, 0], rounding(points) + 1e-6 * truth.amin(1)
        assert (reached <= (1 + epsilon) * truth.amin(1) + slack).all()
        assert ((found.distance - reached).abs() <= slack).all()
        return found, truth

    return check


@pytest.mark.parametrize("metric", METRICS)
@given(cloud=clouds())
def test_nesting_covering_separation_and_maxdist(metric, cloud):
    points, _ = cloud
    tree = mrf.CoverTree(points, metric=metric)
    apart, slack, everyone = (
        true_distances(points, points, metric),
        rounding(points),
        torch.arange(len(points)),
    )
    (root,) = torch.nonzero(tree.level == 0)[:, 0]
    sigma, coarser = apart[root].max(), root[None]
    for scale in range(1, tree.scales):
        nodes = tree.ancestors(scale).unique()
        assert torch.isin(coarser, nodes).all()
        assert (apart[nodes, tree.ancestors(scale - 1)[nodes]] <= sigma * 2.0 ** -(scale - 1) + slack).all()
        between = apart[nodes][:, nodes] + torch.diag(torch.full(nodes.shape, torch.inf))
        assert between.min() > sigma * 2.0**-scale - slack
        coarser = nodes
    assert (apart[everyone, tree.ancestors(tree.scales)] <= slack).all()

    farthest, above = torch.zeros(len(points), dtype=torch.float64), everyone
    for _ in range(tree.scales + 1):
        above = torch.where(above == root, root, tree.parent[above])
        farthest.scatter_reduce_(0, above, apart[everyone, above], "amax")
    assert torch.allclose(tree.maxdist.double(), farthest, atol=slack)


@pytest.mark.parametrize("stop", ["node", "level"])
@pytest.mark.parametrize("metric", METRICS)
def test_bound_holds_cold_and_warm(check_bound, metric, stop):
    @given(cloud=clouds(), epsilon=st.sampled_from([0, 0.01, 0.4, 3]))
    def holds(cloud, epsilon):
        points, queries = cloud
        tree = mrf.CoverTree(points, metric=metric)
        check_bound(tree, points, queries, epsilon, stop=stop)
        start = torch.arange(len(queries)) % (len(points) + 1) - 1
        found, truth = check_bound(tree, points, queries, epsilon, stop=stop, start=start)
        guessed = truth.gather(1, start[:, None].clamp(min=0))[:, 0]
        assert (found.distance <= guessed * (1 + 1e-6) + rounding(points))[start >= 0].all()

    holds()


@pytest.mark.parametrize("metric", METRICS)
def test_exhaustive_search_is_exact(check_bound, metric):
    @given(cloud=clouds())
    def is_exact(cloud):
        found, _ = check_bound(mrf.ExhaustiveSearch(cloud[0], metric=metric), *cloud, 0)
        assert (found.evaluations == len(cloud[0])).all()

    is_exact()


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
@pytest.mark.parametrize("noise", [0.01, 0.3, 30])
def test_phase_invariant_search_of_a_manifold_with_complex_queries(check_bound, dtype, noise):
    points = sheet(3000, 6, dtype)
    queries = points[:200] * torch.randn(200, 1, dtype=torch.complex64).sgn()
    queries = queries + noise * torch.randn_like(queries)
    for kind in (mrf.CoverTree, mrf.ExhaustiveSearch):
        check_bound(kind(points, metric="phase_invariant"), points, queries, 0)


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("kind", [mrf.CoverTree, mrf.ExhaustiveSearch])
def test_queries_of_any_strides(kind, metric):
    search, memory = kind(torch.randn(90, 5, dtype=torch.complex64), metric=metric), torch.randn(11, 700) * 1j
    for queries in (memory[1::2, 3::2].T, memory[:5, 0].expand(9, 5), memory[:5].T.conj()):
        assert torch.equal(search.search(queries).index, search.search(queries.clone().contiguous()).index)


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("kind", [mrf.CoverTree, mrf.ExhaustiveSearch])
def test_single_precision_tells_close_points_apart(implementation, kind, metric):
    angle = 0.7 + 1e-4 * torch.arange(2000, dtype=torch.float64)
    points = torch.stack([angle.cos(), angle.sin()], 1).float()
    assert torch.equal(kind(points, metric=metric).search(points).index, torch.arange(2000))


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("rest", [0, 1e-4])
def test_long_points_of_low_rank_are_turned_and_keep_the_bound(check_bound, metric, dtype, rest):
    points = sheet(1500, 10, dtype) @ torch.randn(10, 50, dtype=dtype) + rest * torch.randn(1500, 50)
    noise = torch.randn(60, 50, dtype=dtype if metric == "euclidean" else dtype.to_complex())
    queries = points[:60] + noise * torch.logspace(-5, 1, 60)[:, None]
    tree = mrf.CoverTree(points, metric=metric)
    assert len(tree._axes)
    assert dtype == torch.float64 or (tree._turned_rows.shape[1] < 50) == (rest == 0)
    for epsilon, stop in ((0, "node"), (0.4, "node"), (0.4, "level")):
        check_bound(tree, points, queries, epsilon, stop=stop)


def test_the_tree_is_that_of_inserting_point_by_point():
    """Each point goes under the nearest earlier node that covers it."""
    points = sheet(1200, 5, torch.float64)
    tree, apart = mrf.CoverTree(points), true_distances(points, points, "euclidean")
    root = int(tree.level.argmin())
    order = [root, *(i for i in np.random.default_rng(0).permutation(1200).tolist() if i != root)]
    sigma, level, parent = apart[root].max(), tree.level, tree.parent
    for turn, point in enumerate(order[1:], 1):
        earlier = torch.tensor(order[:turn])
        away = apart[point, earlier]
        assert parent[point] == earlier[away.where(away <= sigma * 0.5 ** level[earlier], torch.inf).argmin()]


def test_far_queries_stay_cheap_at_epsilon_zero():
    points = sheet(30000, 16, torch.float32)
    tree, noise = mrf.CoverTree(points), normalize(torch.randn(300, 16))
    for queries in (noise, points[:300] + 0.2 * noise):
        for epsilon, stop in ((0, "node"), (0, "level"), (0.01, "level")):
            assert tree.search(queries, epsilon, stop=stop).evaluations.float().mean() < len(points) / 20


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_queries_nearly_orthogonal_to_every_point_stay_cheap_and_exact(metric, dtype):
    """Aliasing in the background lies in the last coordinates of a subspace, where atoms have little."""
    points = normalize(sheet(20000, 16, dtype) * 0.4 ** torch.arange(16))
    queries = torch.randn(40, 16, dtype=dtype if metric == "euclidean" else torch.complex64)
    queries = normalize(queries * (torch.arange(16) >= torch.arange(40)[:, None] % 14))
    found = mrf.CoverTree(points, metric=metric).search(queries)
    truth = true_distances(queries, points, metric)
    assert (truth.gather(1, found.index[:, None])[:, 0] <= truth.amin(1) + 1e-6).all()
    assert found.evaluations.float().mean() < len(points) / 8


def test_counts_on_a_tree_small_enough_to_follow(implementation):
    tree = mrf.CoverTree(torch.tensor([[0.0], [-1.0], [1.0]]))
    query = torch.tensor([[0.9]])
    assert tree.search(query).evaluations.tolist() == [3]
    assert tree.search(query, start=torch.tensor([1])).evaluations.tolist() == [4]
    # At distance 100 the root is within the factor 1 + ε already: 2σ (1 + 1/ε) = 4.
    assert tree.search(torch.tensor([[100.0]]), 1.0, stop="level").evaluations.tolist() == [1]


def test_an_answer_that_provably_stands_costs_one_distance():
    """Point 2 is 0.1 away and 1 from its neighbour, so no other can be nearer."""
    tree = mrf.CoverTree(torch.tensor([[0.0], [-1.0], [1.0]]))
    assert tree.search(torch.tensor([[0.9]]), start=torch.tensor([2])).evaluations.tolist() == [1]


def test_exhaustive_result_does_not_depend_on_the_tiles(monkeypatch):
    points, queries = torch.randn(300, 5), torch.randn(100, 5)
    search = mrf.ExhaustiveSearch(points)
    expected = search.search(queries).index
    monkeypatch.setattr(exhaustive, "exhaustive_search", exhaustive_torch.search)
    monkeypatch.setattr(exhaustive_torch, "_POINTS_AT_ONCE", 7)
    monkeypatch.setattr(exhaustive_torch, "_QUERIES_AT_ONCE", 13)
    assert torch.equal(search.search(queries).index, expected)


@pytest.mark.parametrize("kind", [mrf.CoverTree, mrf.ExhaustiveSearch])
def test_shapes_follow_the_queries(implementation, kind):
    search = kind(torch.randn(40, 3))
    assert search.search(torch.empty(0, 3)).index.shape == (0,)
    found = search.search(torch.randn(2, 5, 3, dtype=torch.float64, requires_grad=True))
    assert found.distance.shape == (2, 5)
    assert found.distance.dtype == torch.float64
    assert not found.distance.requires_grad


@pytest.mark.parametrize("kind", [mrf.CoverTree, mrf.ExhaustiveSearch])
def test_meta_device(kind):
    assert kind(torch.randn(40, 3)).to("meta").search(torch.empty(7, 3, device="meta")).index.shape == (7,)


@pytest.mark.parametrize(
    ("kind", "module", "name"),
    [(mrf.CoverTree, cover_tree, "tree_search"), (mrf.ExhaustiveSearch, exhaustive, "exhaustive_search")],
)
@pytest.mark.parametrize("metric", METRICS)
def test_opcheck(monkeypatch, kind, module, name, metric):
    operator, outcomes = getattr(module, name), []

    def checked(*arguments):
        outcomes.extend(torch.library.opcheck(operator, arguments).values())
        return operator(*arguments)

    monkeypatch.setattr(module, name, checked)
    kind(torch.randn(60, 3), metric=metric).search(torch.randn(9, 3), 0.4)
    assert set(outcomes) == {"SUCCESS"}


def test_state_survives_copies_and_casts():
    points, queries = torch.randn(2, 200, 4, dtype=torch.complex64)
    tree, other = mrf.CoverTree(points), mrf.CoverTree(queries)
    expected = tree.search(queries).index
    other.load_state_dict(tree.state_dict())
    torch.save(tree, file := io.BytesIO())
    loaded = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    for twin in (other, loaded, copy.deepcopy(tree), copy.deepcopy(tree).to(torch.float64)):
        assert torch.equal(twin.search(queries).index, expected)


@pytest.mark.parametrize("threads", [1, 2, 3])
@pytest.mark.parametrize(
    ("kind", "module", "kernel"),
    [(mrf.CoverTree, tree_cpu, "_by_blocks"), (mrf.ExhaustiveSearch, exhaustive_cpu, "_nearest")],
)
def test_a_search_uses_as_many_threads_as_torch(monkeypatch, kind, module, kernel, threads):
    search, compiled = kind(torch.randn(50, 2)), getattr(module, kernel)
    before, seen, everyone_came = torch.get_num_threads(), set(), threading.Event()

    def watched(*arguments):
        seen.add(threading.get_ident())
        if len(seen) >= threads:
            everyone_came.set()
        everyone_came.wait(5)
        time.sleep(0.005)  # A thread too many gets its chance to take a share.
        compiled(*arguments)

    monkeypatch.setattr(module, kernel, watched)
    torch.set_num_threads(threads)
    try:
        search.search(torch.randn(999, 2))
        assert len(seen) == torch.get_num_threads() == threads
    finally:
        torch.set_num_threads(before)


def test_a_failure_on_any_thread_reaches_the_caller():
    def kernel(first, last):
        if last == 4096:
            raise MemoryError

    with pytest.raises(MemoryError):
        _threads.run_in_chunks(kernel, 4096, 64)


@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")
def test_search_works_after_a_fork():
    tree, queries = mrf.CoverTree(torch.randn(500, 3)), torch.randn(999, 3)
    expected = tree.search(queries).index

    def in_child():
        assert torch.equal(tree.search(queries).index, expected)

    child = multiprocessing.get_context("fork").Process(target=in_child, daemon=True)
    child.start()
    child.join(120)
    assert child.exitcode == 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda tree: tree.search(torch.ones(2, 3), -0.1), "epsilon"),
        (lambda tree: tree.search(torch.ones(2, 3), float("nan")), "epsilon"),
        (lambda tree: tree.search(torch.ones(2, 4)), "last axis"),
        (lambda tree: tree.search(torch.full((2, 3), torch.nan)), "NaN"),
        (lambda tree: tree.search(torch.ones(2, 3) * 1j), "Complex queries"),
        (lambda tree: tree.search(torch.ones(2, 3), start=torch.tensor([0, 3])), "only 3 points"),
        (lambda tree: tree.search(torch.ones(2, 3), start=torch.tensor([0])), "shape"),
        (lambda tree: tree.search(torch.ones(2, 3), stop="soon"), str(base.STOP_RULES)[1:-1]),
        (lambda tree: mrf.CoverTree(torch.empty(0, 3)), "at least one point"),
        (lambda tree: mrf.CoverTree(1e30 * torch.eye(3)), "too far apart"),
        (lambda tree: mrf.CoverTree(torch.full((2, 3), torch.inf)), "infinite"),
        (lambda tree: tree.load_state_dict({**tree.state_dict(), "parent": torch.tensor([1, 2, 0])}), "tree"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(mrf.InputError, match=message):
        call(mrf.CoverTree(torch.eye(3)))


@pytest.mark.cuda
@pytest.mark.parametrize("kind", [mrf.CoverTree, mrf.ExhaustiveSearch])
def test_cuda_agrees_with_the_cpu(kind):
    search, queries = kind(torch.randn(900, 5)), torch.randn(300, 5)
    expected = search.search(queries).index
    assert torch.equal(search.cuda().search(queries.cuda()).index.cpu(), expected)


@pytest.mark.parametrize("metric", ["euclidean", "phase_invariant"])
@pytest.mark.parametrize(("epsilon", "stop"), [(0, "node"), (0.4, "node"), (0.4, "level")])
@pytest.mark.parametrize("unit", [False, True])
@pytest.mark.parametrize("warm", [False, True])
def test_the_queries_of_a_diverging_solver_still_get_some_point(metric, epsilon, stop, unit, warm):
    points = normalize(torch.randn(2000, 4))
    extremes = torch.tensor([torch.nan, torch.inf, -torch.inf, 3e38, -2e19, 1e-42, 0, 1])
    queries = torch.cat([torch.cartesian_prod(*[extremes] * 4), points[:5]])
    start = torch.randint(2000, (len(queries),)) if warm else None
    index = mrf.CoverTree(points, metric=metric).find(queries, epsilon, start, stop, unit)[0]
    assert 0 <= index.min() <= index.max() < len(points)
    assert index[-5:].tolist() == [0, 1, 2, 3, 4]

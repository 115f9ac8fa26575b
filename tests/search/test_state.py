"""Whatever is done to a module's state, its search stays exact."""

import copy

import pytest
import torch
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn

import mrftorch as mrf

KINDS = pytest.mark.parametrize("kind", [mrf.CoverTree, mrf.ExhaustiveSearch])


def assert_finds_its_own_points(search, points):
    assert torch.equal(search.search(points).index, torch.arange(len(points)))


@KINDS
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64])
def test_casts_lose_no_point(kind, dtype):
    points = 1 + 1e-3 * torch.randn(300, 3)
    search = kind(points).to(dtype)
    assert_finds_its_own_points(search, points)
    assert search.points.dtype == torch.promote_types(dtype, torch.float32)
    assert torch.equal(search.float().points, points)
    assert_finds_its_own_points(search.to("meta").to_empty(device="cpu"), points)


@KINDS
@pytest.mark.parametrize("assign", [False, True])
def test_an_average_of_two_state_dicts_is_a_search_of_the_averaged_points(kind, assign):
    points = torch.randn(2, 300, 3)
    search, first, second = kind(points[0]), kind(points[0]).state_dict(), kind(points[1]).state_dict()
    search.load_state_dict({name: (first[name] + second[name]) / 2 for name in first}, assign=assign)
    assert_finds_its_own_points(search, points.mean(0))


@pytest.mark.parametrize("search", ["cover_tree", "exhaustive"])
def test_averaging_the_buffers_changes_no_answer(search):
    atoms, groups = torch.randn(900, 4), torch.arange(900) % 3.0
    atoms[5] = 0
    project = mrf.ConeProjection(mrf.Dictionary(atoms, {"b1": groups}), search=search, hold="b1")
    average = AveragedModel(project, multi_avg_fn=get_ema_multi_avg_fn(0.999), use_buffers=True)
    for _ in range(10):
        average.update_parameters(project)
    assert torch.equal(average(atoms.T, held=groups).index[6:], torch.arange(6, 900))


@pytest.mark.parametrize("factor", [1, 0.9999], ids=["whole", "averaged"])
def test_a_state_dict_may_hold_the_links(factor):
    points = torch.randn(300, 3)
    tree, other = mrf.CoverTree(points), mrf.CoverTree(torch.randn(300, 3))
    other.load_state_dict(tree.state_dict() | {"level": factor * tree.level, "parent": factor * tree.parent})
    assert torch.equal(other.parent, tree.parent)
    assert_finds_its_own_points(other, points)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("parent", 300),
        ("parent", -2),
        ("parent", 7),
        ("level", 0),
        ("level", -2),
        ("level", -1),
        ("level", 40),
    ],
)
def test_links_that_form_no_tree_are_refused_and_change_nothing(name, value):
    points = torch.randn(300, 3)
    tree, source = mrf.CoverTree(points), mrf.CoverTree(torch.randn(300, 3))
    state = copy.deepcopy(source.state_dict()) | {"level": source.level, "parent": source.parent}
    state[name][7] = value
    with pytest.raises(mrf.InputError, match="tree"):
        tree.load_state_dict(state)
    assert torch.equal(tree.points, points)
    assert_finds_its_own_points(tree, points)


@pytest.mark.parametrize("search", ["cover_tree", "exhaustive"])
def test_vmap_gives_what_a_loop_gives(search):
    dictionary = mrf.Dictionary(torch.randn(200, 4), {"t1": torch.rand(200)})
    project, batch = mrf.ConeProjection(dictionary, search=search), torch.randn(4, 3, 5, 6) * 1j
    found = torch.vmap(lambda images: project(images).maps["t1"], in_dims=1)(batch)
    assert torch.equal(found, torch.stack([project(images).maps["t1"] for images in batch.unbind(1)]))
    batch[0, 1, 2, 3] = torch.nan
    with pytest.raises(mrf.InputError, match="NaN"):
        torch.vmap(lambda images: project(images).index, in_dims=1)(batch)

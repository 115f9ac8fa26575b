import numpy as np
import pytest
import scipy.io
import scipy.ndimage
import torch
from hypothesis import given
from hypothesis import strategies as st

from mrftorch.errors import InputError
from mrftorch.phantoms import BRAINWEB, TISSUES, brain, from_labels, from_maps


def test_the_default_brain_has_six_segments_and_fills_two_fifths():
    phantom = brain((256, 256))
    assert phantom.labels.unique().tolist() == [0, 1, 2, 3, 4, 5]
    assert 0.38 < phantom.mask.float().mean() < 0.42
    assert torch.equal(phantom.mask, phantom.labels > 0)
    for label, tissue in TISSUES.items():
        for name, value in zip(("t1", "t2", "pd"), tissue, strict=True):
            assert (phantom.maps[name][phantom.labels == label] == value).all()
    assert len({tissue[:2] for tissue in TISSUES.values()}) == 6


def test_the_cortex_is_folded_and_the_ventricles_are_enclosed():
    labels = brain((256, 256)).labels.numpy()
    fluid, count = scipy.ndimage.label(labels == 1, np.ones((3, 3)))
    outer = fluid == np.bincount(fluid[fluid > 0]).argmax()
    assert count > 4
    assert not outer[100:160, 100:156].any()
    skull_cavity = scipy.ndimage.binary_fill_holes((labels >= 1) & (labels <= 3))

    def outline(region):
        return (region & ~scipy.ndimage.binary_erosion(region)).sum()

    assert outline(skull_cavity & ~outer) > 2.5 * outline(skull_cavity)


def test_the_anatomy_is_the_same_at_every_size_and_in_a_slab():
    coarse = brain((45, 31)).labels
    assert (brain((135, 93)).labels[1::3, 1::3] == coarse).float().mean() > 0.999
    slab = brain((45, 31, 9)).labels
    assert (slab[..., 4] == coarse).float().mean() > 0.999
    assert (slab[..., 0] == coarse).float().mean() < 0.95


def test_a_seed_decides_everything_and_leaves_the_global_generator_alone():
    state = torch.get_rng_state()
    first, again, other = (brain((48, 48), seed=s, variation=0.1, lesions=3, phase=1) for s in (1, 1, 2))
    assert torch.equal(state, torch.get_rng_state())
    assert all(torch.equal(first.maps[name], again.maps[name]) for name in first.maps)
    assert (first.labels != other.labels).float().mean() > 0.1
    assert first.labels.max() == 8
    assert len(first.maps["t1"].unique()) > 500
    assert first.maps["pd"][first.mask].angle().std() > 0.1


@given(st.integers(0, 10**6), st.lists(st.integers(8, 20), min_size=2, max_size=3), st.floats(0, 0.3))
def test_random_tissues_stay_inside_the_default_grid(seed, shape, variation):
    phantom = brain(shape, seed=seed, variation=variation, lesions=2)
    t1, t2, density = (phantom.maps[name][phantom.mask] for name in ("t1", "t2", "pd"))
    assert phantom.mask.shape == tuple(shape)
    assert ((t1 >= 0.1) & (t1 <= 5) & (t2 >= 0.02) & (t2 <= 1.8) & (density > 0)).all()
    assert all((image[~phantom.mask] == 0).all() for image in phantom.maps.values())


def test_on_grid_takes_the_nearest_pair_by_ratio():
    phantom = from_labels(torch.tensor([[0, 1, 2]]), {1: (1.45, 0.1, 0.7), 2: (1.4, 0.03, 1.0)})
    grid = {"t1": torch.tensor([1.0, 2.0, 1.0, 2.0]), "t2": torch.tensor([0.1, 0.1, 0.02, 0.02])}
    moved = phantom.on_grid(grid)
    assert torch.equal(moved.maps["t1"], torch.tensor([[0, 2.0, 1.0]]))
    assert torch.equal(moved.maps["t2"], torch.tensor([[0, 0.1, 0.02]]))
    assert torch.equal(moved.maps["pd"], phantom.maps["pd"])


def test_labels_are_resampled_at_the_centres_of_the_new_voxels():
    labels = torch.arange(36, dtype=torch.uint8).reshape(6, 6)
    tissues = {label: (1 + label, 0.1, 1) for label in range(36)}
    phantom = from_labels(labels, tissues, shape=(2, 12))
    assert torch.equal(phantom.labels, labels[[1, 4]].repeat_interleave(2, dim=1).long())
    assert torch.equal(phantom.maps["t1"], phantom.labels + 1.0)


def test_the_brainweb_table_covers_the_slices(reference_data):
    slices = scipy.io.loadmat(reference_data / "anatomy" / "brain2D.mat")
    for name in ("axial", "coronal", "sagittal"):
        phantom = from_labels(slices[name], BRAINWEB, shape=(64, 64))
        assert len(phantom.maps["t1"].unique()) == 6


def test_a_zero_in_any_map_empties_the_voxel():
    maps = {"t1": torch.tensor([[1.0, 0, 1, 1]]), "t2": torch.tensor([[0.1, 0.1, 0.1, 0.1]])}
    phantom = from_maps(maps | {"pd": torch.tensor([[1j, 1, 0, 1]])}, mask=torch.tensor([[1, 1, 1, 0]]))
    assert phantom.maps["pd"].tolist() == [[1j, 0, 0, 1]]
    assert phantom.mask.tolist() == [[True, False, False, False]]
    assert phantom.to(dtype=torch.float64).maps["pd"].dtype == torch.complex128
    assert phantom.to("meta").mask.is_meta


ONES = torch.ones(2, 2)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: brain((64,)), "two or three"),
        (lambda: brain((64, 0)), "two or three"),
        (lambda: brain(64), "two or three"),
        (lambda: brain((8, 8), variation=-1), "variation"),
        (lambda: from_labels(7 * ONES, TISSUES), r"without a tissue \(7\)"),
        (lambda: from_labels(ONES / 2, TISSUES), "whole numbers"),
        (lambda: from_labels(ONES * torch.nan, TISSUES), "whole numbers"),
        (lambda: from_labels(0 * ONES, TISSUES), "empty"),
        (lambda: from_labels(ONES, {1: (1, 0.1)}), "label 1"),
        (lambda: from_labels(ONES, TISSUES, shape=(2, 2, 2)), "2 axes"),
        (lambda: from_maps({"t1": ONES, "t2": ONES}), "add pd"),
        (lambda: from_maps({"t1": ONES, "t2": -ONES, "pd": ONES}), "t2 holds negative"),
        (lambda: from_maps({"t1": ONES, "t2": ONES, "pd": ONES / 0}), "pd holds NaN"),
        (lambda: from_maps({"t1": ONES, "t2": ONES[0], "pd": ONES}), "t2 has shape"),
        (lambda: brain((8, 8)).on_grid({"t1": ONES[0]}), "t1 and t2"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(InputError, match=message):
        make()

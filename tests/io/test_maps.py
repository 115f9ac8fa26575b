"""Side maps land on the scan's voxels. The oracle is a field that is known at every place in the scanner."""

import itertools

import nibabel
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

from mrftorch.errors import InputError
from mrftorch.io import Scan, Series, read_map, read_series, write_nifti
from tests.io.writers import write_arrays

SHAPE = (6, 8, 4)
AFFINE = np.eye(4)
AFFINE[:3] = np.c_[np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0] * [2, 3, 5], [10, -20, 30]]
SERIES = Series(torch.ones(2, *SHAPE), torch.tensor(AFFINE))
SCAN = Scan(torch.ones(4, 2, 1, 3), SHAPE[:2], affine=torch.tensor(AFFINE))


def field(shape=SHAPE, affine=AFFINE):
    places = nibabel.affines.apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1))
    return 1 + (places - [10, -20, 30]) @ [0.004, -0.003, 0.005]


def save(folder, values, affine=AFFINE, name="map.nii"):
    nibabel.save(nibabel.Nifti1Image(values.astype(np.float32), affine), folder / name)
    return folder / name


def test_maps_by_name_or_shape(tmp_path):
    b1 = field()[..., 0].astype(np.float32)
    path = write_arrays(tmp_path, "mat", B1=b1, mask=b1 > 1, other=np.ones((3, 3)))
    assert_array_equal(read_map(path, shape=(6, 8), setting="data.b1_map"), b1)
    assert_array_equal(read_map(f"{path}:mask"), b1 > 1)
    with pytest.raises(InputError, match=r"has shape \(6, 8\), but must be .* \(8, 6\)"):
        read_map(f"{path}:B1", shape=(8, 6))


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_every_voxel_order_gives_the_same_map(tmp_path, order, caplog):
    for signs in itertools.product((1, -1), repeat=3):
        turned = nibabel.Nifti1Image(field(), AFFINE).as_reoriented(np.c_[order, signs])
        path = save(tmp_path, turned.get_fdata(), turned.affine)
        assert_allclose(read_map(path, like=SERIES, setting="data.b1_map"), field(), rtol=1e-6)
        assert_allclose(read_map(path, like=SCAN), np.moveaxis(field(), -1, 0), rtol=1e-6)
    assert not caplog.text


def test_a_coarse_map_at_another_angle_is_interpolated_and_a_mask_is_not(tmp_path):
    coarse = np.array([[7.0, 0, 0, -40], [0, -7, 0, 30], [0, 0, 9, -20], [0, 0, 0, 1]])
    values = field((16, 16, 12), coarse)
    assert_allclose(read_map(save(tmp_path, values, coarse), like=SERIES, setting="b1_map"), field(), 1e-4)
    mask = read_map(save(tmp_path, 3 * (values > np.median(field())), coarse), like=SERIES).numpy()
    assert set(mask.ravel()) == {0, 3}
    assert np.mean((mask > 0) == (field() > np.median(field()))) > 0.8


@pytest.mark.parametrize("hole", [0, -1, np.nan])
def test_holes_stay_zero_and_do_not_pull_their_rim_down(tmp_path, hole):
    values, shifted = np.full(SHAPE, 1.2), AFFINE.copy()
    values[2:4, 2:5], shifted[:, 3] = hole, AFFINE @ [0.3, 0.3, 0, 1]
    found = read_map(save(tmp_path, values, shifted), like=SERIES, setting="data.b1_map")
    assert_allclose(found, np.nan_to_num(values).clip(0), rtol=1e-6)


@pytest.mark.parametrize("slices", [[2], [1, 3], [3, 2, 1], [3, 0, 1]])
def test_chosen_slices_keep_their_own_part_of_a_map(tmp_path, slices, caplog):
    path = save(tmp_path, np.stack([field(), field()], -1), name="series.nii")
    series = read_series(path, slices=slices)
    assert series.oriented == (slices != [3, 0, 1]) == ("no even stack" not in caplog.text)
    np.save(tmp_path / "map.npy", field())
    for source in (save(tmp_path, field()), tmp_path / "map.npy"):
        assert_allclose(read_map(source, like=series, slices=slices), series.images[0], rtol=1e-6)
    scan = Scan(torch.ones(len(slices), 2, 1, 3).squeeze(0), SHAPE[:2])
    expected = np.moveaxis(field(), -1, 0)[sorted(slices)].squeeze()
    assert_allclose(read_map(tmp_path / "map.npy", like=scan, slices=slices), expected, rtol=1e-6)


@pytest.mark.parametrize("affine", [None, np.eye(4), np.diag([2, 3, 5, 1])])
def test_a_header_without_a_real_position_is_not_followed(tmp_path, affine):
    assert_allclose(read_map(save(tmp_path, field(), affine), like=SERIES), field(), rtol=1e-6)


def test_a_map_that_lies_elsewhere_is_named(tmp_path, caplog):
    shifted = AFFINE.copy()
    shifted[:, 3] = AFFINE @ [3, 0, 0, 1]
    assert not read_map(save(tmp_path, field(), shifted), like=SERIES)[:3].any()
    assert "covers 50% of the scan" in caplog.text
    shifted[:3, 3] += 500
    with pytest.raises(InputError, match="outside the scan, by the geometry"):
        read_map(save(tmp_path, field(), shifted), like=SERIES)
    with pytest.raises(InputError, match="Another resolution needs"):
        read_map(save(tmp_path, field()[::2]), like=Series(SERIES.images))


@pytest.mark.parametrize(("affine", "zooms"), [(None, (1, 1, 1)), (SERIES.affine, (2, 3, 5))])
def test_an_unknown_orientation_is_not_claimed(tmp_path, affine, zooms):
    write_nifti(tmp_path / "x.nii", SERIES.images.movedim(0, -1), affine=affine, oriented=False)
    header = nibabel.load(tmp_path / "x.nii").header
    assert header["sform_code"] == header["qform_code"] == 0
    assert_allclose(header.get_zooms()[:3], zooms, rtol=1e-6)
    assert not read_series(tmp_path / "x.nii").oriented


@pytest.mark.parametrize(
    ("name", "unit", "factor"),
    [
        ("b1.nii.gz", "percent", 100),
        ("b1.nii", "%", 100),
        ("a_TB1map.nii", None, 100),
        ("a_TB1map.nii", None, 1),
    ],
)
def test_b1_in_a_stated_unit(tmp_path, name, unit, factor):
    if unit:
        (tmp_path / "b1.json").write_text(f'{{"Units": "{unit}"}}', "utf-8-sig")
    found = read_map(save(tmp_path, factor * field(), name=name), like=SERIES, setting="data.b1_map")
    assert_allclose(found, field(), rtol=1e-6)


def test_b1_in_an_unstated_or_wrong_unit_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"in percent.*map.json"):
        read_map(save(tmp_path, 80 * field()), like=SERIES, setting="data.b1_map")
    (tmp_path / "map.json").write_text('{"Units": "percent"}')
    with pytest.raises(InputError, match=r"typically 0.009"):
        read_map(save(tmp_path, field()), like=SERIES, setting="data.b1_map")

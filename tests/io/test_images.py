import json

import h5py
import nibabel
import numpy as np
import pytest
import scipy.io
import torch
from numpy.testing import assert_allclose, assert_array_equal

from mrftorch.errors import InputError
from mrftorch.io import read_series, write_nifti
from tests.io.writers import complex_noise, write_arrays, write_cfl

IMAGES = complex_noise(7, 4, 5)
AFFINE = np.array([[0, -2, 0, 10], [1.5, 0, 0, -20], [0, 0, 5, 30], [0, 0, 0, 1]])


@pytest.mark.parametrize("kind", ["npz", "mat", "mat73", "h5"])
@pytest.mark.parametrize("axis", [0, 1, 2])
def test_the_series_and_its_frame_axis_are_found(tmp_path, kind, axis):
    path = write_arrays(tmp_path, kind, x=np.moveaxis(IMAGES, 0, axis), mask=np.ones((4, 5)), tr=np.ones(7))
    assert_array_equal(read_series(path, frames=7).images, IMAGES)


@pytest.mark.parametrize("kind", ["mat", "mat73"])
def test_nested_structs_and_cells(tmp_path, kind):
    cells = [IMAGES, 2 * IMAGES] if kind == "mat73" else np.array([IMAGES, 2 * IMAGES, None], object)[:2]
    path = write_arrays(tmp_path, kind, study={"name": "knee", "scan": {"images": 3 * IMAGES}}, runs=cells)
    for variable, factor in [("study.scan.images", 3), ("images", 3), ("runs.1", 2)]:
        assert_array_equal(read_series(path, frames=7, variable=variable).images, factor * IMAGES)
    with pytest.raises(
        InputError, match=r"several arrays .*study.scan.images \(7, 4, 5\).* Set data.variable"
    ):
        read_series(path, frames=7)


def test_single_arrays(tmp_path):
    np.save(tmp_path / "big_endian.npy", np.arange(140, dtype=">u2").reshape(7, 4, 5))
    found = read_series(tmp_path / "big_endian.npy", frames=7).images
    assert torch.equal(found, torch.arange(140.0).reshape(7, 4, 5))
    write_cfl(tmp_path / "images.cfl", np.moveaxis(IMAGES, 0, -1).reshape(4, 5, 1, 1, 1, 7))
    for name in ("images", "images.hdr", "images.cfl"):
        assert_array_equal(read_series(tmp_path / name, frames=7).images, IMAGES)


def test_nifti_series_with_scaling_and_geometry(tmp_path):
    stored = np.moveaxis(IMAGES.real, 0, -1)[:, :, None]
    nibabel.save(nibabel.Nifti1Image(stored, AFFINE, dtype=np.int16), tmp_path / "series.nii.gz")
    series = read_series(tmp_path / "series.nii.gz")
    assert_allclose(series.images, IMAGES.real, atol=1e-4)
    assert_allclose(series.affine, AFFINE)


@pytest.mark.parametrize(
    ("values", "settings", "message"),
    [
        (IMAGES, {"frames": 8}, r"8 frames, but no axis of .* \(7, 4, 5\)"),
        (IMAGES, {"frames": 7, "frame_axis": 1}, "has 4 frames"),
        (IMAGES, {"frame_axis": 3}, "data.frame_axis is 3"),
        (IMAGES, {"variable": "y"}, r"no array named 'y'. It holds x \(7, 4, 5\)"),
        (IMAGES[:5], {"frames": 5}, "Set data.frame_axis"),
        (IMAGES * np.c_[[1, 1, np.nan, 1, 1, 1, 1]][..., None], {"frames": 7}, r"20 of 140.* \(2, 0, 0\)"),
        (np.full((7, 4, 5), 1e300), {"frames": 7}, "infinite"),
        (0 * IMAGES, {"frames": 7}, "zero everywhere"),
        (np.ones((0, 4, 5)), {"frames": 7}, "holds no numbers"),
        (np.array([{}]), {"frames": 7}, "pickled"),
    ],
)
def test_refusals_name_the_cause(tmp_path, values, settings, message):
    with pytest.raises(InputError, match=message):
        read_series(write_arrays(tmp_path, "npz", x=values), **settings)


def test_voxels_with_nan_are_left_out(tmp_path, caplog):
    images, kept = IMAGES.copy(), np.ones((4, 5))
    images[:, 0], images[3, 2, 2], kept[0], kept[2, 2] = np.nan, np.nan, 0, 0
    assert_array_equal(read_series(write_arrays(tmp_path, "npz", x=images), frames=7).images, IMAGES * kept)
    assert "6 of 20 voxels" in caplog.text


def test_a_file_that_is_open_in_this_process(tmp_path):
    with h5py.File(write_arrays(tmp_path, "h5", x=IMAGES)) as file:
        assert_array_equal(read_series(file.filename, frames=7).images, IMAGES)


def test_paths_that_are_no_data(tmp_path):
    (tmp_path / "scan.dat").write_text("1")
    (tmp_path / "pointer.mat").write_text("version https://git-lfs.github.com/spec/v1\n")
    for name, message in [
        ("", "folder"),
        ("x.mat", "no file"),
        ("scan.dat", "formats"),
        ("pointer.mat", "LFS"),
    ]:
        with pytest.raises(InputError, match=f"data.path: .*{message}"):
            read_series(tmp_path / name)


def test_written_nifti_has_values_geometry_and_sidecar(tmp_path):
    image = torch.rand(4, 5, 2, requires_grad=True)
    write_nifti(tmp_path / "T1.v2.nii.gz", image, affine=torch.tensor(AFFINE), sidecar={"Units": "s"})
    nifti = nibabel.load(tmp_path / "T1.v2.nii.gz")
    assert_array_equal(nifti.get_fdata(), image.detach())
    for matrix, code in (nifti.get_qform(coded=True), nifti.get_sform(coded=True)):
        assert code == 1
        assert_allclose(matrix, AFFINE, atol=1e-6)
    assert json.loads((tmp_path / "T1.v2.json").read_text()) == {"Units": "s"}
    assert len(list(tmp_path.iterdir())) == 2


def test_measured_series(reference_data):
    path = reference_data / "scanner-tubes/images.mat"
    assert_array_equal(
        read_series(path, frames=48).images.permute(1, 2, 0), scipy.io.loadmat(path)["FPimages"]
    )

import itertools
import shutil
import subprocess

import numpy as np
import pytest
import scipy.io
import torch
from numpy.testing import assert_allclose, assert_array_equal

from mrftorch.errors import InputError
from mrftorch.io import read_kspace
from mrftorch.operators import EPI, NUFFT
from tests.io.writers import centred_fft, complex_noise, write_arrays, write_cfl

KSPACE = complex_noise(6, 4, 10)
POINTS = np.random.default_rng(0).uniform(-0.5, 0.5, (6, 10, 2)).astype(np.float32)
SHAPE = (16, 20)


def native(folder, **changes):
    variables = {"kspace": KSPACE, "trajectory": POINTS, "shape": SHAPE} | changes
    return write_arrays(folder, "npz", **{name: v for name, v in variables.items() if v is not None})


def assert_read(scan, points=POINTS):
    assert_array_equal(scan.kspace, KSPACE)
    assert_allclose(scan.trajectory, points, atol=1e-7)
    assert scan.shape == SHAPE


@pytest.mark.parametrize("kind", ["npz", "mat", "mat73", "h5"])
def test_our_own_layout_needs_no_setting(tmp_path, kind):
    maps, noise = complex_noise(4, *SHAPE), complex_noise(4, 50)
    scan = read_kspace(
        write_arrays(
            tmp_path, kind, kspace=KSPACE, trajectory=POINTS, shape=SHAPE, coil_maps=maps, noise=noise
        )
    )
    assert_read(scan)
    assert_array_equal(scan.coil_maps, maps)
    assert_array_equal(scan.noise, noise)


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_axes_are_found_by_their_lengths(tmp_path, order):
    for points in (POINTS, POINTS.T, (POINTS @ [1, 1j]).T):
        assert_read(
            read_kspace(native(tmp_path, kspace=KSPACE.transpose(order), trajectory=points), frames=6)
        )


def test_equal_lengths_need_named_axes(tmp_path):
    path = native(tmp_path, kspace=KSPACE[:4].T, trajectory=POINTS[:4])
    with pytest.raises(InputError, match=r"data.axes="):
        read_kspace(path, frames=4)
    assert_array_equal(read_kspace(path, axes=["samples", "coils", "frames"]).kspace, KSPACE[:4])


def test_parts_from_structs_and_other_files(tmp_path):
    maps, noise = complex_noise(4, *SHAPE), complex_noise(4, 50)
    path = write_arrays(tmp_path, "mat73", scan={"y": KSPACE.T, "k": POINTS * 2 * np.pi})
    other = write_arrays(tmp_path, "mat", b=np.moveaxis(maps, 0, -1), n=noise.T)
    settings = {"trajectory": "k", "trajectory_unit": "radians_per_voxel", "shape": SHAPE}
    scan = read_kspace(path, frames=6, coil_maps=other, noise=f"{other}:n", **settings)
    assert_read(scan)
    assert_array_equal(scan.coil_maps, maps)
    assert_array_equal(scan.noise, noise)


def test_frames_take_interleaves_in_turn(tmp_path):
    path = native(tmp_path, trajectory=POINTS[:4].T)
    scan = read_kspace(path, frames=6, trajectory_axes=["components", "samples", "interleaves"])
    assert_read(scan, POINTS[[0, 1, 2, 3, 0, 1]])
    assert_read(read_kspace(native(tmp_path, trajectory=POINTS[0]), frames=6), POINTS[[0] * 6])


def test_arms_that_are_fewer_than_frames_and_their_order(tmp_path, caplog):
    order = np.array([0, 2, 1, 4, 3, 0])
    assert_read(read_kspace(native(tmp_path, trajectory=POINTS[:5], arm_index=order + 1)), POINTS[order])
    assert_read(read_kspace(native(tmp_path, trajectory=POINTS[:5].T), arm_order=order[:5]), POINTS[order])
    assert not caplog.text
    assert_read(read_kspace(native(tmp_path, trajectory=POINTS[:5])), POINTS[[0, 1, 2, 3, 4, 0]])
    assert "data.trajectory_axes=[interleaves,samples,components]" in caplog.text


def test_arms_that_could_be_coils_are_named(tmp_path, caplog):
    read_kspace(native(tmp_path, trajectory=POINTS[:4]), frames=6)
    assert "of one coil; name its axes in data.axes" in caplog.text


@pytest.mark.parametrize("settings", [{}, {"frames": 6}, {"axes": ["frames", "coils", "samples"]}])
@pytest.mark.parametrize(
    "stored",
    [
        {"trajectory": POINTS.reshape(-1, 2)},
        {"trajectory": POINTS.reshape(-1, 2) @ [1, 1j]},
        {"trajectory": np.dstack([POINTS, np.abs(POINTS[..., 0])])},
        {"trajectory": np.dstack([POINTS, 1e-12 * POINTS[..., 0], np.ones((6, 10))])},
        {"kx": POINTS[..., 0], "ky": POINTS[..., 1]},
        {"Kx": POINTS[..., 0].ravel(), "Ky": POINTS[..., 1].ravel(), "Kz": 0},
    ],
)
def test_forms_of_a_trajectory(tmp_path, stored, settings, caplog):
    assert_read(read_kspace(native(tmp_path, **{"trajectory": None} | stored), **settings))
    other = write_arrays(tmp_path, "mat", **stored)
    assert_read(read_kspace(native(tmp_path, trajectory=None), trajectory=other, **settings))
    assert not caplog.text


def test_a_stack_is_never_flattened_in_silence(tmp_path, caplog):
    axes, heights = ["frames", "partitions", "samples"], np.repeat([-0.5, -0.25, 0, 0.25], 10)
    repeated = np.repeat(POINTS[:, None], 4, 1)
    for points in (POINTS, repeated):
        path = native(tmp_path, trajectory=points)
        with pytest.raises(InputError, match=r"no kz.*data.shape=\[X,Y,4\]"):
            read_kspace(path, axes=axes)
        found = read_kspace(path, axes=axes, shape=[*SHAPE, 4]).trajectory
        assert_allclose(found, np.dstack([repeated.reshape(6, 40, 2), np.tile(heights, (6, 1))]))
    assert not caplog.text
    read_kspace(path, frames=6)
    assert "repeats itself" in caplog.text


@pytest.mark.parametrize("shape", [(16, 12), (15, 9)])
def test_cartesian_data_that_is_not_centred_is_named(tmp_path, shape, caplog):
    image = np.outer(*(np.hanning(size) ** 2 for size in shape))
    centred = centred_fft(image, (0, 1))
    read_kspace(write_arrays(tmp_path, "npz", y=centred), axes=["x", "y"])
    assert not caplog.text
    for grid in (np.fft.fft2(image), np.fft.ifftshift(centred, 1)):
        with pytest.raises(InputError, match=r"peaks at the edge.*fftshift"):
            read_kspace(write_arrays(tmp_path, "npz", y=grid), axes=["x", "y"])
    caplog.clear()
    read_kspace(write_arrays(tmp_path, "npz", y=np.fft.fftshift(np.fft.fft2(image))), axes=["x", "y"])
    assert "wraps round" in caplog.text


@pytest.mark.parametrize("second", [0, 0.1])
def test_the_first_set_of_coil_maps_is_used(tmp_path, second, caplog):
    maps = complex_noise(4, *SHAPE)
    path = write_cfl(tmp_path / "maps.cfl", np.moveaxis(maps, 0, -1)[:, :, None, :, None] * [1, second])
    assert_array_equal(read_kspace(native(tmp_path), coil_maps=path).coil_maps, maps)
    assert ("two sets" in caplog.text) == bool(second)


def test_slices_and_their_geometry(tmp_path):
    kspace, maps = complex_noise(3, 6, 4, 10), complex_noise(3, 4, *SHAPE)
    path = native(tmp_path, kspace=kspace, coil_maps=maps.transpose(2, 3, 0, 1))
    assert_array_equal(read_kspace(path).kspace, kspace)
    scan = read_kspace(path, slices=[0, 2], fov_mm=[32, 60, 5])
    assert_array_equal(scan.kspace, kspace[::2])
    assert_array_equal(scan.coil_maps, maps[::2])
    assert_allclose(scan.affine.numpy() @ [9, 11, 1, 1], [2, 3, 10, 1])


def test_bart_layout_with_several_readouts_a_frame(tmp_path):
    kspace = KSPACE.reshape(6, 4, 2, 5).transpose(3, 2, 1, 0).reshape(1, 5, 2, 4, 1, 6)
    points = np.dstack([POINTS * SHAPE, np.zeros((6, 10))]).reshape(6, 2, 5, 3).T.reshape(3, 5, 2, 1, 1, 6)
    write_cfl(tmp_path / "y.cfl", kspace)
    write_cfl(tmp_path / "t.cfl", points)
    assert_read(read_kspace(tmp_path / "y", trajectory=str(tmp_path / "t")))


@pytest.mark.skipif(not shutil.which("bart"), reason="BART is not installed")
def test_files_written_by_bart_follow_our_fourier_convention(tmp_path):
    image = complex_noise(12, 12)
    write_cfl(tmp_path / "image.cfl", image)
    for command in ("traj -r -x 12 -y 7 t", "nufft -s t image y"):
        subprocess.run(["bart", *command.split()], cwd=tmp_path, check=True, capture_output=True)
    scan = read_kspace(tmp_path / "y.cfl", trajectory=tmp_path / "t.cfl")
    ours = NUFFT(scan.trajectory, scan.shape)(torch.from_numpy(image)[None])
    assert_allclose(ours / ours.norm(), scan.kspace / scan.kspace.norm(), atol=1e-4)


@pytest.mark.parametrize("axis", [0, 1])
def test_zero_filled_cartesian_data_with_unequal_frames(tmp_path, axis):
    images = complex_noise(3, 7, 10)
    measured = np.random.default_rng(0).random((3, images.shape[1 + axis])) < 0.6
    grid = centred_fft(images, (1, 2)) * np.expand_dims(measured, 2 - axis)
    scan = read_kspace(write_arrays(tmp_path, "mat", y=grid.transpose(1, 2, 0)), axes=["x", "y", "frames"])
    operator = EPI(scan.rows, (7, 10)) if axis == 0 else NUFFT(scan.trajectory, (7, 10))
    assert_allclose(operator(torch.from_numpy(images)), scan.kspace, atol=2e-3)
    assert [len(frame.real.unique()) for frame in scan.kspace] == [np.count_nonzero(frame) for frame in grid]


@pytest.mark.parametrize("reach", [0.5, 0.50002, 0.2, 0])
def test_trajectories_within_range_are_not_rescaled(tmp_path, reach):
    points = POINTS / np.abs(POINTS).max() * reach
    assert_read(read_kspace(native(tmp_path, trajectory=points)), points)


@pytest.mark.parametrize(
    ("unit", "factor"),
    [("radians_per_voxel", 2 * np.pi), ("cycles_per_fov", np.array(SHAPE)), ("cycles_per_m", 500)],
)
def test_other_units_need_the_setting(tmp_path, unit, factor):
    path = native(tmp_path, trajectory=POINTS * factor)
    with pytest.raises(InputError, match=f"runs from -.* data.trajectory_unit={unit}"):
        read_kspace(path, fov_mm=[32, 40])
    assert_read(read_kspace(path, trajectory_unit=unit, fov_mm=[32, 40]))


@pytest.mark.parametrize(
    ("changes", "settings", "message"),
    [
        ({"trajectory": None}, {}, "no trajectory. Set data.trajectory"),
        ({"shape": None}, {}, r"data.shape=\[128,128\]"),
        ({"shape": [16, -1]}, {}, "2 positive whole numbers"),
        ({"shape": [10**7, 10**7]}, {}, "GB of memory"),
        ({}, {"frames": 7}, "has 7 frames, but no axis"),
        ({}, {"trajectory_unit": "cycles_per_fov"}, "data.trajectory_unit=cycles_per_voxel"),
        ({}, {"trajectory_unit": "rad"}, "must be one of"),
        ({}, {"axes": ["frames", "samples"]}, "Name each axis once"),
        ({}, {"slices": [1]}, "numbered 0 to 0"),
        ({"trajectory": POINTS[:, :9]}, {"frames": 6}, "Cannot match"),
        ({"trajectory": POINTS * np.nan}, {}, "trajectory holds NaN"),
        ({"kspace": KSPACE * np.nan}, {}, "kspace holds NaN"),
        ({"kspace": KSPACE * 0}, {}, "zero everywhere"),
        ({"kspace": KSPACE.real}, {}, "is real"),
        ({"coil_maps": complex_noise(3, *SHAPE)}, {}, "4 coils"),
        ({"trajectory": POINTS[..., [0, 1, 1]]}, {}, "a third component, kz"),
        ({"trajectory": POINTS[:5]}, {"arm_order": [0, 5]}, "numbers of the 5 arms"),
        ({"trajectory": POINTS.reshape(-1, 2)[1:]}, {"frames": 6}, "Cannot match"),
        ({"trajectory": None, "kx": POINTS[..., 0], "ky": POINTS[0]}, {}, "differ in shape"),
        ({"noise": np.eye(4)}, {}, "not a covariance"),
    ],
)
def test_refusals_name_the_cause(tmp_path, changes, settings, message):
    with pytest.raises(InputError, match=message):
        read_kspace(native(tmp_path, **changes), **settings)


def test_measured_scan_with_the_trajectory_in_another_file(reference_data, tmp_path):
    path = reference_data / "raw/radial_abdomen.mat"
    angles = np.deg2rad(90 + 111.246117975 * np.arange(600))
    points = np.outer((np.arange(384) - 192) / 384, np.exp(1j * angles))
    np.save(tmp_path / "spokes.npy", points)
    scan = read_kspace(path, frames=1, trajectory=tmp_path / "spokes.npy", shape=[384])
    assert_allclose(scan.kspace.reshape(600, 384).T, scipy.io.loadmat(path)["k"], rtol=1e-6)
    assert_allclose(scan.trajectory.reshape(600, 384, 2).numpy() @ [1, 1j], points.T, atol=1e-7)

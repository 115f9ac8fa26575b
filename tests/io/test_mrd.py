import h5py
import ismrmrd
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

from mrftorch.errors import InputError
from mrftorch.io import read_ismrmrd
from mrftorch.operators import EPI, NUFFT
from tests.io.writers import acquisition, centred_fft, complex_noise, write_arrays, write_ismrmrd

KSPACE = complex_noise(5, 2, 12)
POINTS = np.random.default_rng(0).uniform(-0.5, 0.5, (5, 12, 2)).astype(np.float32)


def spiral(counter="repetition", kspace=KSPACE, points=POINTS, counters=None, **header):
    return [
        acquisition(data, positions, counters={counter: frame} | (counters or {}), **header)
        for frame, (data, positions) in enumerate(zip(kspace, points, strict=True))
    ]


@pytest.fixture
def read(tmp_path):
    def write_and_read(acquisitions, matrix=(16, 20), header=None, **settings):
        path = tmp_path / f"scan{len(list(tmp_path.iterdir()))}.h5"
        return read_ismrmrd(write_ismrmrd(path, acquisitions, matrix, **(header or {})), **settings)

    return write_and_read


def assert_read(scan):
    assert_allclose(scan.kspace, KSPACE, atol=1e-6)
    assert_allclose(scan.trajectory, POINTS, atol=1e-7)
    assert scan.shape == (16, 20)


@pytest.mark.parametrize("counter", ["repetition", "contrast", "phase", "set", "slice"])
def test_the_frame_counter_is_found(read, counter):
    assert_read(read(spiral(counter)[::-1], frames=5))


@pytest.mark.parametrize("counter", ["segment", "average", "kspace_encode_step_1"])
def test_other_counters_need_the_setting(read, counter):
    with pytest.raises(InputError, match=f"{counter} has 5 values.* Set data.frame_counter"):
        read(spiral(counter), frames=5)
    assert_read(read(spiral(counter), frame_counter=counter))
    assert_read(read(spiral(counter), frame_counter="order"))


def test_two_image_counters_are_not_mixed(read):
    echoes = spiral(kspace=2 * KSPACE) + spiral(counters={"contrast": 1})
    with pytest.raises(InputError, match=r"data.select=\{contrast:0\}"):
        read(echoes, frames=5)
    assert_read(read(echoes, select={"contrast": 1}))


def test_noise_discards_weights_and_other_scans(read):
    noise = complex_noise(2, 30)
    padded = np.pad(np.dstack([POINTS, np.ones((5, 12))]), [(0, 0), (2, 1), (0, 0)], constant_values=9)
    junk = np.pad(KSPACE, [(0, 0), (0, 0), (2, 1)], constant_values=np.nan)
    scan = read(
        [
            acquisition(noise, flags=[ismrmrd.ACQ_IS_NOISE_MEASUREMENT], sample_time_us=8),
            acquisition(noise, flags=[ismrmrd.ACQ_IS_NAVIGATION_DATA]),
            acquisition(noise, flags=[ismrmrd.ACQ_IS_DUMMYSCAN_DATA]),
            acquisition(noise, flags=[ismrmrd.ACQ_IS_PARALLEL_CALIBRATION]),
            *spiral(kspace=junk, points=padded, discard_pre=2, discard_post=1, sample_time_us=2),
        ]
    )
    assert_read(scan)
    assert_allclose(scan.noise, 2 * noise)  # a quarter of the dwell time has twice the deviation


def test_averages_and_several_readouts_a_frame(read):
    halves = [(KSPACE[..., part], POINTS[:, part]) for part in (slice(7), slice(7, None))]
    readouts = [
        readout
        for average, error in enumerate([1, -1])
        for kspace, points in halves
        for readout in spiral(kspace=kspace + error, points=points, counters={"average": average})
    ]
    assert_read(read(readouts))


def test_a_short_frame_repeats_its_own_samples(read):
    scan = read([*spiral(), acquisition(KSPACE[1], POINTS[1])])
    assert_array_equal(scan.kspace[0], np.hstack(KSPACE[:2]))
    assert_array_equal(scan.kspace[3], np.tile(KSPACE[3], 2))
    assert_array_equal(scan.trajectory[3], np.tile(POINTS[3], (2, 1)))


def test_trajectory_and_noise_from_other_files(read, tmp_path):
    np.save(tmp_path / "spiral.npy", POINTS[:4].T * 2 * np.pi)
    noise = [acquisition(KSPACE[0], flags=[ismrmrd.ACQ_IS_NOISE_MEASUREMENT])]
    write_ismrmrd(tmp_path / "noise.mrd", noise, (1, 1))
    readouts = [acquisition(KSPACE[f], counters={"set": f, "kspace_encode_step_1": f % 4}) for f in range(5)]
    settings = {"trajectory": tmp_path / "spiral.npy", "trajectory_unit": "radians_per_voxel"}
    scan = read(readouts, noise=tmp_path / "noise.mrd", **settings)
    assert_allclose(scan.trajectory, POINTS[[0, 1, 2, 3, 0]], atol=1e-7)
    assert_array_equal(scan.noise, KSPACE[0])


def test_trajectory_and_noise_from_other_groups_and_raw_files(tmp_path):
    protocol = write_ismrmrd(tmp_path / "protocol.h5", spiral(kspace=0 * KSPACE), (16, 20))
    path = write_ismrmrd(tmp_path / "scan.h5", spiral(points=[None] * 5), (16, 20))
    noise = [acquisition(KSPACE[0], flags=[ismrmrd.ACQ_IS_NOISE_MEASUREMENT])]
    with h5py.File(write_ismrmrd(tmp_path / "n.h5", noise, (1, 1))) as source, h5py.File(path, "r+") as file:
        source.copy("dataset", file, "adjust")
    np.save(tmp_path / "flat.npy", POINTS.reshape(-1, 2))
    arrays = write_arrays(tmp_path, "h5", kx=POINTS[..., 0].T, ky=POINTS[..., 1].T, noise=KSPACE[0])
    for trajectory, source in [
        (protocol, None),
        (f"{protocol}:dataset", "adjust"),
        (tmp_path / "flat.npy", path),
        (arrays, arrays),
    ]:
        scan = read_ismrmrd(path, trajectory=trajectory, noise=source)
        assert_read(scan)
        assert_array_equal(scan.noise, KSPACE[0])


@pytest.mark.parametrize("kind", ["cartesian", "epi", "other", ""])
def test_a_stored_trajectory_prevails_over_the_label(read, kind):
    readouts = [
        acquisition(KSPACE[n], POINTS[n], counters={"set": n, "kspace_encode_step_1": n}) for n in range(5)
    ]
    assert_read(read(readouts, header={"kind": kind}))


def test_frames_in_the_partition_counter(read):
    with pytest.raises(InputError, match=r"data.frame_counter=kspace_encode_step_2"):
        read(spiral("kspace_encode_step_2"))
    assert_read(read(spiral("kspace_encode_step_2"), frame_counter="kspace_encode_step_2"))


def test_kz_under_a_flat_header(read):
    readouts = spiral(points=POINTS[..., [0, 1, 1]])
    assert read(readouts, header={"encoded": ((16, 20, 6), (200, 200, 30))}).shape == (16, 20, 6)
    with pytest.raises(InputError, match=r"has kz.*data.shape"):
        read(readouts)


@pytest.mark.parametrize(
    ("first", "encoded"), [(0, (10, 8, 2)), (0, (9.9996, 7.9997)), (1, (10, 8)), (-4, (10, 8))]
)
def test_lines_as_converters_count_them(read, first, encoded):
    grid = complex_noise(8, 1, 10)
    lines = [
        acquisition(line, np.zeros((10, 2)), counters={"kspace_encode_step_1": (first + n) % 2**16})
        for n, line in enumerate(grid)
    ]
    scan = read(lines, (10, 8), {"kind": "cartesian", "encoded": (encoded, (200, 200, 5))})
    assert (scan.shape, scan.rows.tolist()) == ((8, 10), [list(range(8))])
    assert_array_equal(scan.kspace.ravel(), grid.ravel())


def test_a_centre_that_is_one_off_puts_no_line_outside(read):
    lines = [acquisition(KSPACE[n], counters={"kspace_encode_step_1": n}) for n in range(4)]
    extra = (
        "<encodingLimits><kspace_encoding_step_1><center>1</center></kspace_encoding_step_1></encodingLimits>"
    )
    assert read(lines, (12, 4), {"kind": "cartesian", "extra": extra}).rows.tolist() == [[1, 2, 3, 0]]
    with pytest.raises(InputError, match="does not fit the encoded matrix of 3"):
        read(lines, (12, 3), {"kind": "cartesian"})


@pytest.mark.parametrize("delay", [0, 20])
def test_samples_on_the_ramps_are_regridded(read, delay):
    image, count = complex_noise(1, 4, 10), (200 - 2 * delay) // 5
    time = np.linspace(0, 200, 20001)
    area = np.interp(time, [0, 50, 150, 200], [0, 1, 1, 0]).cumsum()
    start, stop, *places = np.interp([delay, 200 - delay, *(delay + 5 * np.arange(count) + 2.5)], time, area)
    k = (np.array(places) - start) / (stop - start) - 0.5
    rows = centred_fft(image, (1,))[0] @ np.exp(-2j * np.pi * np.outer(np.arange(-5, 5), k)) / np.sqrt(10)
    lines = [
        acquisition(
            row[None, :: (-1) ** n],
            counters={"kspace_encode_step_1": n},
            flags=[ismrmrd.ACQ_IS_REVERSE] * (n % 2),
        )
        for n, row in enumerate(rows)
    ]
    timing = {"rampUpTime": 50, "flatTopTime": 100, "rampDownTime": 50, "acqDelayTime": delay, "dwellTime": 5}
    extra = "".join(
        f"<userParameterLong><name>{name}</name><value>{value}</value></userParameterLong>"
        for name, value in (timing | {"numSamples": count}).items()
    )
    scan = read(
        lines, (10, 4), {"kind": "epi", "extra": f"<trajectoryDescription>{extra}</trajectoryDescription>"}
    )
    assert_allclose(scan.kspace.reshape(1, 4, 10), centred_fft(image, (1, 2)), atol=5e-3)


def test_three_dimensional_trajectory(read):
    points = np.dstack([POINTS, POINTS[..., :1] / 2])
    scan = read(
        spiral(points=points) + spiral(points=-points, counters={"kspace_encode_step_2": 1}), (8, 8, 6)
    )
    assert scan.shape == (8, 8, 6)
    assert_array_equal(scan.trajectory, np.hstack([points, -points]))


def test_stack_of_spirals(read):
    readouts = [item for z in range(4) for item in spiral(counters={"kspace_encode_step_2": z})]
    scan = read(readouts, (16, 20, 4))
    assert scan.shape == (16, 20, 4)
    assert_array_equal(scan.trajectory[0, ::12, 2], [-0.5, -0.25, 0, 0.25])
    assert_array_equal(scan.trajectory[:, :12, :2], POINTS)


@pytest.mark.parametrize("shape", [(8, 10), (7, 9), (6, 8, 3)])
def test_cartesian_with_oversampling_and_reversed_lines(read, shape):
    rows, columns, depth = (*shape, 1)[:3]
    images = complex_noise(2, rows, columns, depth)
    wide = complex_noise(2, rows, 2 * columns, depth, seed=1)  # what lies outside must not fold in
    wide[:, :, columns - columns // 2 :][:, :, :columns] = images
    grid = centred_fft(wide, (1, 2, 3))
    lines = []
    for frame, row, z in np.ndindex(2, rows, depth):
        if frame == 0 or row % 2:
            line = np.pad(grid[frame, None, row, :, z], [(0, 0), (3, 0)])
            counters = {"contrast": frame, "kspace_encode_step_1": row, "kspace_encode_step_2": z}
            header = {"discard_pre": 3}
            if row % 3 == 0:
                line, header = line[:, ::-1], {"discard_post": 3, "flags": [ismrmrd.ACQ_IS_REVERSE]}
            lines.append(acquisition(line, counters=counters, center_sample=3 + columns, **header))
    header = {"kind": "cartesian", "encoded": ((2 * columns, rows, depth), (400, 200, 5))}
    scan = read(lines, (columns, rows, depth), header)
    assert scan.shape == shape
    operator = EPI(scan.rows, shape) if depth == 1 else NUFFT(scan.trajectory, shape)
    assert_allclose(operator(torch.from_numpy(images).reshape(2, *shape)), scan.kspace, atol=2e-3)


def test_partial_echo_and_partial_fourier(read):
    image = complex_noise(1, 8, 10)
    grid = centred_fft(image, (1, 2))
    lines = [
        acquisition(grid[:, 2 + n, 3:], center_sample=2, counters={"kspace_encode_step_1": n})
        for n in range(6)
    ]
    limits = (
        "<encodingLimits><kspace_encoding_step_1><center>2</center></kspace_encoding_step_1></encodingLimits>"
    )
    scan = read(lines, (10, 8), {"kind": "cartesian", "extra": limits})
    assert scan.kspace.shape == (1, 1, 6 * 7)
    assert_allclose(NUFFT(scan.trajectory, (8, 10))(torch.from_numpy(image)), scan.kspace, atol=2e-3)


@pytest.mark.parametrize("kind", ["cartesian", "radial"])
def test_a_point_in_the_patient_lands_at_its_place_in_ras(read, kind):
    read_dir, phase_dir, slice_dir = np.linalg.qr(np.random.default_rng(1).normal(size=(3, 3)))[0]
    centres = [np.array([10, -20, 30]) + height * slice_dir for height in (0, 14, 7)]  # interleaved
    point = centres[1] + 3 * 20 * read_dir - 2 * 25 * phase_dir
    geometry = {"read_dir": tuple(read_dir), "phase_dir": tuple(phase_dir), "slice_dir": tuple(slice_dir)}
    lines = []
    for index, row in np.ndindex(3, 8):
        k = np.column_stack([np.arange(-5, 5) / 10, np.full(10, (row - 4) / 8)])
        per_mm = np.outer(k[:, 0] / 20, read_dir) + np.outer(k[:, 1] / 25, phase_dir)
        signal = np.exp(-2j * np.pi * per_mm @ (point - centres[index]))[None] * (index == 1)
        counters = {"slice": index, "kspace_encode_step_1": row}
        position = tuple(centres[index])
        lines.append(
            acquisition(signal, k, counters=counters, center_sample=5, position=position, **geometry)
        )
    scan = read(lines, (10, 8), {"kind": kind})
    operator = EPI(scan.rows, scan.shape) if kind == "cartesian" else NUFFT(scan.trajectory, scan.shape)
    volume = operator.adjoint(scan.kspace)[:, 0].abs().movedim(0, -1).numpy()
    brightest = np.unravel_index(volume.argmax(), volume.shape)
    assert_allclose(scan.affine.numpy() @ [*brightest, 1], [-point[0], -point[1], point[2], 1], atol=1e-3)


@pytest.mark.parametrize(
    ("acquisitions", "settings", "message"),
    [
        (spiral(), {"frames": 6}, "has 6 frames, but .* has 5"),
        (spiral(), {"frames": 1}, "data.frame_counter=order"),
        (spiral()[:2] + spiral()[3:], {}, "some have no readout"),
        (spiral(), {"frame_counter": "time"}, "repetition has 5 values"),
        (spiral("slice"), {}, "data.frame_counter=slice and sequence.frames=5"),
        (spiral(points=POINTS * 2 * np.pi), {}, "data.trajectory_unit=radians_per_voxel"),
        (spiral(points=[None] * 5), {}, "without a trajectory"),
        (spiral(kspace=KSPACE * np.nan), {}, "NaN"),
        (spiral(discard_pre=12), {}, "no samples"),
        ([*spiral(), acquisition(KSPACE[0, :1], POINTS[0])], {}, "Acquisition 5 .* not as many"),
        (spiral(flags=[ismrmrd.ACQ_IS_NOISE_MEASUREMENT]), {}, "only noise"),
        ([], {}, "no acquisitions"),
        (spiral() + spiral(points=-POINTS, counters={"slice": 1}), {}, r"data.slices=\[0\]"),
        (spiral(), {"header": {"fov": (0.2, 0.2, 1)}}, r"metres.* data.fov_mm=\[200,200\]"),
        (spiral(), {"group": "other"}, "groups dataset"),
    ],
)
def test_refusals_name_the_cause(read, acquisitions, settings, message):
    with pytest.raises(InputError, match=message):
        read(acquisitions, **settings)


def one_by_one(path):
    dataset = ismrmrd.Dataset(str(path), mode="r")
    found = [dataset.read_acquisition(index) for index in range(dataset.number_of_acquisitions())]
    dataset.close()
    return found


def test_cartesian_file_from_another_writer(reference_data):
    path = reference_data / "raw/grappa2_1rep.h5"
    scan, (noise, *lines) = read_ismrmrd(path), one_by_one(path)
    assert_array_equal(scan.noise, noise.data)
    assert_array_equal(scan.kspace[0], np.hstack([line.data for line in lines]))
    assert scan.rows[0].tolist() == [line.idx.kspace_encode_step_1 for line in lines]
    assert_allclose(scan.affine, [[0, -1, 0, 128], [-1, 0, 0, 128], [0, 0, 5, 0], [0, 0, 0, 1]])


def test_radial_file_from_another_writer(reference_data):
    path = reference_data / "raw/koma_radial_mrf.mrd"
    scan = read_ismrmrd(path, frames=500, fov_mm=[230, 230])
    with h5py.File(path) as file:  # its headers are padded in a way that the ismrmrd package misreads
        spokes = file["dataset/data"][()]
    assert_array_equal(torch.view_as_real(scan.kspace), np.stack(spokes["data"]).reshape(500, 1, 100, 2))
    assert_array_equal(scan.trajectory, np.stack(spokes["traj"]).reshape(500, 100, 2))
    assert_allclose(scan.affine.diagonal(), [-2.3, -2.3, 1, 1])


def test_file_of_images_is_refused(reference_data):
    with pytest.raises(InputError, match="reconstructed images but no raw ISMRMRD data"):
        read_ismrmrd(reference_data / "raw/images_only.h5")


def test_the_sample_time_gives_each_readout_its_times(read):
    spokes = np.linspace(-0.5, 0.5, 12, False)[:, None] * np.array([[[1, 0]], [[0, 1]]] * 2, np.float32)
    scan = read(spiral("segment", KSPACE[:2], spokes[:2], sample_time_us=4), frames=1, frame_counter="none")
    assert_allclose(scan.times()[0], 4e-6 * np.tile(np.arange(-6, 6), 2), rtol=1e-6)
    lines = [
        acquisition(complex_noise(1, 8), counters={"kspace_encode_step_1": row}, sample_time_us=5)
        for row in range(3)
    ]
    scan = read(lines, (4, 3, 1), {"kind": "cartesian", "encoded": ((8, 3, 1), (400, 200, 5))})
    assert_allclose(scan.times(), 1e-5 * np.tile(np.arange(-2, 2), 3), rtol=1e-6)

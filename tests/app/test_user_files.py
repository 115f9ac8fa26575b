"""From a user's files to maps, through the command."""

import nibabel
import numpy as np
import pytest
import scipy.io
import torch
from numpy.testing import assert_allclose

import mrftorch as mrf
from mrftorch import io, phantoms
from mrftorch.operators import trajectories
from mrftorch.physics.trains import paper_schedule
from tests.io.writers import acquisition, centred_fft, write_arrays, write_cfl, write_ismrmrd

T1_MS, T2_MS = [300, 800, 1400, 3000], [40, 80, 200]
GRID = (
    f"dictionary.t1_ms.points={T1_MS}".replace(" ", ""),
    f"dictionary.t2_ms.points={T2_MS}".replace(" ", ""),
)
T1, T2 = torch.meshgrid(torch.tensor(T1_MS) / 1e3, torch.tensor(T2_MS) / 1e3, indexing="ij")
FRAMES = 48
BSSFP = (f"sequence.frames={FRAMES}", *GRID)


def bssfp_series(t1=T1, t2=T2, **others):
    """(*spatial, frames) on the built-in train."""
    return mrf.BalancedSSFP(paper_schedule(FRAMES))(t1=t1, t2=t2, **others).numpy()


def assert_maps(outcome, t1=T1, t2=T2):
    assert_allclose(outcome.image("T1map"), t1, rtol=1e-5)
    assert_allclose(outcome.image("T2map"), t2, rtol=1e-5)


def in_every_format(folder, kspace, points, shape):
    """The settings that read one scan from ISMRMRD, both kinds of .mat, and .cfl."""
    readouts = [acquisition(kspace[f], points[f], counters={"repetition": f}) for f in range(len(kspace))]
    bart = np.dstack([points * shape, np.zeros(points.shape[:2])]).T
    matlab = {"kdata": kspace.T, "traj": (points @ np.complex64([1, 1j])).T, "matrix": np.float64(shape)}
    return [
        {"path": write_ismrmrd(folder / "scan.mrd", readouts, shape)},
        {"path": write_arrays(folder, "mat", **matlab)},
        {"path": write_arrays(folder, "mat73", scan=matlab)},
        {
            "path": write_cfl(folder / "y.cfl", kspace.T[None, :, None, :, None]),
            "trajectory": write_cfl(folder / "t.cfl", bart[:, :, None, None, None]),
        },
    ]


def test_a_scan_gives_the_same_maps_in_every_format(command, tmp_path):
    shape = (16, 16)
    points = trajectories.spiral(shape, FRAMES, 2).float()
    operator = mrf.NUFFT(points, shape, phantoms.coil_maps(shape, 3))
    t1, t2 = (each[:2, :2].repeat_interleave(8, 0).repeat_interleave(8, 1) for each in (T1, T2))
    kspace = operator(torch.from_numpy(bssfp_series(t1, t2)).movedim(-1, 0)).numpy()
    np.savez("scan.npz", kspace=kspace, trajectory=points, shape=shape)
    first = command("data=kspace", "data.path=scan.npz", "solver.iterations=5", *BSSFP, folder="first")
    assert np.isclose(first.image("T1map"), t1).mean() > 0.9
    for settings in in_every_format(tmp_path, kspace, points.numpy(), shape):
        kind = "ismrmrd" if settings["path"].suffix == ".mrd" else "kspace"
        files = [f"data.{key}={value}" for key, value in settings.items()]
        other = command(f"data={kind}", *files, "solver.iterations=5", *BSSFP)
        assert_maps(other, first.image("T1map"), first.image("T2map"))
        assert_allclose(other.image("PDmap"), first.image("PDmap"), rtol=1e-3)


def test_a_compressed_dictionary_matches_frames_or_coefficients(command):
    atoms = bssfp_series().reshape(-1, FRAMES)
    basis = np.linalg.svd(atoms)[2][:10].conj().T
    np.savez("lab.npz", D=atoms @ basis, V=basis, t1_s=T1.ravel(), t2_s=T2.ravel())
    for images in (bssfp_series(), bssfp_series() @ basis):
        np.save("images.npy", images)
        assert_maps(
            command("data=series", "data.path=images.npy", "dictionary=file", "dictionary.path=lab.npz")
        )


def test_an_inversion_without_an_image_is_skipped(command):
    np.save("images.npy", bssfp_series())
    np.savetxt("flips.txt", [180, *paper_schedule(FRAMES).flip.rad2deg()])
    settings = ("data=series", "data.path=images.npy", "sequence.flip_deg=flips.txt", *BSSFP)
    assert "sequence.skip=1" in command(*settings).err
    assert_maps(command(*settings, "sequence.skip=1"))


def test_the_spiral_brain_reads_the_same_from_every_format(reference_data, tmp_path):
    stored = dict(np.load(reference_data / "spiral-brain/scan.npz"))
    for settings in in_every_format(tmp_path, *stored.values()):
        reader = io.read_ismrmrd if settings["path"].suffix == ".mrd" else io.read_kspace
        scan = reader(**settings, frames=500)
        assert scan.shape == (128, 128)
        assert np.array_equal(scan.kspace, stored["kspace"])
        assert np.array_equal(scan.trajectory, stored["trajectory"])


def cartesian_slices(path, series, heights):
    """A fully sampled coronal scan of `series` (phase, read, slices, frames), with voxels of 2 x 3 mm."""
    rows, columns = series.shape[:2]
    grid = centred_fft(series, (0, 1))
    geometry = {"read_dir": (1, 0, 0), "phase_dir": (0, 0, -1), "slice_dir": (0, 1, 0)}
    lines = [
        acquisition(
            grid[None, row, :, index, frame],
            counters={"kspace_encode_step_1": row, "slice": index, "contrast": frame},
            position=(10, heights[index], 30),
            **geometry,
        )
        for frame, index, row in np.ndindex(FRAMES, len(heights), rows)
    ]
    return write_ismrmrd(path, lines, (columns, rows), kind="cartesian", fov=(3 * columns, 2 * rows, 5))


def test_slices_with_a_b1_map_keep_their_place_in_the_scanner(command, tmp_path):
    t1, t2 = torch.stack([T1, T1.flip(0)], -1), torch.stack([T2.flip(1), T2], -1)
    b1 = torch.tensor([0.8, 1.2]).expand(4, 3, 2)
    cartesian_slices(tmp_path / "scan.h5", bssfp_series(t1, t2, b1=b1), heights=[26, 20])
    nibabel.save(nibabel.Nifti1Image(b1.flip(-1).numpy(), np.eye(4)), "b1.nii")
    settings = ("data=ismrmrd", "data.path=scan.h5", "data.b1_map=b1.nii", "dictionary.b1.points=[0.8,1,1.2]")

    both = command(*settings, *BSSFP, "solver.prior=none")
    assert_maps(both, t1.flip(-1), t2.flip(-1))
    nifti = nibabel.load(both.folder / "T1map.nii.gz")
    assert nibabel.aff2axcodes(nifti.affine) == ("I", "L", "P")
    assert_allclose(nifti.header.get_zooms(), [2, 3, 6])
    assert_allclose(nifti.affine @ [2, 1, 1, 1], [-10, -26, 30, 1])

    second = command(*settings, *BSSFP, "solver.prior=none", "data.slices=1")
    assert_maps(second, t1[..., 0], t2[..., 0])
    assert_allclose(nibabel.load(second.folder / "T1map.nii.gz").affine @ [2, 1, 0, 1], [-10, -26, 30, 1])


def test_a_nifti_series_keeps_its_geometry(command):
    affine = np.array([[0, -2, 0, 10], [1.5, 0, 0, -20], [0, 0, 5, 30], [0, 0, 0, 1]])
    series = np.stack([bssfp_series(), bssfp_series(T1.flip(0))], axis=2)
    nibabel.save(nibabel.Nifti1Image(series, affine), "series.nii.gz")
    outcome = command("data=series", "data.path=series.nii.gz", "data.slices=1", *BSSFP)
    assert_maps(outcome, T1.flip(0))
    assert_allclose(nibabel.load(outcome.folder / "T2map.nii.gz").affine[:, 3], affine @ [0, 0, 1, 1])


@pytest.mark.parametrize("increment", [180, 90])
def test_rf_phase_left_in_the_data_is_noticed_and_removed(command, tmp_path, caplog, increment):
    phase = np.deg2rad(increment) * np.arange(FRAMES)
    schedule = mrf.Schedule(torch.full((FRAMES,), 0.4), tr=0.01, rf_phase=phase, inversion_time=0)
    series = mrf.BalancedSSFP(schedule)(t1=T1, t2=T2).numpy() * np.exp(1j * phase)
    cartesian_slices(tmp_path / "scan.h5", series[:, :, None], heights=[0])
    pattern = ",".join(str(angle) for angle in range(0, 360, increment))
    sequence = ("sequence.flip_rad=0.4", "sequence.tr_ms=10", f"sequence.rf_phase_deg=[{pattern}]")
    settings = ("data=ismrmrd", "data.path=scan.h5", "solver.prior=none", *sequence, *BSSFP)
    assert_maps(command(*settings, "data.demodulate=true"))
    assert "demodulate" not in caplog.text
    command(*settings)
    assert "Try data.demodulate=true" in caplog.text


def test_one_frame_gives_an_image_and_no_maps(command):
    image = np.random.default_rng(0).uniform(1, 2, (6, 8))
    np.save("grid.npy", centred_fft(image, (0, 1)))
    outcome = command(
        "data=kspace", "data.path=grid.npy", "data.axes=[x,y]", "sequence.frames=1", "solver.prior=none"
    )
    assert_allclose(outcome.image("PDmap"), image, rtol=1e-4)
    assert {name.partition("map")[0] for name in outcome.metrics["files"]} == {"", "PD", "residual"}


def cardiac(folder):
    beats, times = 47 * np.arange(15), {2: 30, 3: 50, 4: 100}
    preparations = [mrf.Delay(int(frame), 0.4) for frame in beats[1:]]
    preparations += [mrf.Inversion(int(frame), 0.021) for frame in beats[::5]]
    preparations += [
        mrf.T2Prep(int(frame), ms / 1e3) for beat, ms in times.items() for frame in beats[beat::5]
    ]
    entries = [
        f"{{frame:{beats[1:].tolist()},delay_ms:400}}",
        f"{{frame:{beats[::5].tolist()},inversion_ms:21}}",
    ]
    entries += [f"{{frame:{beats[beat::5].tolist()},t2prep_ms:{ms}}}" for beat, ms in times.items()]
    flip = np.deg2rad(np.loadtxt(folder / "cardiac_fa.txt"))
    return mrf.FISP(mrf.Schedule(flip, tr=0.01, te=0.0015, preparations=preparations)), (
        f"sequence=fisp sequence.flip_deg={folder}/cardiac_fa.txt sequence.tr_ms=10 sequence.te_ms=1.5 "
        f"sequence.inversion_ms=null sequence.preparations=[{','.join(entries).replace(' ', '')}]"
    )


def jiang(folder):
    flip, tr = np.deg2rad(np.loadtxt(folder / "jiang_fa.txt")), np.loadtxt(folder / "jiang_tr.txt") / 1e3
    return mrf.FISP(mrf.Schedule(flip, tr=tr, te=0.002, inversion_time=0.02)), (
        f"sequence=fisp sequence.flip_deg={folder}/jiang_fa.txt sequence.tr_ms={folder}/jiang_tr.txt "
        "sequence.te_ms=2"
    )


def relative(folder):
    flip, phase, tr, te = np.loadtxt(folder / "relative_schedule.csv", delimiter=",", skiprows=1).T
    timing = {"tr": (16 + tr) / 1e3, "te": (3.3 + te) / 1e3, "inversion_time": 0.02}
    return mrf.FISP(mrf.Schedule(np.deg2rad(70 * flip), rf_phase=np.deg2rad(phase), **timing)), (
        f"sequence=fisp sequence.schedule={folder}/relative_schedule.csv sequence.nominal_flip_deg=70 "
        "sequence.base_tr_ms=16 sequence.base_te_ms=3.3"
    )


def matlab_vectors(folder):
    stored = scipy.io.loadmat(folder / "fatr.mat", squeeze_me=True)
    flip, tr = np.deg2rad(stored["fa"][:300]), stored["tr"][:300] / 1e3
    return mrf.FISP(mrf.Schedule(flip, tr=tr, te=0.002, inversion_time=0.02)), (
        f"sequence=fisp sequence.schedule={folder}/fatr.mat sequence.flip_deg=fa sequence.tr_ms=tr "
        "sequence.te_ms=2 sequence.frames=300"
    )


def signed(folder):
    flip = scipy.io.loadmat(folder / "signed_radians.mat", squeeze_me=True)["RFpulses"]
    return mrf.BalancedSSFP(mrf.Schedule(flip, tr=0.01, inversion_time=0)), (
        f"sequence.schedule={folder}/signed_radians.mat sequence.flip_rad=RFpulses sequence.tr_ms=TR"
    )


@pytest.mark.parametrize("lab", [cardiac, jiang, relative, matlab_vectors, signed])
def test_schedules_of_labs_give_their_signals(command, reference_data, lab):
    model, settings = lab(reference_data / "user-files")
    np.save("series.npy", model(t1=T1, t2=T2).numpy())
    outcome = command("data=series", "data.path=series.npy", *GRID, *settings.split())
    assert_maps(outcome)
    assert_allclose(outcome.image("PDmap"), 1, rtol=1e-4)


def test_a_dictionary_in_matlab_73(command, reference_data):
    path = reference_data / "user-files/dictionary_v73.mat"
    atoms = io.read_dictionary(path, columns=["t1_ms", "t2_ms"]).atoms
    np.save("series.npy", 5j * atoms[torch.tensor([[0, 1], [2, 0]])].numpy())
    dictionary = ("dictionary=file", f"dictionary.path={path}", "dictionary.columns=[t1_ms,t2_ms]")
    outcome = command("data=series", "data.path=series.npy", *dictionary)
    assert_maps(outcome, [[0.64, 0.44], [1.32, 0.64]], [[0.046, 0.12], [0.012, 0.046]])


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ("data=kspace data.path=cut.npz", "truncated"),
        ("data=kspace data.path=empty.mat", "is empty"),
        ("data=kspace data.path=nan.npz", "NaN"),
        ("data=kspace data.path=radians.npz", "data.trajectory_unit=radians_per_voxel"),
        ("data=kspace data.path=good.npz data.shape=[90000,90000]", "GB of memory"),
        ("data=kspace data.path=good.npz sequence.frames=40", "has 40 frames"),
        ("data=kspace data.path=good.npz data.coil_maps=nan.npz", "data.coil_maps=FILE:NAME"),
        ("data=kspace data.path=good.npz sequence.schedule=seconds.csv", "give it as tr_s"),
        ("data=kspace data.path=good.npz sequence.schedule=good.npz", "no flip angles"),
        ("data=ismrmrd data.path=good.npz", "data=kspace"),
        ("data=ismrmrd data.path=cut.h5", "truncated"),
        ("data=ismrmrd data.path=good.h5 data.select=contrast", "data.select"),
        ("data=ismrmrd data.path=good.h5 data.select={set:[0,1]}", "data.select"),
        ("data=kspace data.path=good.h5", "data=ismrmrd"),
        ("data=series data.path=good.h5", "data=ismrmrd"),
        ("data=series data.path=good.npz dictionary=file dictionary.path=good.npz", "dictionary.columns"),
        (
            "dictionary=file dictionary.path=nan.npz dictionary.columns=[t1_s] dictionary.table=1",
            "dictionary.table",
        ),
    ],
)
def test_bad_files_get_a_short_message(command, tmp_path, settings, cause):
    kspace, points = np.ones((FRAMES, 2, 5), complex), np.full((FRAMES, 5, 2), 0.5)
    for name, gain, unit in [("good", 1, 1), ("nan", np.nan, 1), ("radians", 1, 2 * np.pi)]:
        np.savez(name, kspace=gain * kspace, trajectory=unit * points, shape=(8, 8))
    write_ismrmrd(tmp_path / "good.h5", [acquisition(kspace[0], points[0])], (8, 8))
    for suffix in ("npz", "h5"):
        (tmp_path / f"cut.{suffix}").write_bytes((tmp_path / f"good.{suffix}").read_bytes()[:3000])
    (tmp_path / "empty.mat").touch()
    (tmp_path / "seconds.csv").write_text("flip_deg,tr_ms\n" + "30,0.012\n" * FRAMES)
    outcome = command(*BSSFP[: 1 if "dictionary=" in settings else None], *settings.split())
    assert outcome.status == 1
    assert cause in outcome.err
    assert outcome.err.count("\n") == 1
    assert not (outcome.folder / "T1map.nii.gz").exists()


def test_the_radial_simulation_shows_the_head_face_up(command, reference_data):
    raw = reference_data / "raw"
    outcome = command(
        *f"data=ismrmrd data.path={raw}/koma_radial_mrf.mrd data.fov_mm=[230,230]".split(),
        "data.demodulate=true",
        *f"sequence.schedule={raw}/koma_schedule.mat sequence.frames=500 sequence.inversion_ms=50".split(),
        *("sequence.flip_deg=FA", "sequence.tr_ms=TR", "sequence.te_ms=TE", "sequence.rf_phase_deg=PH"),
        *("dictionary.t1_ms.count=24", "dictionary.t2_ms.count=20", "solver.iterations=5"),
    )
    nifti = nibabel.load(outcome.folder / "T1map.nii.gz")
    # The label image has 0.5 mm voxels, and the face at the top.
    labels = scipy.io.loadmat(reference_data / "anatomy/brain2D.mat")["axial"]

    def fluid_over_white_matter(picture):
        def median(label):
            down, across = (np.argwhere(picture == label) - np.array(picture.shape) / 2).T / 2
            places = np.column_stack([-across, -down, 0 * down])[np.hypot(down, across) < 45]
            voxels = nibabel.affines.apply_affine(np.linalg.inv(nifti.affine), places).round().astype(int)
            return np.median(nifti.get_fdata()[voxels[:, 0], voxels[:, 1]])

        return median(23) / median(70)

    assert fluid_over_white_matter(labels) > max(2, 1.5 * fluid_over_white_matter(labels[::-1]))

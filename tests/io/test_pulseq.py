import re

import numpy as np
import pypulseq as pp
import pytest
import torch

import mrftorch as mrf
from mrftorch import InputError
from mrftorch.io import read_pulseq
from tests.io import isochromats
from tests.io.sequences import FOV, MATRIX, THICKNESS, Builder

TISSUES = [(0.9, 0.07), (0.45, 0.11)]


def kinds(model, kind):
    return [each for each in model.schedule.preparations if isinstance(each, kind)]


def assert_follows_bloch(path, model, tolerance=0.02, rows=slice(None), df=0.0, **options):
    reference = isochromats.simulate(
        path, TISSUES, **{"span": 3 * THICKNESS, "count": 2003, "df": -df} | options
    )
    for tissue, signal in zip(TISSUES, reference[:, rows], strict=True):
        assert isochromats.difference(model(*tissue, df=df), signal) < tolerance


SEQUENCES = {
    "adiabatic inversion": lambda: Builder().invert().wait(0.01).train(60),
    "inversion by a hard pulse": lambda: Builder().train(10).hard(180).spoil().train(),
    "T2 preparation labelled as excitations": lambda: Builder().train(10).wait(0.2).t2_prepare(0.04).train(),
    "T2-prepared inversion": lambda: Builder().t2_prepare(0.05, tip_up=0).wait(0.03).train(),
    "inversion, then T2 preparation": lambda: Builder().invert().wait(0.1).t2_prepare(0.03).train(),
    "saturation": lambda: Builder().train(10).wait(0.3).hard(90).spoil().wait(0.08).train(),
    "partial saturation": lambda: Builder().train(10).wait(0.3).hard(45).spoil().wait(0.03).train(),
    "fat saturation": lambda: Builder().invert().train(15).saturate_fat().spoil().train(15),
    "pulses that are not read": lambda: (
        Builder().invert().train(8, read=False).train(9).frame(6, read=False).train()
    ),
    "pause": lambda: Builder().train(20).wait(0.15).train(20),
}


@pytest.mark.parametrize("name", SEQUENCES)
def test_the_model_follows_a_bloch_simulation_of_the_file(name, tmp_path, caplog):
    path = SEQUENCES[name]().write(tmp_path / "a.seq")
    model = read_pulseq(path).model
    assert isinstance(model, mrf.FISP) and not caplog.records
    assert_follows_bloch(path, model)


def test_the_slice_profile_matters(tmp_path):
    path = SEQUENCES["adiabatic inversion"]().write(tmp_path / "a.seq")
    with pytest.raises(AssertionError):
        assert_follows_bloch(path, mrf.FISP(read_pulseq(path).model.schedule), tolerance=0.05)


@pytest.mark.parametrize("df", [0.0, 25.0])
def test_a_balanced_train_with_a_half_angle_pulse(df, tmp_path):
    builder = Builder(spoiler=0).invert().frame(2.5, np.pi, read=False).train(40, alternate=True)
    model = read_pulseq(path := builder.write(tmp_path / "a.seq")).model
    assert isinstance(model, mrf.BalancedSSFP) and model.schedule.frames == 40
    assert_follows_bloch(path, model, df=df)


def test_a_train_repeated_for_each_partition_is_in_its_steady_state(tmp_path):
    builder = Builder(spoiler=40)
    for partition in range(-2, 2):
        builder.invert().train(20, kz=partition / THICKNESS).wait(0.4)
    sequence = read_pulseq(builder.write(tmp_path / "a.seq"))
    scan, schedule = sequence.blank_scan(), sequence.model.schedule
    assert scan.shape == (MATRIX, MATRIX, 4) and scan.frames == schedule.frames == 20
    assert scan.trajectory[..., 2].unique().round(decimals=3).unique().tolist() == [-0.5, -0.25, 0, 0.25]
    # The same, written out.
    preparations = [mrf.Delay(frame, 0.4 + 4e-3 - 0.6e-3) for frame in range(20, 400, 20)]
    [inversion] = schedule.preparations
    preparations += [mrf.Inversion(frame, *list(vars(inversion).values())[1:]) for frame in range(0, 400, 20)]
    repeated = mrf.FISP(
        mrf.Schedule(schedule.flip.repeat(20), tr=7.2e-3, te=schedule.te[0], preparations=preparations)
    )
    first, *_, last = (sequence.model(0.9, 0.07) - repeated(0.9, 0.07).reshape(20, 20)).norm(dim=1)
    assert last < first / 40


def test_interleaved_slices_feel_only_their_own_pulses(tmp_path):
    builder = Builder().invert()
    for frame in range(30):
        for height in (-0.015, 0.015):
            builder.frame(10 + frame, height=height)
    path = builder.write(tmp_path / "a.seq")
    scan = read_pulseq(path).blank_scan()
    assert scan.map_shape == (2, MATRIX, MATRIX) and scan.affine[2, 2:].tolist() == pytest.approx(
        [30, -15], 1e-3
    )
    model = read_pulseq(path, slices=[1]).model
    assert model.schedule.tr[0] == pytest.approx(14.4e-3)
    assert_follows_bloch(path, model, rows=slice(1, None, 2), centre=0.015)


def test_slices_with_different_histories_are_refused(tmp_path):
    builder = Builder().invert().train(height=-0.01).wait(0.3).invert().train(height=0.01)
    with pytest.raises(InputError, match=r"different signals.*data.slices=\[1\]"):
        read_pulseq(builder.write(tmp_path / "a.seq"))


def test_the_time_between_beats_is_never_assumed(tmp_path, caplog):
    builder = Builder().trigger().invert().train(12).trigger().train(12).trigger().t2_prepare(0.05).train(12)
    path = builder.write(tmp_path / "a.seq")
    assert_follows_bloch(path, read_pulseq(path, heartbeat=0.8).model, heartbeat=0.8)
    assert not caplog.records
    assert "unknown times" in str(read_pulseq(path)) and "time between beats" in caplog.text
    for heartbeat, message in ((0.1, "plays for up to"), ([1, 1, 1], "the 2 intervals")):
        with pytest.raises(InputError, match=message):
            read_pulseq(path, heartbeat=heartbeat)


REFUSED = {
    "spin-lock": (lambda b: b.hard(90).hard(3000, 90, 0.02).hard(90, 180).spoil(), 1),
    "diffusion": (lambda b: b.t2_prepare(0.04, crusher=6e4), 1),
    "magnetisation transfer": (lambda b: b.hard(600, duration=0.01, freq_offset=2000).spoil(), 1),
    "no gradient spoils": (lambda b: b.hard(70), 1),
    "saturation band": (lambda b: b.add(pp.make_block_pulse(1.5, duration=1e-3), b.area("x", 50)).spoil(), 1),
    "refocusing": (
        lambda b: b.hard(90).wait(0.01).hard(180, use="refocusing").add(b.area("x", 9), b.adc()),
        3,
    ),
    "another profile": (lambda b: b.frame(10, product=8), 1),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_block_that_the_model_cannot_represent_is_refused_by_number(cause, tmp_path):
    play, number = REFUSED[cause]
    path = play(Builder().train(5)).train(5).write(tmp_path / "a.seq")
    with pytest.raises(InputError, match=rf"Block {20 + number} of .*a pulse of.*{cause}"):
        read_pulseq(path)


def test_weak_spoilers_are_refused_and_missing_rewinders_reported(tmp_path, caplog):
    with pytest.raises(InputError, match=r"0\.40 cycles"):
        read_pulseq(Builder(spoiler=0.4).train(5).write(tmp_path / "a.seq"))
    read_pulseq(Builder().train(9, rewind=0).write(tmp_path / "a.seq"))
    assert "not rewound" in caplog.text


def test_the_rotation_extension_turns_the_trajectory(tmp_path):
    path = Builder().train(3).write(tmp_path / "a.seq")
    plain = read_pulseq(path).blank_scan().trajectory
    head, _, rest = path.read_text().partition("[RF]")
    head = re.sub(r"(?m)^((?: *\d+){7}) +0$", r"\1 1", head)
    extension = "[EXTENSIONS]\n1 1 1 0\n\nextension ROTATIONS 1\n1 0.707107 0 0 0.707107\n\n"
    path.write_text(head + extension + "[RF]" + rest.partition("[SIGNATURE]")[0])
    turned = read_pulseq(path).blank_scan().trajectory
    assert torch.allclose(turned, torch.stack([-plain[..., 1], plain[..., 0]], -1), atol=1e-4)


def test_the_trajectory_is_that_of_pypulseq_and_a_smaller_matrix_crops_it(tmp_path):
    path = Builder().train(4).write(tmp_path / "a.seq")
    sequence = read_pulseq(path)
    scan, expected = sequence.blank_scan(), isochromats.load(path).calculate_kspace()[0]
    assert np.allclose(scan.trajectory.reshape(-1, 2) * MATRIX / FOV, expected[:2].T, atol=0.1)
    assert np.allclose(scan.sample_times, 1e-5 * np.arange(200), atol=1e-8)
    small = sequence.blank_scan(shape=[8, 8]).trajectory
    assert 95 < small.shape[1] < 110 and torch.allclose(small[:, :95], 2 * scan.trajectory[:, :95])


def test_cut_and_foreign_files_are_refused(tmp_path):
    whole = Builder().invert().train(3).write(tmp_path / "a.seq").read_bytes()
    end = (
        whole.index(b"\n\n\n[SIGNATURE]") if b"\n\n\n[SIGNATURE]" in whole else whole.index(b"\n[SIGNATURE]")
    )
    cuts = [*range(20, end, end // 23), whole.rindex(b"\n", 0, end - 40) + 1]
    for content in [*(whole[:cut] for cut in cuts), bytes(range(256)) * 9]:
        (tmp_path / "cut.seq").write_bytes(content)
        with pytest.raises(InputError, match=r"cut\.seq"):
            read_pulseq(tmp_path / "cut.seq")


@pytest.mark.parametrize(
    ("name", "table", "shape", "inversions", "preparations"),
    [
        ("openmrf_fisp", "", (256, 256), [18.02], []),
        ("ptb_cardiac", "", (192, 192), 3 * [21.67], 3 * [31.69, 51.69, 101.69]),
        ("ptb_mrseq_cardiac_v141", "ptb_mrseq_cardiac", (128, 128), 3 * [15.4], 3 * [30, 50, 100]),
        ("usc_fisp_3d", "", (256, 256, 48), [31.72], []),
    ],
)
def test_published_sequences(name, table, shape, inversions, preparations, reference_data):
    path = reference_data / f"pulseq/{name}.seq"
    rows = np.genfromtxt(path.with_name(f"{table or name}.csv"), delimiter=",", names=True)
    sequence = read_pulseq(path)
    model, schedule = sequence.model, sequence.model.schedule
    assert " × ".join(map(str, shape)) + " in" in str(sequence)
    assert np.allclose(schedule.flip.rad2deg(), rows["flip_deg"], atol=0.01)
    assert np.allclose(schedule.rf_phase.rad2deg(), rows["rf_phase_deg"], atol=0.01)
    assert np.allclose(1e3 * schedule.te, rows["rf_to_adc_start_ms"], atol=0.016)
    gaps = 1e3 * schedule.tr[:-1].numpy()
    for each in schedule.preparations:
        gaps[each.frame - 1] += 1e3 * float(list(vars(each).values())[1]) * (each.frame > 0)
    assert np.allclose(gaps, np.diff(rows["rf_centre_ms"]), atol=0.01)
    assert [1e3 * float(each.time) for each in kinds(model, mrf.Inversion)] == pytest.approx(
        inversions, abs=0.01
    )
    assert [1e3 * float(each.duration) for each in kinds(model, mrf.T2Prep)] == pytest.approx(
        preparations, abs=0.01
    )
    if len(shape) == 2:
        scan = sequence.blank_scan(shape=[512, 512])
        middle = scan.trajectory[:, scan.trajectory.shape[1] // 2] * 1e3 / scan.affine[0, 0]
        assert np.allclose(middle, np.c_[rows["kx_mid_per_m"], rows["ky_mid_per_m"]], atol=0.1)


@pytest.mark.parametrize(
    ("name", "thickness", "heartbeat"), [("openmrf_fisp", 5e-3, None), ("ptb_cardiac", 8e-3, 1.0)]
)
def test_published_sequences_follow_a_bloch_simulation(name, thickness, heartbeat, reference_data):
    path = reference_data / f"pulseq/{name}.seq"
    model = read_pulseq(path, heartbeat=heartbeat).model
    frames = slice(-model.schedule.frames, None)
    assert_follows_bloch(path, model, rows=frames, span=3 * thickness, count=451, heartbeat=heartbeat)


def test_older_and_newer_formats(reference_data):
    folder = reference_data / "pulseq/formats"
    assert read_pulseq(folder / "v1.3_gre.seq").model.schedule.rf_phase[
        :3
    ].rad2deg().tolist() == pytest.approx([0, 117, 351], abs=0.01)
    single = read_pulseq(folder / "v1.2_epi_jemris.seq")
    assert single.blank_scan(fov_mm=[200, 200]).kspace.shape == (1, 1, 64 * 64)
    with pytest.raises(InputError, match=r"data\.fov_mm"):
        single.blank_scan()
    for name, message in (("rotation_radial", "no frames"), ("unknown_extension", "Block 1 .*UNKNOWN1")):
        with pytest.raises(InputError, match=message):
            read_pulseq(folder / f"v1.5_{name}.seq")

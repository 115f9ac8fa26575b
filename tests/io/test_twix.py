"""Siemens files, and the data of Pulseq scans in every format."""

import re

import ismrmrd
import numpy as np
import pypulseq as pp
import pytest
import torch

from mrftorch import InputError, reconstruct
from mrftorch.io import read_pulseq, read_twix
from tests.io import twix_files as twix
from tests.io.sequences import SAMPLES, Builder
from tests.io.writers import acquisition, centred_fft, complex_noise, write_ismrmrd


def image_of(scan):
    coils = [scan.operator().adjoint(coil)[..., 0, :, :] for coil in scan.kspace.split(1, dim=-2)]
    return torch.stack(coils).norm(dim=0).numpy()


@pytest.fixture(scope="module")
def sequence(tmp_path_factory):
    """Two noise scans, three frames, a navigator, three frames. The receiver lags in the last."""
    builder = Builder()
    builder.add(builder.adc()).add(builder.adc()).invert().train(3)
    builder.add(builder.adc(), pp.make_label("NAV", "SET", 1)).add(pp.make_label("NAV", "SET", 0))
    path = builder.train(2).frame(9, receiver=np.pi).write(tmp_path_factory.mktemp("seq") / "a.seq")
    return read_pulseq(path), re.search(r"Hash (\w+)", path.read_text())[1]


DATA = complex_noise(9, 3, SAMPLES)
FRAMES = [2, 3, 4, 6, 7, 8]
EXPECTED = DATA[FRAMES] * np.array([1, 1, 1, 1, 1, -1])[:, None, None]


def test_a_pulseq_scan_in_pieces_after_an_adjustment(sequence, tmp_path):
    pieces = [
        twix.readout(piece, position=(1, 2, 3), line=7) for each in DATA for piece in np.split(each, 4, 1)
    ]
    pieces.insert(9, twix.readout(DATA[0], flags=twix.SYNC))
    adjustment = twix.measurement([twix.readout(DATA[0, :2]), twix.readout(DATA[1], flags=twix.NOISE)])
    path = twix.write_twix(
        tmp_path / "a.dat", adjustment, twix.measurement(pieces, matrix=64, signature=sequence[1])
    )
    scan = sequence[0].read_scan(path)
    assert scan.shape == (16, 16) and np.allclose(scan.kspace, EXPECTED, atol=1e-4)
    assert np.array_equal(scan.noise, np.hstack(DATA[:2]))
    assert scan.oriented and (scan.affine @ torch.tensor([8.0, 8, 0, 1]).double()).tolist() == pytest.approx(
        [-1, -2, 3, 1]
    )
    with pytest.raises(InputError, match="sequence=pulseq"):
        read_twix(path, frames=6)


@pytest.mark.parametrize("rows", [range(9), range(2, 9), FRAMES])
def test_other_formats_with_or_without_the_extra_readouts(rows, sequence, tmp_path):
    held = [acquisition(DATA[row], flags=[ismrmrd.ACQ_IS_NOISE_MEASUREMENT] * (row < 2)) for row in rows]
    np.savez(tmp_path / "a.npz", kspace=DATA[list(rows)].T)
    for path in (write_ismrmrd(tmp_path / "a.h5", held, (64, 64), kind="cartesian"), tmp_path / "a.npz"):
        scan = sequence[0].read_scan(path)
        assert scan.shape == (16, 16) and np.allclose(scan.kspace, EXPECTED, atol=1e-4)
        assert (scan.noise is None) == (rows[0] > 0)


def test_files_that_do_not_belong_together_are_refused(sequence, tmp_path):
    whole = [twix.readout(each) for each in DATA]
    for readouts, signature, message in (
        (whole, 32 * "a", "hash"),
        (whole[:-1], "", "8 readouts of 200.*has 9"),
    ):
        path = twix.write_twix(tmp_path / "a.dat", twix.measurement(readouts, signature=signature))
        with pytest.raises(InputError, match=f"do not belong together.*{message}"):
            sequence[0].read_scan(path)
    np.save(tmp_path / "a.npy", DATA[:6, :, :150])
    with pytest.raises(InputError, match="do not belong together"):
        sequence[0].read_scan(tmp_path / "a.npy")


@pytest.mark.parametrize(("kind", "tick", "start"), [("dat", 2.5e-3, 86399), ("h5", 1e-3, 100)])
def test_time_stamps_give_the_time_between_beats(kind, tick, start, tmp_path, caplog):
    builder = Builder().trigger().invert().train(20).trigger().train(20).trigger().train(20)
    path = builder.write(tmp_path / "a.seq")
    # The first beat's frames come 12 ms later after its trigger, since the inversion is before them.
    times = np.array([0.012, 0.9, 2.1])[:, None] + 7.2e-3 * np.arange(20) + start
    stamps = (times.ravel() % 86400 / tick).astype(int).tolist()

    def write(stamps):
        if kind == "dat":
            readouts = [twix.readout(DATA[0], stamp=each) for each in stamps]
            return twix.write_twix(tmp_path / "a.dat", twix.measurement(readouts, signature=""))
        (tmp_path / "a.h5").unlink(missing_ok=True)
        readouts = [acquisition(DATA[0], acquisition_time_stamp=each) for each in stamps]
        return write_ismrmrd(tmp_path / "a.h5", readouts, (16, 16))

    timed = read_pulseq(path, timed_by=write(stamps)).model.schedule.preparations
    given = read_pulseq(path, heartbeat=[0.9, 1.2]).model.schedule.preparations
    assert [float(each.duration) for each in timed[1:]] == pytest.approx(
        [float(each.duration) for each in given[1:]], abs=1e-3
    )
    assert not caplog.records
    for useless in ([0] * 60, range(60)):
        assert "unknown times" in str(read_pulseq(path, timed_by=write(useless)))


def vendor_scan(path, images, noise=None):
    """`images` (slices, coils, read, phase), oversampled twice; the upper slice is acquired first."""
    kspace = centred_fft(np.pad(images, ((0, 0), (0, 0), (8, 8), (0, 0))), (2, 3))
    lines = [
        twix.readout(
            kspace[1 - order, ..., line],
            line=line,
            centre_line=8,
            slice=order,
            position=(0, 0, 7 - 7 * order),
        )
        for line in range(16)
        for order in range(2)
    ]
    before = [] if noise is None else [twix.measurement([twix.readout(noise, flags=twix.NOISE)])]
    return twix.write_twix(path, *before, twix.measurement(lines))


def test_a_vendors_scan_of_two_slices(tmp_path):
    images, noise = complex_noise(2, 3, 16, 16), complex_noise(3, 64)
    scan = read_twix(vendor_scan(tmp_path / "a.dat", images, noise))
    assert np.allclose(image_of(scan), np.linalg.norm(images, axis=1), atol=1e-3)
    assert np.array_equal(scan.noise, noise)
    assert np.allclose(scan.affine[:3, :3], np.diag([-12.5, 12.5, 7]), atol=1e-4)
    assert torch.equal(read_twix(tmp_path / "a.dat", slices=[1]).kspace, scan.kspace[1])


def test_coils_are_compressed_while_reading(tmp_path):
    images = np.einsum("cv,svxy->scxy", complex_noise(6, 2), complex_noise(2, 2, 16, 16, seed=1))
    scan = read_twix(vendor_scan(tmp_path / "a.dat", images), virtual_coils=2)
    assert scan.kspace.shape[-2] == 2 and np.allclose(
        image_of(scan), np.linalg.norm(images, axis=1), atol=1e-2
    )
    white = read_twix(
        vendor_scan(tmp_path / "a.dat", images, complex_noise(6, 6) @ complex_noise(6, 500)), virtual_coils=2
    )
    covariance = white.noise @ white.noise.mH
    assert torch.allclose(covariance / covariance[0, 0], torch.eye(2) + 0j, atol=1e-2)


def test_cut_and_foreign_files_are_refused(tmp_path):
    whole = vendor_scan(tmp_path / "a.dat", complex_noise(2, 1, 16, 16)).read_bytes()
    between_readouts = len(whole) - 352 - 3 * (192 + 32 + 8 * 32)
    for content in [
        *(whole[:cut] for cut in (5, 9000, 10400, 15000, between_readouts)),
        bytes(20000),
        b"text" * 999,
    ]:
        (tmp_path / "cut.dat").write_bytes(content)
        with pytest.raises(InputError, match=r"cut\.dat"):
            read_twix(tmp_path / "cut.dat")


@pytest.mark.parametrize(
    ("name", "centre", "normal"),
    [
        ("gre_3echo_ve", (0, 0, 0), (0, 0, 1)),
        ("gre_spoiled_vb", (0, 0, 0), (0, 0, 1)),
        ("gre_16coil_xa", (0, -25, 0), (0, 0, 1)),
        ("gre_product_ve", (-2.590, 53.922, -53.999), (0, 0.03839, 0.99926)),
    ],
)
def test_measured_scans(name, centre, normal, reference_data):
    path = reference_data / f"twix/{name}.dat"
    sequence = path.with_suffix(".seq")
    scan = read_pulseq(sequence, frames=1).read_scan(path) if sequence.exists() else read_twix(path)
    expected = np.load(path.with_name("images.npz"))[name].astype(float)
    expected = expected[0] if expected.ndim == 3 else expected[80:240] if len(expected) == 320 else expected
    assert np.corrcoef(image_of(scan).ravel(), expected.ravel())[0, 1] > 0.999
    affine = np.diag([-1, -1, 1]) @ scan.affine[:3].numpy()
    assert affine @ [len(expected) // 2, len(expected) // 2, 0, 1] == pytest.approx(centre, abs=0.01)
    assert affine[:, 2] / np.linalg.norm(affine[:, 2]) == pytest.approx(normal, abs=1e-4)
    # Air rises, and the phantoms lie supine: the bubble is at the end of the phase axis in the vendor's scan.
    assert (affine[1, 1] < 0) == (name == "gre_product_ve")


def test_a_measured_scan_stored_in_pieces_and_a_wrong_pair(reference_data):
    sequence = read_pulseq(reference_data / "twix/epi_one_adc_vb.seq")
    assert sequence.read_scan(reference_data / "twix/epi_one_adc_vb.dat", shape=[130]).kspace.shape == (
        1,
        4,
        21300,
    )
    with pytest.raises(InputError, match="hash"):
        sequence.read_scan(reference_data / "twix/gre_spoiled_vb.dat")


def test_a_gradient_delay_removes_the_ghost_of_a_measured_epi_scan(reference_data):
    file = reference_data / "twix/epi_one_adc_vb.dat"
    scan = read_pulseq(file.with_suffix(".seq")).read_scan(file, shape=[128, 128])

    def ghost(**settings):
        energy = reconstruct(scan, None, cache=None, **settings).maps["pd"].abs().square()
        return (energy[:, :12].sum() + energy[:, 100:].sum()) / energy.sum()

    assert ghost() > 0.2 and ghost(correct_delay=[3 / 4.2] * 2) < 0.01

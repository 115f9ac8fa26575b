"""The command on a scanner's own files."""

import csv

import nibabel
import numpy as np
import pydicom
import pytest

from tests.io import isochromats
from tests.io.sequences import FOV, THICKNESS, Builder
from tests.io.test_dicom import STORED, classic
from tests.io.writers import acquisition, complex_noise, write_ismrmrd

GRID = ("dictionary.t1_ms.count=90", "dictionary.t2_ms.count=110")
TISSUES = [(0.6, 0.05), (1.0, 0.09), (1.4, 0.13)]


@pytest.fixture(scope="module")
def gated(tmp_path_factory):
    """Three beats. The third begins with a T2 preparation."""
    builder = Builder().trigger().invert().train(50).trigger().train(40).trigger().t2_prepare(0.06).train(40)
    return builder.write(tmp_path_factory.mktemp("seq") / "gated.seq")


def rows_of(outcome):
    assert "regions.csv" in outcome.metrics["files"]
    with (outcome.folder / "regions.csv").open() as file:
        return [{name: float(value) for name, value in row.items()} for row in csv.DictReader(file)]


def test_an_independently_simulated_scan_comes_back_from_its_two_paths(command, gated, tmp_path):
    data, centres = isochromats.scan_of_discs(gated, TISSUES, radius=0.03, heartbeat=1.1, span=3 * THICKNESS)
    times = np.concatenate(
        [start + 7.2e-3 * np.arange(n) for start, n in ((0.012, 50), (1.1, 40), (2.2644, 40))]
    )
    stamped = [
        acquisition(each, acquisition_time_stamp=int(time / 2.5e-3))
        for each, time in zip(data, times, strict=True)
    ]
    write_ismrmrd(tmp_path / "scan.h5", stamped, (64, 64), fov=(100, 100, 5))
    labels = np.zeros((16, 16))
    for label, (x, y) in enumerate(np.round(8 + 16 * centres / FOV).astype(int), start=1):
        labels[x - 1 : x + 2, y - 1 : y + 2] = label
    np.save(tmp_path / "labels.npy", labels)
    outcome = command(
        "data=ismrmrd",
        "data.path=scan.h5",
        "sequence=pulseq",
        f"sequence.path={gated}",
        "regions=labels.npy",
        *GRID,
    )
    found = [(row["t1_ms_median"], row["t2_ms_median"]) for row in rows_of(outcome)]
    assert np.allclose(found, 1e3 * np.array(TISSUES), rtol=0.05)
    assert (
        "T2 preparation of 60 ms before frame 90" in outcome.out
        and (outcome.folder / "sequence.png").is_file()
    )


def test_a_phantom_tries_a_sequence(command, gated, tmp_path):
    settings = (
        "sequence=pulseq",
        f"sequence.path={gated}",
        "dictionary.t1_ms.count=24",
        "dictionary.t2_ms.count=20",
    )
    refused = command(*settings)
    assert refused.status and "sequence.heartbeat_ms" in refused.err
    tried = command(*settings, "sequence.heartbeat_ms=900", "sequence.tr_ms=9", "data.save=true")
    assert tried.metrics["shape"] == [16, 16] and "sequence.tr_ms" in tried.metrics["warnings"]["unused"]
    assert np.load(tried.folder / "scan.npz")["trajectory"].shape == (130, 200, 2)
    assert "add sequence=pulseq" in command(f"sequence.path={gated}").err


def test_a_dictionary_stands_in_for_pulses_that_have_no_model(command, tmp_path):
    path = Builder().hard(90).hard(3000, 90, 0.02).hard(90, 180).spoil().train(6).write(tmp_path / "lock.seq")
    np.savez(tmp_path / "scan.npz", kspace=complex_noise(6, 1, 200))
    np.savez(
        tmp_path / "atoms.npz",
        atoms=complex_noise(9, 6),
        t1_ms=100.0 * np.arange(1, 10),
        t2_ms=np.arange(11.0, 20),
    )
    settings = ("data=kspace", "data.path=scan.npz", "sequence=pulseq", f"sequence.path={path}")
    assert "spin-lock" in command(*settings).err
    assert command(*settings, "dictionary=file", "dictionary.path=atoms.npz").image("T1map").shape == (16, 16)


def test_dicom_in_and_out_keeps_the_patient_to_the_dicom_files(command, tmp_path):
    patient = {"PatientName": "Secret^Sam", "PatientID": "SECRET77", "PatientBirthDate": "19510203"}
    classic(tmp_path / "frames", **patient)
    classic(tmp_path / "labels", STORED[:1] % 3)
    np.savez(
        tmp_path / "atoms.npz",
        atoms=np.abs(complex_noise(9, 3)),
        t1_ms=100.0 * np.arange(1, 10),
        t2_ms=np.arange(11.0, 20),
    )
    atoms = ("dictionary=file", "dictionary.path=atoms.npz")
    outcome = command("data=dicom", "data.path=frames", *atoms, "output.dicom=true", "regions=labels")
    for row in rows_of(outcome):
        values = 1e3 * outcome.image("T1map")[STORED[0] % 3 == row["label"]]
        found = [row[name] for name in ("count", "t1_ms_mean", "t1_ms_median", "t1_ms_std")]
        assert found == pytest.approx([len(values), values.mean(), np.median(values), values.std()])
    assert pydicom.dcmread(outcome.folder / "dicom/T2/0002.dcm").PatientID == "SECRET77"
    written = [
        file.read_bytes() for file in outcome.folder.rglob("*") if file.is_file() and file.suffix != ".dcm"
    ]
    for text in [*written, (outcome.out + outcome.err).encode()]:
        assert b"secret" not in text.lower() and b"19510203" not in text

    back = command("data=dicom", "data.path=run/dicom/T1", "sequence.frames=1", folder="back")
    assert np.allclose(back.image("PDmap"), 1e3 * outcome.image("T1map"), rtol=1e-3)
    assert np.allclose(
        *(nibabel.load(each.folder / "PDmap.nii.gz").affine for each in (back, outcome)), atol=0.01
    )
    assert "would replace" in command("data=dicom", "data.path=run/dicom/T1", "sequence.frames=1").err
    assert command("data=dicom", "data.path=frames", *atoms).metrics and not list(
        outcome.folder.rglob("*.dcm")
    )


def test_a_measured_scan_gives_its_image(command, reference_data):
    path = reference_data / "twix/gre_spoiled_vb"
    outcome = command(
        "data=twix",
        f"data.path={path}.dat",
        "sequence=pulseq",
        f"sequence.path={path}.seq",
        "sequence.frames=1",
    )
    expected = np.load(path.with_name("images.npz"))[path.name].astype(float)
    assert np.corrcoef(outcome.image("PDmap").ravel(), expected.ravel())[0, 1] > 0.98


def test_measured_inversion_recovery_gives_the_spheres_t1(command, reference_data, tmp_path):
    """The centres and the fitted values are those published with the images."""
    rows = [77, 86, 112, 143, 170, 180, 170, 144, 113, 86, 108, 107, 149, 149]
    columns = [129, 158, 176, 176, 159, 128, 98, 80, 78, 97, 107, 148, 148, 107]
    expected = [1945, 1368, 963, 694, 493, 348, 246, 180, 125, 86.2, 62.7, 47.8, 34.6, 26.0]
    labels = np.zeros((256, 256))
    for label, (row, column) in enumerate(zip(rows, columns, strict=True), start=1):
        labels[row - 2 : row + 3, column - 2 : column + 3] = label
    np.save(tmp_path / "labels.npy", labels)
    t1, depth = (each.ravel() for each in np.meshgrid(np.geomspace(15, 3000, 600), np.linspace(1.4, 2.2, 41)))
    times = np.array([35, 75, 100, 125, 150, 250, 1000, 1500, 2000, 3000])
    np.savez(
        tmp_path / "atoms.npz",
        atoms=np.abs(1 - depth[:, None] * np.exp(-times / t1[:, None])),
        table=np.c_[t1, depth],
    )
    atoms = ("dictionary=file", "dictionary.path=atoms.npz", "dictionary.columns=[t1_ms,depth]")
    folder = reference_data / "dicom/inversion_recovery"
    outcome = command("data=dicom", f"data.path={folder}", *atoms, "regions=labels.npy")
    assert [row["t1_ms_median"] for row in rows_of(outcome)] == pytest.approx(expected, rel=0.03)

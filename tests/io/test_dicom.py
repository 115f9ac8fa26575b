import shutil
import subprocess

import nibabel
import numpy as np
import pydicom
import pytest
import torch
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.uid import EnhancedMRImageStorage, ExplicitVRLittleEndian, MRImageStorage, generate_uid
from scipy.spatial.transform import Rotation

from mrftorch import InputError
from mrftorch.io import read_dicom, read_map, write_dicom, write_nifti
from tests.io import twix_files as twix

STORED = np.random.default_rng(0).integers(1, 4000, (3, 5, 6, 2)).astype(np.uint16)
# Coronal: rows run to the left, columns to the feet, and the slices to the back.
GEOMETRY = {"ImageOrientationPatient": [1, 0, 0, 0, 0, -1], "PixelSpacing": [2, 3], "SliceThickness": 6}
AFFINE = [[0, -3, 0, 10], [0, 0, -4, -20], [-2, 0, 0, 30], [0, 0, 0, 1]]


def item(**tags):
    dataset = Dataset()
    dataset.update(tags)
    return dataset


def save(path, pixels, kind=MRImageStorage, **tags):
    path.parent.mkdir(exist_ok=True)
    dataset = item(SOPClassUID=kind, StudyInstanceUID="1.2.3", FrameOfReferenceUID="1.2.4", **tags)
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    dataset.set_pixel_data(np.ascontiguousarray(pixels), "MONOCHROME2", 16)
    dataset.save_as(path, enforce_file_format=True)


def classic(folder, stored=STORED, by_frame=lambda frame: {"InstanceNumber": 8 + frame}, **tags):
    for frame, index in np.ndindex(len(stored), stored.shape[-1]):
        own = {"ImagePositionPatient": [-10, 20 + 4 * index, 30], **GEOMETRY, **by_frame(frame), **tags}
        save(folder / generate_uid(), stored[frame, ..., index], **own)
    return folder


@pytest.mark.parametrize(
    "by_frame",
    [
        lambda frame: {"InstanceNumber": 9 + frame, "EchoTime": [3, 1, 2][frame]},
        lambda frame: {"InversionTime": [35, 100, 1000][frame], "SeriesNumber": 5 - frame},
        lambda frame: {"TemporalPositionIdentifier": frame + 1, "InstanceNumber": 5 - frame},
    ],
)
def test_classic_files_are_sorted_by_their_tags(by_frame, tmp_path):
    (classic(tmp_path, by_frame=by_frame, RescaleSlope=0.5, RescaleIntercept=-3) / "notes.txt").write_text(
        "x"
    )
    series = read_dicom(tmp_path, frames=3)
    assert np.array_equal(series.images, 0.5 * STORED - 3) and np.allclose(series.affine, AFFINE)
    second = read_dicom(tmp_path, slices=[1])
    assert torch.equal(second.images, series.images[..., 1]) and second.affine[1, 3] == -24


def test_an_enhanced_file(tmp_path):
    order = [(2, 0), (0, 1), (1, 1), (0, 0), (2, 1), (1, 0)]
    frames = [
        item(
            FrameContentSequence=[item(TemporalPositionIndex=frame + 1)],
            PlanePositionSequence=[item(ImagePositionPatient=[-10, 20 + 4 * index, 30])],
            PixelValueTransformationSequence=[item(RescaleSlope=frame + 1, RescaleIntercept=0)],
        )
        for frame, index in order
    ]
    shared = item(PlaneOrientationSequence=[item(**GEOMETRY)])
    pixels = np.stack([STORED[frame, ..., index] for frame, index in order])
    groups = {"PerFrameFunctionalGroupsSequence": frames, "SharedFunctionalGroupsSequence": [shared]}
    save(tmp_path / "all.dcm", pixels, EnhancedMRImageStorage, **groups)
    series = read_dicom(tmp_path)
    assert np.array_equal(series.images, STORED * np.arange(1, 4)[:, None, None, None])
    assert np.allclose(series.affine, AFFINE)


def test_magnitude_and_phase_are_joined(tmp_path):
    phase = np.linspace(0, 4095, STORED.size).round().astype(np.uint16).reshape(STORED.shape)
    classic(tmp_path / "m", ImageType=["ORIGINAL", "PRIMARY", "M"])
    classic(
        tmp_path / "p", phase, ImageType=["ORIGINAL", "PRIMARY", "P"], RescaleSlope=2, RescaleIntercept=-4096
    )
    assert np.allclose(
        read_dicom(tmp_path).images, -(STORED * np.exp(2j * np.pi * (phase / 4096))), atol=0.01
    )


def test_a_folder_serves_as_a_map_on_other_voxels(tmp_path):
    series = read_dicom(classic(tmp_path / "scan"), slices=[1])
    mask = read_map(classic(tmp_path / "mask", STORED[:1]), like=series, setting="data.mask")
    assert np.array_equal(mask, STORED[0, ..., 1])


def test_what_is_no_series_is_refused(tmp_path):
    def refused(message, **options):
        with pytest.raises(InputError, match=message):
            read_dicom(tmp_path, **options)

    refused("no DICOM images")
    first = min(classic(tmp_path).iterdir())
    whole = first.read_bytes()
    refused("has 4 frames, but .* has 3", frames=4)
    refused("EchoTime does not tell", frame_tag="EchoTime")
    for cut in (140, 400, len(whole) - 10):
        first.write_bytes(whole[:cut])
        refused(first.name)
    first.unlink()
    refused("Is a file missing")
    save(first, STORED[0, ..., 0], PatientID="other")
    refused("several patients")


def values_in_space(folder):
    """Each stored pixel's real value and its position in RAS, by the standard's equation."""
    values, places = [], []
    for file in map(pydicom.dcmread, sorted(folder.iterdir())):
        rows, columns = np.indices(file.pixel_array.shape).reshape(2, -1, 1)
        along, down = np.reshape(file.ImageOrientationPatient, (2, 3))
        offsets = rows * file.PixelSpacing[0] * down + columns * file.PixelSpacing[1] * along
        places.append((np.array(file.ImagePositionPatient) + offsets) * [-1, -1, 1])
        values.append(file.pixel_array.ravel() * file.RescaleSlope + file.RescaleIntercept)
    return np.concatenate(values), np.concatenate(places)


@pytest.mark.parametrize("seed", range(4))
def test_written_maps_agree_with_the_nifti(seed, tmp_path):
    affine = np.eye(4)
    affine[:3] = np.c_[
        Rotation.random(random_state=seed).as_matrix() * [0.9, 1.7, (-1) ** seed * 3], [99.1, -7, 40]
    ]
    maps = {"t1": 0.1 + 4 * torch.rand(7, 6, 3), "pd": 1e-7 * (1 + torch.rand(7, 6, 3)) * (0.6 + 0.8j)}
    write_dicom(tmp_path, maps, affine=torch.tensor(affine))
    for name, factor in (("t1", 1e3), ("pd", 1)):
        write_nifti(tmp_path / "map.nii", maps[name].abs(), affine=torch.tensor(affine))
        nifti, (values, places) = nibabel.load(tmp_path / "map.nii"), values_in_space(tmp_path / name.upper())
        voxels = nibabel.affines.apply_affine(np.linalg.inv(nifti.affine), places)
        assert np.abs(voxels - voxels.round()).max() < 1e-3 and len(np.unique(voxels.round(), axis=0)) == 126
        assert np.allclose(
            values, factor * nifti.get_fdata()[tuple(voxels.round().astype(int).T)], rtol=1e-3, atol=0
        )


def test_derived_series_join_the_study_and_log_nothing_of_it(tmp_path, caplog):
    with pydicom.config.disable_value_validation():
        source = classic(
            tmp_path / "in",
            PatientName="Müller^Jö",
            PatientBirthDate="1970-01-31",
            SpecificCharacterSet="ISO_IR 100",
        )
    caplog.clear()
    caplog.set_level("DEBUG")
    series = read_dicom(source)
    write_dicom(
        tmp_path, {"t1": series.images[0] / 1e3, "t2": series.images[1]}, affine=series.affine, source=source
    )
    assert "Müller" not in caplog.text and "1970" not in caplog.text
    files = [pydicom.dcmread(path) for path in sorted(tmp_path.glob("T*/*"))]
    assert {(str(each.PatientName), each.StudyInstanceUID, each.FrameOfReferenceUID) for each in files} == {
        ("Müller^Jö", "1.2.3", "1.2.4")
    }
    assert (
        len({each.SOPInstanceUID for each in files}) == 4
        and len({each.SeriesInstanceUID for each in files}) == 2
    )
    assert files[0].RealWorldValueMappingSequence[0].MeasurementUnitsCodeSequence[0].CodeValue == "ms"
    back = read_dicom(tmp_path / "T1")
    assert torch.allclose(back.images[0], series.images[0], atol=0.04) and np.allclose(back.affine, AFFINE)


@pytest.mark.parametrize("source", [None, "twix", "dicom"])
def test_written_files_are_valid(source, tmp_path):
    if source == "twix":
        source = twix.write_twix(tmp_path / "a.dat", twix.measurement([]))
    elif source == "dicom":
        source = classic(tmp_path / "in", PatientID="007123")
    maps = dict.fromkeys(("t1", "t2", "pd"), torch.rand(5, 7))
    write_dicom(tmp_path / "out", maps, affine=source and torch.tensor(AFFINE), source=source)
    paths = list(tmp_path.glob("out/*/*"))
    assert [pydicom.dcmread(path).PatientID for path in paths] == 3 * ["007123" if source else ""]
    if not shutil.which("dciodvfy"):
        pytest.skip("dciodvfy, of dicom3tools, is not installed")
    for path in paths:
        report = subprocess.run(["dciodvfy", path], capture_output=True, text=True).stderr
        assert "MRImage" in report and "Error" not in report, report


def test_measured_folders(reference_data):
    recovery = read_dicom(reference_data / "dicom/inversion_recovery")
    assert (recovery.affine.numpy() @ [144, 80, 0, 1])[:3] == pytest.approx([49.68, 41.31, -15.95], abs=0.01)
    slab = read_dicom(reference_data / "dicom/oblique_slab")
    assert (slab.affine.numpy() @ [0, 0, 7, 1])[:3] == pytest.approx([127.898, 31.974, 125.233], abs=0.01)
    philips = read_dicom(reference_data / "dicom/philips_rescaled")
    assert philips.images[..., 2].max() == pytest.approx(256 * 9.62906) and philips.affine[
        2, 2
    ] == pytest.approx(2)
    with pytest.raises(InputError, match="differ in orientation"):
        read_dicom(reference_data / "dicom/three_planes")

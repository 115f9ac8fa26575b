"""Maps as derived DICOM series of MR images."""

import copy
from collections.abc import Mapping
from datetime import datetime
from importlib.metadata import version
from pathlib import Path

import numpy as np
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.uid import ExplicitVRLittleEndian, MRImageStorage, generate_uid
from torch import Tensor

from mrftorch._runtime.atomic import atomic_path
from mrftorch.errors import InputError
from mrftorch.io.dicom.planes import discreet
from mrftorch.io.dicom.reader import LPS_TO_RAS
from mrftorch.io.dicom.study import study_of

# The factor on our values, the unit's UCUM code and name, and the third word of ImageType.
_QUANTITIES = {
    "t1": (1e3, "ms", "millisecond", "T1 MAP"),
    "t2": (1e3, "ms", "millisecond", "T2 MAP"),
    "pd": (1.0, "[arb'U]", "arbitrary unit", "DENSITY MAP"),
}
_CLOCK = {"Date": "%Y%m%d", "Time": "%H%M%S"}
_UNKNOWN = "Laterality ScanOptions MRAcquisitionType RepetitionTime EchoTime EchoTrainLength"
_LARGEST = 2**16 - 1
_FIRST_SERIES_NUMBER = 9001


def write_dicom(
    folder: str | Path,
    maps: Mapping[str, Tensor],
    *,
    affine: Tensor | None = None,
    oriented: bool = True,
    source: str | Path | None = None,
) -> None:
    """Write those of the maps "t1", "t2" and "pd" that are given, each as a series in a folder of its own.

    Times are stored in milliseconds, and a complex density as its magnitude. Each slice is a file of 16-bit
    values with its own rescale slope, turned as a scanner would show it.

    Args:
        folder: Where to put the folders T1, T2 and PD.
        maps: Images with two or three axes, slices last. Times are in seconds.
        affine: `(4, 4)` from voxel indices to RAS millimetres.
        oriented: Whether `affine` tells the position in the scanner, and not only the size of a voxel.
        source: The DICOM folder, Siemens file or ISMRMRD file whose patient and study the series join.

    >>> write_dicom("dicom", result.maps, affine=series.affine, source="frames")  # doctest: +SKIP
    """
    matrix = LPS_TO_RAS @ (np.eye(4) if affine is None else affine.double().numpy(force=True))
    oriented = oriented and affine is not None
    with discreet():
        study = study_of(None if source is None else Path(source).expanduser())
        if not oriented:
            study.FrameOfReferenceUID, study.ImageComments = (
                generate_uid(),
                "Position and orientation unknown",
            )
        for number, name in enumerate(_QUANTITIES, _FIRST_SERIES_NUMBER):
            if name not in maps:
                continue
            image = maps[name].abs().double().numpy(force=True) * _QUANTITIES[name][0]
            if image.ndim not in (2, 3) or not np.isfinite(image).all():
                raise InputError(
                    f"The map {name} has shape {image.shape}; DICOM needs finite images or volumes."
                )
            image, placed = (
                _as_shown(np.atleast_3d(image), matrix) if oriented else (np.atleast_3d(image), matrix)
            )
            series, place = _series(study, name, number, placed, image), Path(folder) / name.upper()
            for stale in place.glob("[0-9][0-9][0-9][0-9].dcm"):
                stale.unlink()
            for index in range(image.shape[2]):
                with atomic_path(place / f"{index + 1:04}.dcm") as temporary:
                    plane = _plane(series, name, image[..., index], index, placed)
                    plane.save_as(temporary, enforce_file_format=True)


def _as_shown(image: np.ndarray, affine: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows run to the left, or in sagittal slices to the back; columns to the feet, or else to the back."""
    normal = np.abs(np.cross(affine[:3, 0], affine[:3, 1])).argmax()
    wanted = np.array([[0, 1, 0] if normal == 2 else [0, 0, -1], [0, 1, 0] if normal == 0 else [1, 0, 0]])
    cosines = np.abs(wanted @ (affine[:3, :2] / np.linalg.norm(affine[:3, :2], axis=0)))
    order = [0, 1] if cosines.trace() >= cosines[::-1].trace() else [1, 0]
    image, affine = image.transpose(*order, 2), affine[:, [*order, 2, 3]]
    for axis in range(2):
        if wanted[axis] @ affine[:3, axis] < 0:
            image = np.flip(image, axis)
            affine[:, 3] += affine[:, axis] * (image.shape[axis] - 1)
            affine[:, axis] *= -1
    return image, affine


def _series(study: Dataset, name: str, number: int, affine: np.ndarray, image: np.ndarray) -> Dataset:
    series, now = copy.deepcopy(study), datetime.now()
    spacing = np.linalg.norm(affine[:3, :2], axis=0)
    down, along = (affine[:3, :2] / spacing).T
    distance = abs(np.cross(along, down) @ affine[:3, 2])
    brightest = np.quantile(image[image > 0], 0.98) if image.any() else 1
    tags = {
        "SpecificCharacterSet": "ISO_IR 192",
        "SOPClassUID": MRImageStorage,
        "Modality": "MR",
        "ImageType": ["DERIVED", "SECONDARY", _QUANTITIES[name][3]],
        "SeriesInstanceUID": generate_uid(),
        "SeriesNumber": number,
        "SeriesDescription": f"MRF {name.upper()} ({_QUANTITIES[name][2]})",
        "DerivationDescription": "Magnetic resonance fingerprinting",
        "Manufacturer": "mrftorch",
        "SoftwareVersions": version("mrftorch"),
        "ScanningSequence": "RM",
        "SequenceVariant": "NONE",
        "PixelSpacing": _decimals(spacing),
        "ImageOrientationPatient": _decimals([*along, *down]),
        "SliceThickness": study.get("SliceThickness") or _decimals([distance]),
        "SpacingBetweenSlices": _decimals([distance]),
        "WindowCenter": _decimals([brightest / 2]),
        "WindowWidth": _decimals([brightest]),
        "VOILUTFunction": "LINEAR_EXACT",
    }
    tags |= {
        f"{what}{part}": f"{now:{form}}" for what in ("Series", "Content") for part, form in _CLOCK.items()
    }
    tags |= dict.fromkeys(_UNKNOWN.split(), "")
    for keyword, value in tags.items():
        setattr(series, keyword, value)
    return series


def _plane(series: Dataset, name: str, values: np.ndarray, index: int, affine: np.ndarray) -> Dataset:
    plane = copy.deepcopy(series)
    plane.file_meta = FileMetaDataset()
    plane.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    [slope] = _decimals([values.max() / _LARGEST or 1])
    stored = np.ascontiguousarray((values / float(slope)).round(), np.uint16)
    plane.set_pixel_data(stored, "MONOCHROME2", 16, generate_instance_uid=True)
    plane.InstanceNumber = index + 1
    plane.ImagePositionPatient = _decimals(affine[:3, 3] + index * affine[:3, 2])
    _, code, meaning, _ = _QUANTITIES[name]
    plane.RescaleSlope, plane.RescaleIntercept, plane.RescaleType = slope, 0, "US" if name == "pd" else code
    unit, mapping = Dataset(), Dataset()
    unit.CodeValue, unit.CodingSchemeDesignator, unit.CodeMeaning = code, "UCUM", meaning
    mapping.MeasurementUnitsCodeSequence = [unit]
    mapping.LUTLabel, mapping.LUTExplanation = name.upper(), series.SeriesDescription
    mapping.RealWorldValueSlope, mapping.RealWorldValueIntercept = float(slope), 0.0
    mapping.add_new("RealWorldValueFirstValueMapped", "US", 0)
    mapping.add_new("RealWorldValueLastValueMapped", "US", _LARGEST)
    plane.RealWorldValueMappingSequence = [mapping]
    return plane


def _decimals(values: np.ndarray | list[float]) -> list[str]:
    """Within the 16 characters that DICOM allows."""
    return [f"{value + 0.0:.9g}" for value in values]

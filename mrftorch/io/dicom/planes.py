"""The images in a folder of DICOM files, one plane at a time, whether the files are classic or enhanced."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pydicom
from pydicom.dataset import Dataset

from mrftorch.errors import InputError
from mrftorch.io._guard import explained
from mrftorch.io.arrays import dicom_files

Result = TypeVar("Result")

# What enhanced files call the tags of classic ones.
_ENHANCED = {
    "ImageType": "FrameType",
    "InversionTime": "InversionTimes",
    "EchoTime": "EffectiveEchoTime",
    "TriggerTime": "NominalCardiacTriggerDelayTime",
    "TemporalPositionIdentifier": "TemporalPositionIndex",
    "AcquisitionTime": "FrameAcquisitionDateTime",
}
_PARTS = {
    "P": "phase",
    "PHASE": "phase",
    "R": "real",
    "REAL": "real",
    "I": "imaginary",
    "IMAGINARY": "imaginary",
}


@dataclass(frozen=True)
class Plane:
    """Image `index` of a file. `groups` hold its tags, the most specific first."""

    path: Path
    index: int
    groups: tuple[Dataset, ...]

    def tag(self, name: str) -> Any:
        if name == "FrameNumber":
            return self.index
        values = (group.get(each) for group in self.groups for each in (_ENHANCED.get(name, name), name))
        return next((value for value in values if value not in (None, "")), None)

    def numbers(self, name: str, count: int) -> np.ndarray:
        values = np.array(self.tag(name) or (), float).ravel()
        if len(values) != count or not np.isfinite(values).all():
            raise InputError(f"{self.path} has no valid {name}. Export the scanner's original images.")
        return values

    @property
    def part(self) -> str:
        """Of a complex image: "magnitude", "phase", "real" or "imaginary"."""
        words = [self.tag("ComplexImageComponent"), *np.ravel(self.tag("ImageType") or ())[2:]]
        return next((_PARTS[word] for word in words if word in _PARTS), "magnitude")

    def rescaled(self, stored: np.ndarray) -> np.ndarray:
        slope, intercept = self.tag("RescaleSlope"), self.tag("RescaleIntercept")
        if slope is None:
            mapping = (self.tag("RealWorldValueMappingSequence") or [self])[0]
            get = mapping.tag if mapping is self else mapping.get
            slope, intercept = get("RealWorldValueSlope"), get("RealWorldValueIntercept")
        return stored * float(1 if slope is None else slope) + float(intercept or 0)


@contextmanager
def discreet() -> Iterator[None]:
    """pydicom logs, and warns of, any value that breaks a rule. That could be a name or a date of birth."""
    logger = logging.getLogger("pydicom")
    was_disabled, logger.disabled = logger.disabled, True
    try:
        with pydicom.config.disable_value_validation():
            yield
    finally:
        logger.disabled = was_disabled


def discreetly(read: Callable[..., Result], path: Path, *arguments: object) -> Result:
    with discreet():
        return explained(read, path, *arguments)


def find_planes(path: Path) -> list[Plane]:
    """Those of a file, or of all files in and below a folder. Reports and the like are passed over."""
    planes = [plane for file in dicom_files(path) for plane in discreetly(_planes, file)]
    if not planes:
        raise InputError(f"{path} holds no DICOM images. Name the folder of the series.")
    if len({str(plane.tag("PatientID")) for plane in planes}) > 1:
        raise InputError(f"{path} holds images of several patients. Name the folder of one series.")
    return planes


def stored_values(path: Path) -> np.ndarray:
    """(planes, rows, columns)."""
    dataset = pydicom.dcmread(path)
    syntax = dataset.file_meta.TransferSyntaxUID
    if syntax.is_compressed and not pydicom.pixels.get_decoder(syntax).is_available:
        raise InputError(
            f"{path} is compressed as {syntax.name}. Run `pip install python-gdcm` to read that."
        )
    return dataset.pixel_array.reshape(-1, dataset.Rows, dataset.Columns)


def _planes(path: Path) -> list[Plane]:
    dataset = pydicom.dcmread(path, stop_before_pixels=True)
    if "Rows" not in dataset or "SpectroscopyAcquisitionDataColumns" in dataset:
        kind = dataset.file_meta.get("MediaStorageSOPClassUID")
        if kind is None or "Image Storage" in kind.name or not len(dataset):
            raise ValueError("it ends before its image")
        return []
    if dataset.get("SamplesPerPixel", 1) != 1 or "MOSAIC" in dataset.get("ImageType", ()):
        raise InputError(
            f"{path} is a colour image or a mosaic. Export plain grey images, one for each slice."
        )

    def members(name: str, index: int) -> list[Dataset]:
        groups = dataset[name].value[index] if dataset.get(name) else []
        return [each.value[0] for each in groups if each.VR == "SQ" and not each.is_private and each.value]

    shared = members("SharedFunctionalGroupsSequence", 0)
    return [
        Plane(path, index, (*members("PerFrameFunctionalGroupsSequence", index), *shared, dataset))
        for index in range(int(dataset.get("NumberOfFrames") or 1))
    ]

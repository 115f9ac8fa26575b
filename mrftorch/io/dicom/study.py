"""The patient and the study of a scan. They go into DICOM files, and nowhere else."""

import re
from datetime import datetime
from pathlib import Path

from pydicom.dataset import Dataset
from pydicom.uid import generate_uid

from mrftorch.io._guard import explained, guarded
from mrftorch.io.arrays import dicom_files
from mrftorch.io.dicom.planes import find_planes

_REQUIRED = (
    "PatientName PatientID PatientBirthDate PatientSex StudyDate StudyTime StudyID AccessionNumber "
    "ReferringPhysicianName PatientPosition PositionReferenceIndicator"
)
_OPTIONAL = (
    "StudyInstanceUID FrameOfReferenceUID IssuerOfPatientID StudyDescription PatientAge "
    "MagneticFieldStrength SliceThickness"
)
# Raw headers hold placeholders where they were made anonymous, which DICOM would not accept.
_VALID = {
    "PatientName": r"[^\\]{1,64}",
    "PatientID": r"[^\\]{1,64}",
    "PatientBirthDate": r"(18|19|20)\d\d[01]\d[0-3]\d",
    "PatientSex": "[MFO]",
    "PatientPosition": "[HF]F(S|P|DR|DL)",
    "StudyInstanceUID": r"[12](\.(0|[1-9]\d*))+",
    "FrameOfReferenceUID": r"[12](\.(0|[1-9]\d*))+",
}


def study_of(source: Path | None) -> Dataset:
    """The tags that tie new series to `source`; those of a new study where it has none."""
    study, now = Dataset(), datetime.now()
    for name in _REQUIRED.split():
        setattr(study, name, "")
    study.StudyInstanceUID, study.FrameOfReferenceUID = generate_uid(), generate_uid()
    found = {} if source is None else _fields(source)
    if "StudyInstanceUID" not in found:
        study.StudyDate, study.StudyTime, study.StudyID = f"{now:%Y%m%d}", f"{now:%H%M%S}", "1"
    for name, value in found.items():
        setattr(study, name, value)
    return study


def _fields(source: Path) -> dict[str, object]:
    if next(dicom_files(source), None):
        plane = find_planes(source)[0]
        values = {name: plane.tag(name) for name in f"{_REQUIRED} {_OPTIONAL}".split()}
        # As text, since the bytes of a name are in the source's character set.
        return {name: str(value) for name, value in values.items() if value is not None}
    found: dict[str, str] = {}
    if source.suffix.lower() == ".dat":
        from mrftorch.io.twix import study_fields

        found = explained(study_fields, source)
    elif source.suffix.lower() in (".h5", ".hdf5", ".mrd", ".ismrmrd"):
        from mrftorch.io.mrd.file import study_fields

        found = guarded(study_fields, source)
    return {
        name: value for name, value in found.items() if re.fullmatch(_VALID[name], value) and len(value) <= 64
    }

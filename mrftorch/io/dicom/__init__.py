"""DICOM images in, and maps out. No message names a patient's field."""

from mrftorch.io.dicom.reader import arrays, load_geometry

__all__ = ["arrays", "load_geometry"]

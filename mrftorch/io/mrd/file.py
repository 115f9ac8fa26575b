"""The contents of an ISMRMRD file: the header's encodings and all acquisitions, read in bulk.

The `ismrmrd` package reads one acquisition at a time, and its XML parser refuses headers that converters
really write, so this goes to the HDF5 datasets directly.
"""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self
from xml.etree import ElementTree

import h5py
import numpy as np

from mrftorch.errors import InputError
from mrftorch.io._guard import require_room
from mrftorch.io.arrays import listing
from mrftorch.io.hdf5 import holds_acquisitions, members, open_file

_COUNTERS = "kspace_encode_step_1 kspace_encode_step_2 average slice contrast phase repetition set segment"
_COUNTS = (
    "flags number_of_samples active_channels trajectory_dimensions discard_pre discard_post center_sample "
    "encoding_space_ref acquisition_time_stamp"
)
_MEASURES = "sample_time_us position read_dir phase_dir slice_dir"
_BLOCK = 4096


@dataclass(frozen=True)
class Encoding:
    """Matrices and fields of view (mm) as x, y, z, and the counters of the centre of k-space in y and z.

    `timing` is what the description of the trajectory lists.
    """

    kind: str
    encoded_matrix: tuple[int, ...]
    encoded_fov: tuple[float, ...]
    recon_matrix: tuple[int, ...]
    recon_fov: tuple[float, ...]
    centres: tuple[int, ...]
    calibration: str
    timing: dict[str, float]


@dataclass(frozen=True)
class Acquisitions:
    """`fields` of the headers and `counters`, one row an acquisition. Indexing gives some of them.

    Among the fields are each one's `number` in the file and its raw float32 `data` and `traj`.
    """

    path: Path
    encodings: list[Encoding]
    fields: dict[str, np.ndarray]
    counters: dict[str, np.ndarray]

    def __len__(self) -> int:
        return len(self.fields["number"])

    def __getitem__(self, chosen: np.ndarray | list[int]) -> Self:
        fields, counters = (
            {name: each[name][chosen] for name in each} for each in (self.fields, self.counters)
        )
        return replace(self, fields=fields, counters=counters)

    @property
    def encoding(self) -> Encoding:
        return self.encodings[self.fields["encoding_space_ref"][0]]

    def flagged(self, names: str) -> np.ndarray:
        """Which have any of these flags, named without their prefix ACQ_IS_."""
        import ismrmrd  # on demand, since it takes long

        bits = sum(1 << (getattr(ismrmrd, f"ACQ_IS_{name}") - 1) for name in names.split())
        return self.fields["flags"] & bits != 0

    def offsets(self, step: int, size: int) -> np.ndarray:
        """Each one's distance from the centre of k-space in encoding `step` 1 or 2, of `size` places."""
        counter, centre = self.counters[f"kspace_encode_step_{step}"], self.encoding.centres[step - 1]
        if not centre and counter.min() >= 0:  # converters leave it at 0 when they do not know it
            centre = size // 2 + (counter.min() > 0 and counter.max() == size)  # and some count from 1
        return counter - centre

    def points(self, index: int) -> np.ndarray:
        """The stored trajectory (samples, components), with the discarded samples."""
        shape = self.fields["number_of_samples"][index], self.fields["trajectory_dimensions"][index]
        return self.fields["traj"][index].reshape(shape)

    def describe(self, index: int) -> str:
        return f"Acquisition {self.fields['number'][index]} of {self.path}"

    def samples(self, index: int) -> np.ndarray:
        """(coils, samples), without the discarded ones."""
        channels = self.fields["active_channels"][index]
        return self.fields["data"][index].view(np.complex64).reshape(channels, -1)[:, self.kept(index)]

    def kept(self, index: int) -> slice:
        last = self.fields["number_of_samples"][index] - self.fields["discard_post"][index]
        return slice(self.fields["discard_pre"][index], last)


def load_groups(path: Path, group: str | None) -> dict[str, Acquisitions]:
    """The raw data in `group`, or in each group that has some."""
    if not h5py.is_hdf5(path):
        raise InputError(
            f"{path} is not an HDF5 file, or its start is damaged. Convert a vendor's file or an MRD stream "
            "to ISMRMRD first; for .npz, .mat and .cfl use data=kspace."
        )
    with open_file(path) as file:
        return {name: _acquisitions(path, node) for name, node in _raw_groups(path, file, group).items()}


def is_ismrmrd(path: Path) -> bool:
    if not h5py.is_hdf5(path):
        return False
    with open_file(path) as file:
        return any(holds_acquisitions(node) for _, node in members(file))


def study_fields(path: Path) -> dict[str, str]:
    """The patient and the study in the header, by DICOM keyword; nothing for an HDF5 file of arrays."""
    if not is_ismrmrd(path):
        return {}
    with open_file(path) as file:
        xml = np.ravel(next(iter(_raw_groups(path, file, None).values()))["xml"][()])[0]
    header = ElementTree.fromstring(xml.rstrip(b"\0"))
    names = {"PatientBirthDate": "patientBirthdate", "PatientSex": "patientGender"}
    same = ("PatientName", "PatientID", "PatientPosition", "StudyInstanceUID", "FrameOfReferenceUID")
    names |= {name: name[0].lower() + name[1:] for name in same}
    fields = {name: header.findtext(f"*/{{*}}{tag}", "").strip() for name, tag in names.items()}
    return fields | {"PatientBirthDate": fields["PatientBirthDate"].replace("-", "")}


def _acquisitions(path: Path, dataset: h5py.Group) -> Acquisitions:
    xml = np.ravel(dataset["xml"][()])[0]
    stored = dataset["data"]
    require_room(path, stored.shape, stored.dtype.itemsize + path.stat().st_size // max(len(stored), 1))
    # HDF5 keeps bookkeeping for each chunk of one read, and every acquisition is a chunk.
    blocks = [stored[first : first + _BLOCK] for first in range(0, len(stored), _BLOCK)]
    if not blocks:
        raise InputError(f"{path} holds no acquisitions. Was the conversion interrupted?")
    records = np.concatenate(blocks)
    head = records["head"]
    fields = {name: head[name].astype(np.int64) for name in _COUNTS.split()}
    fields |= {name: head[name].astype(np.float64) for name in _MEASURES.split()}
    counters = {name: head["idx"][name].astype(np.int64) for name in _COUNTERS.split()}
    counters |= {f"user_{index}": user for index, user in enumerate(head["idx"]["user"].astype(np.int64).T)}
    for name in ("kspace_encode_step_1", "kspace_encode_step_2"):
        # Steps counted from the centre wrap round in the unsigned field.
        if np.ptp(signed := counters[name].astype(np.int16).astype(np.int64)) < np.ptp(counters[name]):
            counters[name] = signed
    fields["number"] = np.arange(len(head))
    for name, width in (("data", 2 * fields["active_channels"]), ("traj", fields["trajectory_dimensions"])):
        fields[name] = np.fromiter((np.asarray(row, np.float32) for row in records[name]), object)
        wrong = np.array([len(row) for row in fields[name]]) != fields["number_of_samples"] * width
        if wrong.any():
            raise ValueError(f"the {name} of acquisition {wrong.argmax()} is not as long as its header says")
    return Acquisitions(path, _encodings(xml), fields, counters)


def _raw_groups(path: Path, file: h5py.File, group: str | None) -> dict[str, h5py.Group]:
    groups = {name: node for name, node in members(file) if isinstance(node, h5py.Group)}
    raw = [name for name, node in groups.items() if holds_acquisitions(node)]
    if not raw:
        inside = [f"{name}/{child}" for name, node in groups.items() for child in node]
        images = any("image" in name for name in inside)
        raise InputError(
            f"{path} holds {'reconstructed images but ' if images else ''}no raw ISMRMRD data (acquisitions "
            f"with an XML header). It has: {listing(inside or list(file))}. Export the scan's raw data; "
            "for plain arrays use data=kspace."
        )
    if group not in (None, *raw):
        raise InputError(f"{path} has no raw data in {group!r}, only in the groups {listing(raw)}.")
    return {name: groups[name] for name in raw if group in (None, name)}


def _encodings(xml: bytes) -> list[Encoding]:
    found = ElementTree.fromstring(xml.rstrip(b"\0")).findall("{*}encoding")
    if not found:
        raise ValueError("its XML header has no encoding")
    return [_encoding(element) for element in found]


def _encoding(element: ElementTree.Element) -> Encoding:
    def text(*tags: str) -> str:
        return element.findtext("/".join(f"{{*}}{tag}" for tag in tags), "").strip()

    def triple(space: str, tag: str) -> tuple[float, ...]:
        numbers = [text(space, tag, axis) for axis in "xyz"]
        if not all(numbers[:2]) or not all(0 <= float(number or 1) < 2**16 for number in numbers):
            raise ValueError(f"its XML header has no valid {space}/{tag}")
        return tuple(float(number or 1) for number in numbers)

    encoded, recon = (
        tuple(max(round(size), 1) for size in triple(space, "matrixSize"))
        for space in ("encodedSpace", "reconSpace")
    )
    centres = (text("encodingLimits", f"kspace_encoding_step_{step}", "center") for step in (1, 2))
    return Encoding(
        text("trajectory").lower(),
        encoded,
        triple("encodedSpace", "fieldOfView_mm"),
        recon,
        triple("reconSpace", "fieldOfView_mm"),
        tuple(round(float(centre or 0)) % 2**16 for centre in centres),
        text("parallelImaging", "calibrationMode").lower(),
        {
            entry.findtext("{*}name", ""): float(entry.findtext("{*}value", ""))
            for kind in ("Long", "Double")
            for entry in element.findall(f"{{*}}trajectoryDescription/{{*}}userParameter{kind}")
        },
    )

"""The contents of an ISMRMRD file: the header's encodings and all acquisitions, read in bulk.

The `ismrmrd` package reads one acquisition at a time, and its XML parser refuses headers that converters
really write, so this goes to the HDF5 datasets directly.
"""

from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

import h5py
import numpy as np

from mrftorch.errors import InputError
from mrftorch.io._guard import require_room
from mrftorch.io.arrays import listing
from mrftorch.io.hdf5 import holds_acquisitions, members, open_file

_COUNTERS = (
    "kspace_encode_step_1",
    "kspace_encode_step_2",
    "average",
    "slice",
    "contrast",
    "phase",
    "repetition",
    "set",
    "segment",
)
_COUNTS = (
    "number_of_samples",
    "active_channels",
    "trajectory_dimensions",
    "discard_pre",
    "discard_post",
    "center_sample",
    "encoding_space_ref",
)
_BLOCK = 4096


@dataclass(frozen=True)
class Encoding:
    """Matrices and fields of view (mm) as x, y, z, and the counters of the centre of k-space in y and z."""

    kind: str
    encoded_matrix: tuple[int, ...]
    encoded_fov: tuple[float, ...]
    recon_matrix: tuple[int, ...]
    recon_fov: tuple[float, ...]
    centres: tuple[int, ...]
    calibration: str


@dataclass(frozen=True)
class Acquisitions:
    """`fields` of the headers and `counters`, one row an acquisition, and each one's raw float32 values."""

    encodings: list[Encoding]
    fields: dict[str, np.ndarray]
    counters: dict[str, np.ndarray]
    values: list[np.ndarray]
    positions: list[np.ndarray]

    def flagged(self, *flags: int) -> np.ndarray:
        return self.fields["flags"] & np.uint64(sum(1 << (flag - 1) for flag in flags)) != 0

    def samples(self, index: int) -> np.ndarray:
        """(coils, samples), without the discarded ones."""
        channels = self.fields["active_channels"][index]
        return self.values[index].view(np.complex64).reshape(channels, -1)[:, self.kept(index)]

    def kept(self, index: int) -> slice:
        last = self.fields["number_of_samples"][index] - self.fields["discard_post"][index]
        return slice(self.fields["discard_pre"][index], last)


def load_acquisitions(path: Path, group: str | None) -> Acquisitions:
    if not h5py.is_hdf5(path):
        raise InputError(
            f"{path} is not an HDF5 file, or its start is damaged. Convert a vendor's file or an MRD stream "
            "to ISMRMRD first; for .npz, .mat and .cfl use data=kspace."
        )
    with open_file(path) as file:
        dataset = _raw_group(path, file, group)
        xml = np.ravel(dataset["xml"][()])[0]
        stored = dataset["data"]
        require_room(path, stored.shape, stored.dtype.itemsize + path.stat().st_size // max(len(stored), 1))
        # HDF5 keeps bookkeeping for each chunk of one read, and every acquisition is a chunk.
        blocks = [stored[first : first + _BLOCK] for first in range(0, len(stored), _BLOCK)]
    if not blocks:
        raise InputError(f"{path} holds no acquisitions. Was the conversion interrupted?")
    records = np.concatenate(blocks)
    head = records["head"]
    fields: dict[str, np.ndarray] = {name: head[name].astype(np.int64) for name in _COUNTS}
    fields["flags"] = head["flags"].astype(np.uint64)
    fields["sample_time_us"] = head["sample_time_us"].astype(np.float64)
    for name in ("position", "read_dir", "phase_dir", "slice_dir"):
        fields[name] = head[name].astype(np.float64).reshape(len(head), 3)
    counters = {name: head["idx"][name].astype(np.int64) for name in _COUNTERS}
    counters |= {f"user_{i}": user.astype(np.int64) for i, user in enumerate(head["idx"]["user"].T)}
    values, positions = ([np.asarray(row, np.float32) for row in records[name]] for name in ("data", "traj"))
    samples = fields["number_of_samples"]
    for name, rows, width in (
        ("data", values, 2 * fields["active_channels"]),
        ("trajectory", positions, fields["trajectory_dimensions"]),
    ):
        wrong = np.array([len(row) for row in rows]) != samples * width
        if wrong.any():
            raise ValueError(f"the {name} of acquisition {wrong.argmax()} is not as long as its header says")
    return Acquisitions(_encodings(xml), fields, counters, values, positions)


def _raw_group(path: Path, file: h5py.File, group: str | None) -> h5py.Group:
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
    if group is None and len(raw) == 1:
        group = raw[0]
    if group not in raw:
        raise InputError(f"{path} has raw data in the groups {listing(raw)}. Choose with data.group=NAME.")
    return groups[group]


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
        tuple(max(int(size), 1) for size in triple(space, "matrixSize"))
        for space in ("encodedSpace", "reconSpace")
    )
    centres = (text("encodingLimits", f"kspace_encoding_step_{step}", "center") for step in (1, 2))
    return Encoding(
        text("trajectory").lower(),
        encoded,
        triple("encodedSpace", "fieldOfView_mm"),
        recon,
        triple("reconSpace", "fieldOfView_mm"),
        # Converters leave the centre at 0 when they do not know it.
        tuple(
            int(centre or 0) % 2**16 or size // 2 for centre, size in zip(centres, encoded[1:], strict=True)
        ),
        text("parallelImaging", "calibrationMode").lower(),
    )

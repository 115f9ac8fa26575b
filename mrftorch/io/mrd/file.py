"""The contents of an ISMRMRD file: the header's encodings and all acquisitions, read in bulk.

The `ismrmrd` package reads one acquisition at a time, and its XML parser refuses headers that converters
really write, so this goes to the HDF5 datasets directly.
"""

from dataclasses import dataclass, replace
from pathlib import Path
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
    "encoding_space_ref"
)
_MEASURES = "sample_time_us position read_dir phase_dir slice_dir"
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
    """`fields` of the headers and `counters`, one row an acquisition. Indexing gives some of them.

    Among the fields are each one's `number` in the file and its raw float32 `data` and `traj`.
    """

    path: Path
    encodings: list[Encoding]
    fields: dict[str, np.ndarray]
    counters: dict[str, np.ndarray]

    def __len__(self) -> int:
        return len(self.fields["number"])

    def __getitem__(self, chosen: np.ndarray | list[int]) -> "Acquisitions":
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

    def describe(self, index: int) -> str:
        return f"Acquisition {self.fields['number'][index]} of {self.path}"

    def samples(self, index: int) -> np.ndarray:
        """(coils, samples), without the discarded ones."""
        channels = self.fields["active_channels"][index]
        return self.fields["data"][index].view(np.complex64).reshape(channels, -1)[:, self.kept(index)]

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
    fields = {name: head[name].astype(np.int64) for name in _COUNTS.split()}
    fields |= {name: head[name].astype(np.float64) for name in _MEASURES.split()}
    counters = {name: head["idx"][name].astype(np.int64) for name in _COUNTERS.split()}
    counters |= {f"user_{index}": user for index, user in enumerate(head["idx"]["user"].astype(np.int64).T)}
    fields["number"] = np.arange(len(head))
    for name, width in (("data", 2 * fields["active_channels"]), ("traj", fields["trajectory_dimensions"])):
        fields[name] = np.fromiter((np.asarray(row, np.float32) for row in records[name]), object)
        wrong = np.array([len(row) for row in fields[name]]) != fields["number_of_samples"] * width
        if wrong.any():
            raise ValueError(f"the {name} of acquisition {wrong.argmax()} is not as long as its header says")
    return Acquisitions(path, _encodings(xml), fields, counters)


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

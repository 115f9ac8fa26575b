"""Siemens raw data (twix), through twixtools. Headers are held, and samples read as they are needed."""

import contextlib
import io
import logging
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import torch

from mrftorch.errors import InputError
from mrftorch.io._guard import existing_file, explained
from mrftorch.io.mrd.file import Acquisitions, Encoding
from mrftorch.io.mrd.reader import as_scan
from mrftorch.operators import coils as coil_tools
from mrftorch.scan import Scan

# ISMRMRD's names for the scanner's flags and counters.
_FLAGS = {
    "NOISE_MEASUREMENT": "NOISEADJSCAN",
    "PHASECORR_DATA": "PHASCOR",
    "HPFEEDBACK_DATA": "HPFEEDBACK",
    "RTFEEDBACK_DATA": "RTFEEDBACK",
    "NAVIGATION_DATA": "noname60",
    "DUMMYSCAN_DATA": "RETRO_DUMMYSCAN",
    "PHASE_STABILIZATION": "PHASESTABSCAN",
    "PHASE_STABILIZATION_REFERENCE": "REFPHASESTABSCAN",
    "PARALLEL_CALIBRATION": "PATREFSCAN",
    "PARALLEL_CALIBRATION_AND_IMAGING": "PATREFANDIMASCAN",
    "REVERSE": "REFLECT",
}
_COUNTERS = {"kspace_encode_step_1": "Lin", "kspace_encode_step_2": "Par", "average": "Ave", "slice": "Sli"}
_COUNTERS |= {"contrast": "Eco", "phase": "Phs", "repetition": "Rep", "set": "Set", "segment": "Seg"}
_COUNTERS |= {f"user_{index}": f"Id{letter}" for index, letter in enumerate("abcde")}
_FIELDS = {
    "number_of_samples": "SamplesInScan",
    "active_channels": "UsedChannels",
    "center_sample": "CenterCol",
}
_FIELDS |= {"flags": "EvalInfoMask", "acquisition_time_stamp": "TimeStamp"}
_KINDS = {1: "cartesian", 2: "radial", 4: "spiral"}
_THREE_DIMENSIONS, _SEPARATE_REFERENCE = 4, 4
_SAMPLED_READOUTS = 256

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Measurement(Acquisitions):
    """One measurement of a file. `signature` is the hash of the Pulseq file that it played, where it tells.

    `mixing` (virtual coils, coils) is applied to the samples as they are read.
    """

    has_channel_headers: bool
    is_pulseq: bool
    signature: str
    mixing: np.ndarray | None = None

    def flagged(self, names: str) -> np.ndarray:
        from twixtools.mdh_def import mask_dict

        bits = sum(1 << mask_dict[_FLAGS[name]] for name in names.split() if name in _FLAGS)
        return self.fields["flags"] & bits != 0

    def samples(self, index: int) -> np.ndarray:
        from twixtools.mdb import Mdb

        with self.path.open("rb") as stream:
            stream.seek(self.fields["offset"][index])
            samples = Mdb(stream, self.has_channel_headers).data[:, self.kept(index)]
        return samples if self.mixing is None else self.mixing @ samples


def read_twix(
    path: str | Path,
    *,
    frames: int | None = None,
    measurement: int = -1,
    frame_counter: str | None = None,
    select: Mapping[str, int] | None = None,
    virtual_coils: int | None = None,
    **options: Any,
) -> Scan:
    """Read a Siemens .dat file by its header and counters. The spatial axes are (read, phase).

    For a Pulseq scan both are false, so use `read_pulseq(sequence).read_scan(path)`.

    Args:
        path: Raw data of software VB, VD, VE or XA.
        frames: How many frames the scan must have.
        measurement: Which of those in the file to read. The others give their noise scans.
        frame_counter: As in `read_ismrmrd`, with ISMRMRD's names for the counters.
        select: Likewise.
        virtual_coils: Whiten and compress the coils to so many while reading, for a file larger than memory.
        **options: `trajectory`, `trajectory_unit`, `shape`, `fov_mm`, `coil_maps`, `noise` and `slices`, as
            in `read_ismrmrd`.

    >>> read_twix("gre.dat").kspace.shape  # doctest: +SKIP
    torch.Size([1, 2, 25600])
    """
    groups = load_measurements(existing_file(path, "data.path"), measurement, virtual_coils)
    file = groups["main"]
    if file.is_pulseq and options.get("trajectory") is None:
        lines, samples = np.ptp(file.counters["kspace_encode_step_1"]) + 1, file.encoding.encoded_matrix[0]
        advice = "Its header does not describe the sequence: add sequence=pulseq sequence.path=FILE."
        if frames not in (None, 1) or not samples / 4 <= lines <= samples:
            raise InputError(f"{file.path} is a Pulseq scan. {advice}")
        logger.warning(
            "%s is a Pulseq scan, and is taken for Cartesian lines in order. %s", file.path, advice
        )
    return as_scan(
        groups, frames=frames, frame_counter=frame_counter, select=select, read_first=True, **options
    )


def load_measurements(path: Path, measurement: int = -1, virtual_coils: int | None = None) -> dict[str, Any]:
    """The chosen measurement as "main", and the noise scans of those before it."""
    groups = explained(_measurements, path, measurement)
    return groups if virtual_coils is None else _compressed(groups, virtual_coils)


def study_fields(path: Path) -> dict[str, str]:
    """The patient and the study, by DICOM keyword."""
    header = _headers(path)[-1]["hdr"]
    found = header["Meas"] | {name: value for name, value in header["Config"].items() if value != ""}
    names = {"PatientName": "tPatientName", "PatientBirthDate": "PatientBirthDay", "PatientID": "PatientID"}
    names |= {"StudyInstanceUID": "StudyInstanceUID", "FrameOfReferenceUID": "FrameOfReference"}
    # The parser turns an ID of digits into a number, and so drops its leading zeros.
    texts = header["Config_raw"] + header["Meas_raw"]
    quoted = {
        key: re.search(rf'<ParamString\."{name}">\s*{{\s*"([^"]+)"', texts) for key, name in names.items()
    }
    fields = {key: match[1] for key, match in quoted.items() if match}
    sex = {1: "F", 2: "M", 3: "O"}.get(found.get("PatientSex"), "")
    return fields | {"PatientSex": sex, "PatientPosition": str(found.get("tPatientPosition"))}


def _headers(path: Path) -> list[dict[str, Any]]:
    import twixtools

    if not path.suffix:
        raise InputError(f"The name of {path} must end in .dat. Rename it.")
    with path.open("rb") as stream:
        is_raid, count = twixtools.helpers.idea_version_check(stream)
        stream.seek(0 if not is_raid else 16)
        start = np.fromfile(stream, "<u8" if is_raid else "<u4", 1)[0]
    if not count or start > path.stat().st_size:
        raise ValueError("it does not start as Siemens raw data do")
    with contextlib.redirect_stdout(io.StringIO()):
        found = twixtools.read_twix(str(path), parse_data=False, verbose=False)
    if not all("MeasYaps" in each["hdr"] for each in found):
        raise ValueError("it has no protocol")
    return found


def _measurements(path: Path, measurement: int) -> dict[str, Measurement]:
    headers = _headers(path)
    if not -len(headers) <= measurement < len(headers):
        raise InputError(
            f"data.measurement is {measurement}, but {path} has {len(headers)}, numbered from 0."
        )
    *before, main = (_measurement(path, each) for each in headers[: measurement % len(headers) + 1])
    if not len(main):
        raise InputError(f"{path} holds no readouts. Was the scan stopped, or is data.measurement wrong?")
    noise = {f"noise {index}": each[each.flagged("NOISE_MEASUREMENT")] for index, each in enumerate(before)}
    return {"main": main, **noise}


def _readout_headers(stream: BinaryIO, start: int, end: int, is_raid: bool) -> Iterator[tuple[int, Any]]:
    """The offset and the header of each readout. twixtools' own loop takes a cut file for a short scan."""
    from twixtools.mdb import Mdb

    size, is_last = stream.seek(0, io.SEEK_END), False
    while start + 128 <= min(end, size):
        stream.seek(start)
        block = Mdb(stream, is_raid)
        if block.is_flag_set("ACQEND"):
            return
        if block.dma_len < 128 or start + int(block.dma_len) > size:
            raise ValueError(f"the readout at byte {start:,} is incomplete")
        if not block.is_flag_set("SYNCDATA"):
            yield start, block.mdh
            is_last = block.is_flag_set("LASTSCANINMEAS")
        start += int(block.dma_len)
    if not is_last and end >= size:
        raise ValueError("it ends before the measurement does")


def _measurement(path: Path, header: dict[str, Any]) -> Measurement:
    from scipy.spatial.transform import Rotation
    from twixtools.mdh_def import Scan_header, VB17_header

    entry = header.get("raidfile_hdr")
    is_raid = entry is not None
    start = 0 if entry is None else int(entry["off_"])
    end = path.stat().st_size if entry is None else start + int(entry["len_"])
    with path.open("rb") as stream:
        found = [
            (at, bytes(each))
            for at, each in _readout_headers(stream, start + len(header["hdr_str"]), end, is_raid)
        ]
    table = np.frombuffer(
        b"".join(raw for _, raw in found), np.dtype(Scan_header if is_raid else VB17_header)
    )
    zeros, protocol = np.zeros(len(table), np.int64), header["hdr"]
    fields: dict[str, np.ndarray] = {name: table[own].astype(np.int64) for name, own in _FIELDS.items()}
    fields |= {f"discard_{side.lower()}": table["CutOff"][side].astype(np.int64) for side in ("Pre", "Post")}
    fields |= {"offset": np.array([at for at, _ in found]), "number": np.arange(len(table))}
    fields |= {"encoding_space_ref": zeros, "trajectory_dimensions": zeros, "traj": np.zeros((len(table), 0))}
    fields["sample_time_us"] = (
        zeros + protocol["MeasYaps"].get("sRXSPEC", {}).get("alDwellTime", [0])[0] / 1e3
    )

    place = table["SliceData"]
    fields["position"] = np.stack([place["SlicePos"][axis] for axis in ("Sag", "Cor", "Tra")], 1).astype(
        float
    )
    quaternions, directions = place["Quaternion"].astype(float), np.zeros((len(table), 3, 3))
    if (valid := np.abs(np.linalg.norm(quaternions, axis=1) - 1) < 0.01).any():
        directions[valid] = Rotation.from_quat(np.roll(quaternions[valid], -1, axis=1)).as_matrix()

    counters = {name: table["Counter"][own].astype(np.int64) for name, own in _COUNTERS.items()}
    signature = re.search(r'"tSequenceVariant">\s*{\s*"([0-9a-f]{32,})"', protocol.get("Dicom_raw", ""))
    is_pulseq = "pulseq" in str(protocol["MeasYaps"].get("tSequenceFileName")).lower() or bool(signature)
    # The vendor's sequences encode against these directions, and Pulseq's x and y along them, as the air
    # bubbles in phantoms show.
    directions *= 1 if is_pulseq else [-1, -1, -1 if counters["kspace_encode_step_2"].any() else 1]
    fields |= dict(zip(("phase_dir", "read_dir", "slice_dir"), directions.transpose(2, 0, 1), strict=True))
    file = Measurement(path, [], fields, counters, is_raid, is_pulseq, signature[1] if signature else "")
    imaging = ~file.flagged("NOISE_MEASUREMENT PHASECORR_DATA RTFEEDBACK_DATA HPFEEDBACK_DATA")
    return replace(file, encodings=[_encoding(protocol, table[imaging], is_pulseq)] if imaging.any() else [])


def _encoding(protocol: dict[str, Any], table: np.ndarray, is_pulseq: bool) -> Encoding:
    yaps, derived = protocol["MeasYaps"], protocol.get("Meas", {})
    space, slab = yaps["sKSpace"], yaps["sSliceArray"]["asSlice"][0]
    fov = np.array([slab["dReadoutFOV"], slab["dPhaseFOV"], slab["dThickness"]])
    steps = [table["Counter"][name].astype(int) for name in ("Lin", "Par")]
    if is_pulseq:
        sizes = (int(table["SamplesInScan"][-1]), *(int(each.max()) + 1 for each in steps))
        return Encoding("cartesian", sizes, tuple(fov), sizes, tuple(fov), (0, 0), "", {})
    is_volume = space["ucDimension"] == _THREE_DIMENSIONS
    recon = np.array(
        [space["lBaseResolution"], space["lPhaseEncodingLines"], space["lPartitions"] ** is_volume]
    )
    extra = [space.get(f"d{axis}OversamplingForDialog", 0) for axis in ("Phase", "Slice")]
    factors = np.array([derived.get("flReadoutOSFactor") or 2, 1 + extra[0], 1 + extra[1] * is_volume])
    centres = tuple(int(table[name][-1]) for name in ("CenterLin", "CenterPar"))
    # The partitions in the protocol include their oversampling already.
    sizes = np.round(recon * [*factors[:2], 1]).astype(int)
    for axis, (step, centre) in enumerate(zip(steps, centres, strict=True), start=1):
        if np.ptp(step):
            sizes[axis] = max(sizes[axis], 2 * (centre - step.min()), 2 * (step.max() - centre) + 1)
    kind = _KINDS.get(space.get("ucTrajectory", 1), "non-Cartesian")
    if np.ravel(derived.get("alRegridMode") or 1)[0] > 1:
        kind = "ramp-sampled"
    if kind != "cartesian":
        recon[1] = recon[0]
    is_separate = yaps.get("sPat", {}).get("ucRefScanMode", 0) >= _SEPARATE_REFERENCE
    encoded, final = (tuple(sizes.tolist()), tuple(fov * factors)), (tuple(recon.tolist()), tuple(fov))
    return Encoding(kind, *encoded, *final, centres, "separate" if is_separate else "embedded", {})


def _compressed(groups: dict[str, Measurement], count: int) -> dict[str, Measurement]:
    """With the strongest virtual coils of some readouts from all over the scan."""
    main = groups["main"]
    coils = int(main.fields["active_channels"][-1])
    if coils <= count:
        return groups
    groups = {name: each[each.fields["active_channels"] == coils] for name, each in groups.items()}

    def some(files: Sequence[Measurement]) -> torch.Tensor:
        picks = [(each, range(0, len(each), 1 + len(each) // _SAMPLED_READOUTS)) for each in files]
        parts = [each.samples(index) for each, indices in picks for index in indices]
        return torch.from_numpy(np.hstack([np.zeros((coils, 0), np.complex64), *parts]))

    data = some([groups["main"][~groups["main"].flagged("NOISE_MEASUREMENT")]])[None]
    noise = some([each[each.flagged("NOISE_MEASUREMENT")] for each in groups.values()])
    # What each step does to the coil maps of an identity is its matrix.
    mixing: Any = torch.eye(coils, dtype=data.dtype)
    if noise.shape[1] > coils and noise.any():
        data, mixing = coil_tools.prewhiten(data, noise, coil_maps=mixing)
    mixing = coil_tools.compress(data, count, coil_maps=mixing)[1]
    return {
        name: replace(
            each, mixing=mixing.numpy(), fields=each.fields | {"active_channels": np.full(len(each), count)}
        )
        for name, each in groups.items()
    }

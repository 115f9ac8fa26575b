"""Raw data from ISMRMRD files."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from torch import Tensor

from mrftorch.errors import InputError
from mrftorch.io import scan_parts as parts
from mrftorch.io._guard import existing_file, guarded
from mrftorch.io.arrays import Shape, find_array, require_finite, to_tensor
from mrftorch.io.axes import split_components
from mrftorch.io.kspace import cartesian_scan
from mrftorch.io.mrd.counters import selected, slices_and_frames
from mrftorch.io.mrd.file import Acquisitions, load_acquisitions
from mrftorch.io.mrd.geometry import check_voxel_size, image_space, scanner_affine
from mrftorch.io.mrd.readouts import grid_readouts, is_stack, merged, trajectory_readouts
from mrftorch.io.sampling import Frame, stack_frames
from mrftorch.scan import Scan

_NOT_IMAGING = (
    "NOISE_MEASUREMENT NAVIGATION_DATA PHASECORR_DATA HPFEEDBACK_DATA DUMMYSCAN_DATA RTFEEDBACK_DATA "
    "SURFACECOILCORRECTIONSCAN_DATA PHASE_STABILIZATION_REFERENCE PHASE_STABILIZATION"
)

logger = logging.getLogger(__name__)


def read_ismrmrd(
    path: str | Path,
    *,
    frames: int | None = None,
    frame_counter: str | None = None,
    select: Mapping[str, int] | None = None,
    group: str | None = None,
    trajectory: str | Path | None = None,
    trajectory_unit: str | None = None,
    shape: Sequence[int] | None = None,
    fov_mm: Sequence[float] | None = None,
    coil_maps: str | Path | None = None,
    noise: str | Path | None = None,
    slices: Sequence[int] | None = None,
) -> Scan:
    """Read a Cartesian scan, with spatial axes (phase, read), or a non-Cartesian one, with (read, phase).

    Noise scans become `Scan.noise`. Discarded samples and Cartesian readout oversampling are removed,
    reversed lines turned round, and repeated readouts averaged. Slices come in their order in space.

    Args:
        frames: How many frames the scan must have.
        frame_counter: The counter that holds the frame, such as "repetition" or "user_0"; or "order" if the
            frames follow one another with equally many readouts; or "none". Found if there is no doubt.
        select: Read only acquisitions with these counter values, as in `{"contrast": 0}`.
        group: The HDF5 group, if several hold raw data.
        trajectory: "FILE" or "FILE:NAME" of (readouts, samples, components), in place of the stored one.
        noise: Another ISMRMRD file with the noise scan, or an array of samples.

    The other arguments are those of `read_kspace`; `shape` and `fov_mm` override the header.
    """
    path = existing_file(path, "data.path")
    everything = guarded(load_acquisitions, path, group)
    file = selected(_imaging(everything), select or {})
    coils, kind = _coil_count(file), file.encoding.kind
    external = None if trajectory is None else _external_trajectory(trajectory, file)
    slice_of, frame_of = slices_and_frames(file, frame_counter, frames)
    slice_count = int(slice_of.max()) + 1
    wanted = parts.chosen_slices(slices, slice_count, str(path))

    counted = kind == "cartesian" and np.ptp(file.counters["kspace_encode_step_1"]) > 0
    on_grid = external is None and (counted or not file.fields["trajectory_dimensions"].any())
    if on_grid and kind not in ("cartesian", "epi"):
        raise InputError(f"{path} is a {kind!r} scan without a trajectory. Set data.trajectory=FILE.")
    readouts = grid_readouts(file) if on_grid else trajectory_readouts(file, external)
    with np.errstate(all="ignore"):  # NaN is reported below
        kspace, positions = stack_frames(_binned(readouts, slice_of, frame_of, wanted), str(path))
    require_finite(kspace, f"The k-space (slices, frames, coils, samples) in {path}")
    require_finite(positions, f"The trajectory in {path}")

    dimensions = positions.shape[-1]
    stack = not on_grid and is_stack(file, external)
    matrix, fov = image_space(file, on_grid, stack, fov_mm)
    label = f"the matrix in {path}" if shape is None else "data.shape"
    if on_grid:
        matrix = parts.image_shape((matrix[1], matrix[0], matrix[2])[:dimensions], dimensions, label)
        scan, fov = cartesian_scan(kspace, positions, matrix, shape, str(path)), fov[[1, 0, 2]]
    else:
        matrix = parts.image_shape(shape or matrix[:dimensions], dimensions, label)
        converted = _converted(positions, stack, trajectory_unit, matrix, fov, path)
        scan = Scan(parts.kspace_tensor(kspace, str(path)), matrix, converted)
        if shape is None:
            check_voxel_size(file)

    if coil_maps is not None:
        scan = replace(
            scan, coil_maps=parts.read_coil_maps(coil_maps, None, matrix, coils, slice_count, wanted)
        )
    firsts = file[np.unique(slice_of, return_index=True)[1][wanted]]
    affine, oriented = scanner_affine(firsts, matrix, fov, on_grid)
    measured = _noise(everything, noise, coils, file.fields["sample_time_us"][0])
    return replace(scan, affine=affine, oriented=oriented, noise=measured)


def _binned(
    readouts: Iterable[Frame], slice_of: np.ndarray, frame_of: np.ndarray, wanted: list[int]
) -> list[list[Frame]]:
    """The frames of each `wanted` slice."""
    bins: dict[int, list[list[Frame]]] = {index: [[] for _ in range(frame_of.max() + 1)] for index in wanted}
    for readout, index, frame in zip(readouts, slice_of, frame_of, strict=True):
        if index in bins:
            bins[index][frame].append(readout)
    return [[merged(frame) for frame in frames] for frames in bins.values()]


def _converted(
    positions: np.ndarray, stack: bool, unit: str | None, shape: Shape, fov: np.ndarray, path: Path
) -> Tensor:
    """Cycles per voxel. The third component of a `stack` counts partitions, whatever the `unit`."""
    if not stack:
        return parts.in_cycles_per_voxel(positions, unit, shape, fov, str(path))
    converted = to_tensor(positions / shape)
    if converted[..., 2].abs().max() > 0.5:
        raise InputError(f"The partitions in {path} do not fit the matrix {shape}. Set data.shape.")
    converted[..., :2] = parts.in_cycles_per_voxel(positions[..., :2], unit, shape[:2], fov, str(path))
    return converted


def _imaging(file: Acquisitions) -> Acquisitions:
    """The acquisitions that make up the images."""
    path, other = file.path, file.flagged(_NOT_IMAGING)
    calibration = file.flagged("PARALLEL_CALIBRATION") & ~file.flagged("PARALLEL_CALIBRATION_AND_IMAGING")
    spaces = file.fields["encoding_space_ref"]
    if (other | calibration).all():
        raise InputError(f"{path} holds only noise or calibration scans. Name the file with the measurement.")
    space = np.bincount(spaces[~other & ~calibration]).argmax()
    if space >= len(file.encodings):
        raise InputError(f"{path} is damaged: its acquisitions use encoding {space}, which its header lacks.")
    encoding = file.encodings[space]
    if encoding.calibration not in ("embedded", "interleaved"):  # else they have the contrast of the image
        other |= calibration
    if (elsewhere := ~other & (spaces != space)).any():
        logger.warning("Left out %d acquisitions of other encodings in %s.", elsewhere.sum(), path)
    if file.flagged("PHASECORR_DATA").any():
        logger.warning("The phase-correction lines in %s are not applied, so images may show ghosts.", path)
    return file[~other & (spaces == space)]


def _coil_count(file: Acquisitions) -> int:
    fields, coils = file.fields, file.fields["active_channels"]
    empty = fields["number_of_samples"] <= fields["discard_pre"] + fields["discard_post"]
    for wrong, problem in (
        ((coils != coils[0]) | (coils == 0), "has no coils, or not as many as the first"),
        (empty, "has no samples that are not discarded"),
    ):
        if wrong.any():
            raise InputError(f"{file.describe(wrong.argmax())} {problem}. Convert it again.")
    return int(coils[0])


def _external_trajectory(source: str | Path, file: Acquisitions) -> np.ndarray:
    array = find_array(source, "data.trajectory", "the trajectory", usual=parts.TRAJECTORY_NAMES)
    points = split_components(array.load(), array.label)
    points = points.reshape(*([size for size in points.shape[:-1] if size > 1] or [1]), -1).astype(np.float32)
    lengths = (file.fields["number_of_samples"][0], file.samples(0).shape[1])
    if points.ndim == 3 and points.shape[1] not in lengths:
        points = points.swapaxes(0, 1)
    return points.reshape(-1, *points.shape[-2:])


def _noise(file: Acquisitions, source: str | Path | None, coils: int, dwell: float) -> Tensor | None:
    """The noise samples (coils, n), scaled to the bandwidth of readouts with this `dwell` time."""
    if source is not None:
        if Path(source).suffix.lower() not in (".h5", ".mrd", ".ismrmrd"):
            return parts.read_noise(source, None, coils)
        file = guarded(load_acquisitions, existing_file(source, "data.noise"), None)
    flagged = file.flagged("NOISE_MEASUREMENT")
    scans = file[flagged & (file.fields["active_channels"] == coils)]
    if not len(scans):
        if source is not None:
            raise InputError(f"data.noise: {file.path} has no noise scan with {coils} coils.")
        if flagged.any():
            logger.warning("The noise scans in %s are from other coils, and are not used.", file.path)
        return None
    with np.errstate(all="ignore"):
        factors = np.sqrt(scans.fields["sample_time_us"] / dwell)
        factors[~((factors > 0) & (factors < np.inf))] = 1
        noise = np.hstack([scans.samples(index) * factor for index, factor in enumerate(factors)])
    require_finite(noise, f"The noise scan in {file.path}")
    return to_tensor(noise) if noise.any() else None

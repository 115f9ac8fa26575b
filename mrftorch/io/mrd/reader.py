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
from mrftorch.io.arrays import listing, require_finite, split_source, to_tensor
from mrftorch.io.kspace import cartesian_scan
from mrftorch.io.mrd.counters import selected, slices_and_frames
from mrftorch.io.mrd.file import Acquisitions, is_ismrmrd, load_groups
from mrftorch.io.mrd.geometry import check_voxel_size, image_space, scanner_affine
from mrftorch.io.mrd.readouts import grid_matrix, grid_readouts, is_cartesian, merged, readout_points, stacked
from mrftorch.io.sampling import Frame, stack_frames
from mrftorch.io.trajectories import in_cycles_per_voxel, read_points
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
    reversed lines turned round, ramp samples regridded, and repeated readouts averaged. A stored trajectory
    prevails over the header's label. Slices come in their order in space.

    Args:
        path: An ISMRMRD file in HDF5.
        frames: How many frames the scan must have.
        frame_counter: The counter that holds the frame, such as "repetition" or "user_0"; or "order" if the
            frames follow one another with equally many readouts; or "none". Found if there is no doubt.
        select: Read only acquisitions with these counter values, as in `{"contrast": 0}`.
        group: The HDF5 group, if several hold raw data.
        trajectory: In place of the stored one: another ISMRMRD file, or "FILE" or "FILE:NAME" of an array
            (readouts, samples, components), with a row for each readout or each `kspace_encode_step_1`.
        noise: An ISMRMRD "FILE" or "FILE:GROUP" with the noise scan, or an array of samples.

    The other arguments are those of `read_kspace`; `shape` and `fov_mm` override the header.

    >>> import ismrmrd, tempfile
    >>> space = "<matrixSize><x>8</x><y>8</y></matrixSize><fieldOfView_mm><x>80</x><y>80</y></fieldOfView_mm>"
    >>> spaces = f"<encodedSpace>{space}</encodedSpace><reconSpace>{space}</reconSpace>"
    >>> spoke = ismrmrd.Acquisition.from_array(np.ones((4, 9), "c8"), np.linspace([-0.5, 0], [0.5, 0], 9))
    >>> spoke.read_dir[0] = spoke.phase_dir[1] = spoke.slice_dir[2] = 1
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = ismrmrd.Dataset(f"{folder}/scan.h5")
    ...     file.write_xml_header(f"<ismrmrdHeader><encoding>{spaces}</encoding></ismrmrdHeader>")
    ...     file.append_acquisition(spoke)
    ...     file.close()
    ...     read_ismrmrd(f"{folder}/scan.h5").kspace.shape
    torch.Size([1, 4, 9])
    """
    return as_scan(
        guarded(load_groups, existing_file(path, "data.path"), group),
        frames=frames,
        frame_counter=frame_counter,
        select=select,
        trajectory=trajectory,
        trajectory_unit=trajectory_unit,
        shape=shape,
        fov_mm=fov_mm,
        coil_maps=coil_maps,
        noise=noise,
        slices=slices,
    )


def as_scan(
    groups: dict[str, Acquisitions],
    *,
    frames: int | None,
    frame_counter: str | None,
    select: Mapping[str, int] | None,
    trajectory: str | Path | None = None,
    trajectory_unit: str | None = None,
    shape: Sequence[int] | None = None,
    fov_mm: Sequence[float] | None = None,
    coil_maps: str | Path | None = None,
    noise: str | Path | None = None,
    slices: Sequence[int] | None = None,
    read_first: bool = False,
) -> Scan:
    """The scan that headers and counters describe. With `read_first`, a grid too is (read, phase)."""
    file = selected(_imaging(groups, "data.group=NAME"), select or {})
    path, coils, kind = file.path, _coil_count(file), file.encoding.kind
    external = None if trajectory is None else _external_trajectory(trajectory, file)
    slice_of, frame_of = slices_and_frames(file, frame_counter, frames)
    slice_count = int(slice_of.max()) + 1
    wanted = parts.chosen_slices(slices, slice_count, str(path))
    if frame_counter == "kspace_encode_step_2":
        file.counters[frame_counter][:] = 0

    on_grid, stack = external is None and is_cartesian(file), False
    if on_grid and kind not in ("cartesian", "epi"):
        raise InputError(f"{path} is a {kind!r} scan without a trajectory. Set data.trajectory=FILE.")
    if on_grid:
        readouts: Iterable[Frame] = grid_readouts(file)
    else:
        points = readout_points(file, external)
        stack = points[0].shape[1] == 2 and np.ptp(file.counters["kspace_encode_step_2"]) > 0
        readouts = zip(
            map(file.samples, range(len(file))), stacked(file, points) if stack else points, strict=True
        )
    with np.errstate(all="ignore"):  # NaN is reported below
        kspace, positions = stack_frames(_binned(readouts, slice_of, frame_of, wanted), str(path))
    require_finite(kspace, f"The k-space (slices, frames, coils, samples) in {path}")
    require_finite(positions, f"The trajectory in {path}")

    dimensions = positions.shape[-1]
    matrix, fov = image_space(file, on_grid, dimensions == 3, stack, fov_mm)
    label = f"the matrix in {path}" if shape is None else "data.shape"
    if on_grid:
        order = [0, 1, 2] if read_first else [1, 0, 2]
        positions = positions[..., [1, 0, 2][:dimensions]] if read_first else positions
        matrix = parts.image_shape([matrix[axis] for axis in order[:dimensions]], dimensions, label)
        scan, fov = cartesian_scan(kspace, positions, matrix, shape, str(path)), fov[order]
    else:
        matrix = parts.image_shape(shape or matrix[:dimensions], dimensions, label)
        if matrix[2:] == (1,) and not stack:
            raise InputError(
                f"The trajectory in {path} has kz, but the matrix is 2-D. Set data.shape=[X,Y,Z]."
            )
        converted = in_cycles_per_voxel(positions, trajectory_unit, matrix, fov, str(path), stack)
        scan = Scan(parts.kspace_tensor(kspace, str(path)), matrix, converted)
        if shape is None:
            check_voxel_size(file)

    if coil_maps is not None:
        scan = replace(
            scan, coil_maps=parts.read_coil_maps(coil_maps, None, matrix, coils, slice_count, wanted)
        )
    firsts = file[np.unique(slice_of, return_index=True)[1][wanted]]
    affine, oriented = scanner_affine(firsts, matrix, fov, on_grid and not read_first)
    measured = measured_noise(groups, noise, coils, file)
    dwell = None if read_first else _dwell(file, scan)
    return replace(scan, affine=affine, oriented=oriented, noise=measured, dwell=dwell)


def _dwell(file: Acquisitions, scan: Scan) -> float | None:
    """Seconds between the samples of `scan`, if each readout has an echo of its own and kept its order."""
    stated = file.fields["sample_time_us"]
    if not 0 < stated.min() == stated.max() < np.inf or file.flagged("REVERSE").any():
        return None
    if scan.rows is not None:
        return 1e-6 * float(stated[0]) * file.encoding.encoded_matrix[0] / grid_matrix(file)[0]
    return None if is_cartesian(file) and file.encoding.kind == "cartesian" else 1e-6 * float(stated[0])


def _binned(
    readouts: Iterable[Frame], slice_of: np.ndarray, frame_of: np.ndarray, wanted: list[int]
) -> list[list[Frame]]:
    """The frames of each `wanted` slice."""
    bins: dict[int, list[list[Frame]]] = {index: [[] for _ in range(frame_of.max() + 1)] for index in wanted}
    for readout, index, frame in zip(readouts, slice_of, frame_of, strict=True):
        if index in bins:
            bins[index][frame].append(readout)
    return [[merged(frame) for frame in frames] for frames in bins.values()]


def _imaging(groups: dict[str, Acquisitions], setting: str) -> Acquisitions:
    """The acquisitions that make up the images, from the one group that has any."""
    found = [name for name, file in groups.items() if not file.flagged(_NOT_IMAGING).all()] or list(groups)[
        :1
    ]
    file = groups[found[0]]
    if len(found) > 1:
        raise InputError(f"{file.path} has raw data in the groups {listing(found)}. Choose with {setting}.")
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


def _other_groups(source: str | Path, setting: str, main: Path) -> dict[str, Acquisitions] | None:
    """The raw data at "FILE", "FILE:GROUP" or a "GROUP" of `main`; None if `source` is no ISMRMRD file."""
    name, group = split_source(source)
    path = Path(name).expanduser() if name else main
    if not path.is_file() or not guarded(is_ismrmrd, existing_file(path, setting)):
        return None
    return guarded(load_groups, path, group)


def _external_trajectory(source: str | Path, file: Acquisitions) -> list[np.ndarray]:
    """The positions (samples, components) of each readout that `source` lists."""
    if groups := _other_groups(source, "data.trajectory", file.path):
        other = _imaging(groups, "data.trajectory=FILE:GROUP")
        return [other.points(index) for index in range(len(other))]
    points = read_points(source, None).values.astype(np.float32)
    lengths = (file.fields["number_of_samples"][0], file.samples(0).shape[1])
    if points.ndim > 2 and points.shape[-2] not in lengths:  # samples first, as MATLAB has them
        points = np.moveaxis(points.T, 0, -1)
    if points.ndim == 2:  # a flat list
        length = next((length for length in lengths if len(points) % length == 0), len(points))
        points = points.reshape(-1, length, points.shape[-1])
    return list(points.reshape(-1, *np.atleast_2d(points).shape[-2:]))


def measured_noise(
    groups: dict[str, Acquisitions], source: str | Path | None, coils: int, file: Acquisitions
) -> Tensor | None:
    """The noise samples (coils, n), scaled to the bandwidth of the readouts in `file`."""
    if source is not None and not (groups := _other_groups(source, "data.noise", file.path) or {}):
        return parts.read_noise(source, None, coils)
    flagged = [group[group.flagged("NOISE_MEASUREMENT")] for group in groups.values()]
    usable = [each[each.fields["active_channels"] == coils] for each in flagged]
    scans, path = max(usable, key=len), flagged[0].path
    if not len(scans):
        if source is not None:
            raise InputError(f"data.noise: {path} has no acquisition flagged as noise with {coils} coils.")
        if any(flagged):
            logger.warning("The noise scans in %s are from other coils, and are not used.", path)
        return None
    with np.errstate(all="ignore"):
        factors = np.sqrt(scans.fields["sample_time_us"] / file.fields["sample_time_us"][0])
        factors[~((factors > 0) & (factors < np.inf))] = 1
        noise = np.hstack([scans.samples(index) * factor for index, factor in enumerate(factors)])
    require_finite(noise, f"The noise scan in {path}")
    return to_tensor(noise) if noise.any() else None

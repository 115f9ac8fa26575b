"""K-space saved as plain arrays: .npz, .mat, .h5 and BART's .cfl."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from mrftorch.errors import InputError
from mrftorch.io import axes as layout
from mrftorch.io import scan_parts as parts
from mrftorch.io import trajectories
from mrftorch.io.arrays import ArrayFile, Shape, StoredArray, as_numbers, find_array, long_axes, to_tensor
from mrftorch.io.axes import GRID, READOUT, Axes, arrange
from mrftorch.io.sampling import require_centred, sampled_points, stack_frames, whole_rows
from mrftorch.scan import Scan

_KSPACE_NAMES = ("kspace", "k_space", "ksp", "kdata", "raw", "rawdata", "raw_data", "data")
_SHAPE_NAMES = ("shape", "matrix", "matrix_size")
_ORDER_NAMES = ("arm_order", "arm_index", "interleaf_order", "interleaf_index")

Source = str | Path | None

logger = logging.getLogger(__name__)


def read_kspace(
    path: str | Path,
    *,
    frames: int | None = None,
    variable: str | None = None,
    axes: Sequence[str] | None = None,
    trajectory: str | Path | None = None,
    trajectory_axes: Sequence[str] | None = None,
    trajectory_unit: str | None = None,
    shape: Sequence[int] | None = None,
    fov_mm: Sequence[float] | None = None,
    coil_maps: str | Path | None = None,
    noise: str | Path | None = None,
    slices: Sequence[int] | None = None,
    arm_order: Sequence[int] | str | Path | None = None,
) -> Scan:
    """Read k-space with a trajectory, or zero-filled, centred Cartesian k-space without one.

    A file with `kspace` (frames, coils, samples), `trajectory` (frames, samples, ndim) and `shape` needs no
    setting. In other layouts the axes are found by their lengths where that is unambiguous.

    Args:
        path: A .npz, .npy, .mat, .h5 or .cfl file.
        frames: How many frames the scan must have.
        variable: The name of the k-space array.
        axes: Its axes in order, from slices, frames, coils, partitions, readouts, samples; or x, y, z.
            With a 2-D trajectory and a 3-D `shape`, partitions are evenly spaced in kz.
        trajectory: "NAME" in the same file, "FILE" or "FILE:NAME", as are `coil_maps` and `noise`. It may be
            complex, a flat list, or `kx` and `ky` apart. A column of density weights is left out.
        trajectory_axes: Its axes in order, from frames, partitions, readouts, samples, components, and
            interleaves, which the readouts take in turn.
        trajectory_unit: cycles_per_voxel (the default), radians_per_voxel, cycles_per_fov (the default for
            .cfl) or cycles_per_m.
        shape: The image matrix.
        fov_mm: The field of view; for a 2-D scan a third number is the distance between slices.
        coil_maps: Sensitivities, with the coil axis before or after the image's.
        noise: Samples of noise from each coil.
        slices: Which slices to read. They come in rising order.
        arm_order: The interleaf that each readout takes: a list, which repeats, or an array's name or file.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     spoke = np.linspace(-0.5, 0.5, 16)
    ...     np.savez(f"{folder}/scan.npz", kspace=np.ones((16, 4, 50), complex), kx=spoke, ky=-spoke)
    ...     scan = read_kspace(f"{folder}/scan.npz", frames=50, shape=[8, 8])
    >>> scan.kspace.shape, scan.trajectory.shape
    (torch.Size([50, 4, 16]), torch.Size([50, 16, 2]))
    """
    file = ArrayFile(path, "data.path")
    trajectory = trajectory or _usual(file, "data.trajectory", trajectories.TRAJECTORY_NAMES)
    if not set(axes or ()) & set(GRID):
        trajectory = trajectory or _usual(file, "data.trajectory", trajectories.COMPONENT_NAMES[0])
    points = None if trajectory is None else trajectories.read_points(trajectory, file, trajectory_axes)
    array, coil_maps, noise = find_kspace(file, variable, coil_maps, noise, trajectory)
    stored, label = array.shape, array.label
    named = None if axes is None else layout.named_axes(axes, stored, layout.KSPACE_AXES, "data.axes", label)
    if named is None and file.format == "cfl" and (stored[0] == 1) == (points is not None):
        named = layout.bart_axes(stored, frames, ("one", "samples", "readouts") if points else GRID)
    if points is None and not set(named or ()) & set(GRID):
        raise InputError(
            f"{file.path} holds {file.contents()}, but no trajectory. Set data.trajectory=NAME or FILE; for "
            "zero-filled Cartesian k-space, name the axes, as in data.axes=[x,y,coils,frames]."
        )
    if set(named or ()) & set(GRID) and (points is not None or set(named or ()) & set(READOUT)):
        raise InputError("data.axes: x, y and z are for Cartesian k-space, without a trajectory or samples.")

    if points is not None:
        order = _arm_order(file, arm_order)
        shape = _stated_matrix(file) if shape is None else shape
        named, positions, stack = _positions(points, array, named, frames, shape, order)
    assert named is not None
    if frames not in (None, named.get("frames", 1)):
        raise layout.frame_mismatch(
            frames, f"{label} has {named.get('frames', 1)} ({layout.describe(named)})"
        )
    values = array.load()
    if not np.iscomplexobj(values):
        raise InputError(
            f"{label} is real, but k-space is complex. Join its real and imaginary parts, or set "
            "data.variable. For images, use data=series."
        )
    chosen = parts.chosen_slices(slices, named.get("slices", 1), label)
    values = arrange(values, named, ("slices", "frames", "coils", *(READOUT if points else GRID)))
    values = values if slices is None else values[chosen]

    if points is None:
        grid = values.shape[3:] if values.shape[-1] > 1 else values.shape[3:5]
        kspace, indices = stack_frames(sampled_points(values.reshape(*values.shape[:3], *grid), label), label)
        scan = cartesian_scan(kspace, indices, grid, shape, label)
    else:
        unit = trajectory_unit or ("cycles_per_fov" if points.from_bart else None)
        matrix = _matrix(shape, positions, unit, label)
        fov = None if fov_mm is None else parts.field_of_view(fov_mm, len(matrix))
        converted = trajectories.in_cycles_per_voxel(positions, unit, matrix, fov, points.label, stack)
        scan = Scan(parts.kspace_tensor(values.reshape(*values.shape[:3], -1), label), matrix, converted)

    coils, count, affine = named.get("coils", 1), named.get("slices", 1), None
    if fov_mm is not None:
        steps = np.diag(parts.field_of_view(fov_mm, len(scan.shape)) / [*scan.shape, 1][:3])
        affine = parts.affine_of_slices(parts.centred_affine(steps, np.zeros(3), scan.shape), chosen)[0]
    if coil_maps is not None:
        scan = replace(
            scan, coil_maps=parts.read_coil_maps(coil_maps, file, scan.shape, coils, count, chosen)
        )
    measured = None if noise is None else parts.read_noise(noise, file, coils)
    return replace(scan, noise=measured, affine=affine, oriented=False)


def find_kspace(
    file: ArrayFile, variable: str | None, coil_maps: Source, noise: Source, trajectory: Source = None
) -> tuple[StoredArray, Source, Source]:
    """The k-space in a file, and where the coil maps and the noise are, if anywhere."""
    coil_maps = coil_maps or _usual(file, "data.coil_maps", parts.COIL_MAP_NAMES)
    noise = noise or _usual(file, "data.noise", parts.NOISE_NAMES)
    taken = [name for part in (trajectory, coil_maps, noise) for name in file.named(str(part))]
    taken += file.called(*_ORDER_NAMES, *sum(trajectories.COMPONENT_NAMES, ()))
    array = file.choose(
        variable, "the k-space", "data.variable=NAME", usual=_KSPACE_NAMES, fits=_is_large, taken=taken
    )
    return array, coil_maps, noise


def cartesian_scan(
    kspace: np.ndarray, indices: np.ndarray, shape: Shape, asked: Sequence[int] | None, label: str
) -> Scan:
    """A scan on grid `indices`: by rows where the fast EPI operator fits, else by its trajectory."""
    if asked is not None and tuple(asked) != shape:
        raise InputError(f"data.shape is {list(asked)}, but {label} is a grid of {shape}. Leave it out.")
    require_centred(kspace, indices, shape, label)
    samples, rows = parts.kspace_tensor(kspace, label), whole_rows(indices, shape)
    if rows is not None:
        return Scan(samples, shape, rows=torch.from_numpy(rows))
    return Scan(samples, shape, to_tensor((indices - np.array(shape) // 2) / shape))


def _is_large(shape: Shape) -> bool:
    return math.prod(shape) > 3


def _usual(file: ArrayFile, setting: str, usual: Sequence[str]) -> str | None:
    """The array that has one of the `usual` names for what `setting` names, if there is one."""
    # A scalar called noise is a level, not a scan.
    found = [name for name in file.called(*usual) if len(long_axes(file.shapes[name])) > 0]
    if len(found) > 1:
        raise InputError(f"{file.path} holds {' and '.join(found[:2])}. Choose with {setting}=NAME.")
    return found[0] if found else None


def _arm_order(file: ArrayFile, source: Sequence[int] | str | Path | None) -> np.ndarray | None:
    source = _usual(file, "data.arm_order", _ORDER_NAMES) if source is None else source
    if isinstance(source, str | Path):
        return find_array(source, "data.arm_order", "the order", file, usual=_ORDER_NAMES).load_real().ravel()
    return None if source is None else as_numbers(source, "data.arm_order")


def _positions(
    stored: trajectories.Points,
    data: StoredArray,
    named: Axes | None,
    frames: int | None,
    shape: Sequence[float] | None,
    order: np.ndarray | None,
) -> tuple[Axes, np.ndarray, bool]:
    """The axes of k-space, each sample's position (frames, samples, ndim), and whether it is a stack."""
    depth = shape[2] if shape is not None and len(shape) > 2 else 1
    dimensions = trajectories.count_dimensions(stored.values, depth > 1)
    stored = replace(stored, values=stored.values[..., :dimensions])
    points, kspace = trajectories.match_axes(stored, data, named, frames)
    if stored.axes is None and order is None and "interleaves" in (points.axes or ()):
        logger.warning(
            "%s does not list an arm for each readout, so its arms are taken in turn. Confirm that with "
            "data.trajectory_axes=[%s,components], or set data.arm_order.",
            points.label,
            ",".join(points.axes or ()),
        )
    stack = named is not None and named.get("partitions", 1) > 1 and dimensions == 2
    if stack and depth != kspace["partitions"]:
        raise InputError(
            f"{data.label} has {kspace['partitions']} partitions, but its trajectory has no kz. If they are "
            f"evenly spaced in kz, set data.shape=[X,Y,{kspace['partitions']}]; if not, call that axis "
            "slices or readouts in data.axes."
        )
    return kspace, trajectories.positions_of_samples(points, kspace, order, stack), stack


def _stated_matrix(file: ArrayFile) -> list[int] | None:
    found = [name for name in file.called(*_SHAPE_NAMES) if not _is_large(file.shapes[name])]
    return file[found[0]].load_real().ravel().tolist() if len(found) == 1 else None


def _matrix(shape: Sequence[int] | None, positions: np.ndarray, unit: str | None, label: str) -> Shape:
    dimensions = positions.shape[-1]
    if shape is not None:
        return parts.image_shape(shape, dimensions, f"The matrix of {label}")
    # In this unit the field of view is fixed, and the smallest matrix that holds the samples loses nothing.
    extent = np.abs(positions).max(axis=(0, 1)).astype(np.float64)
    if unit == "cycles_per_fov" and extent.max() > math.pi + 1e-3:
        return parts.image_shape((2 * np.ceil(extent - 1e-3)).tolist(), dimensions, "the trajectory's extent")
    example = str([128] * dimensions).replace(" ", "")
    raise InputError(f"{label} does not give the image matrix. Set it, as in data.shape={example}.")

"""K-space saved as plain arrays: .npz, .mat, .h5 and BART's .cfl."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from mrftorch._runtime.memory import require_memory
from mrftorch.errors import InputError
from mrftorch.io import axes as layout
from mrftorch.io import scan_parts as parts
from mrftorch.io.arrays import ArrayFile, Shape, StoredArray, find_array, long_axes, to_tensor
from mrftorch.io.axes import GRID, READOUT, Axes, arrange
from mrftorch.io.sampling import sampled_points, stack_frames, whole_rows
from mrftorch.scan import Scan

_KSPACE_NAMES = ("kspace", "k_space", "ksp", "kdata", "raw", "rawdata", "raw_data", "data")
_SHAPE_NAMES = ("shape", "matrix", "matrix_size")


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
) -> Scan:
    """Read k-space with a trajectory, or zero-filled Cartesian k-space without one.

    A file with `kspace` (frames, coils, samples), `trajectory` (frames, samples, ndim) and `shape` needs no
    setting. In other layouts the axes are found by their lengths where that is unambiguous.

    Args:
        frames: How many frames the scan must have.
        variable: The name of the k-space array.
        axes: Its axes in order, from slices, frames, coils, partitions, readouts, samples; or x, y, z.
        trajectory: "NAME" in the same file, "FILE" or "FILE:NAME", as are `coil_maps` and `noise`.
        trajectory_axes: Its axes in order, from frames, partitions, readouts, samples, components, and
            interleaves, which the readouts take in turn.
        trajectory_unit: cycles_per_voxel (the default), radians_per_voxel, cycles_per_fov (the default for
            .cfl) or cycles_per_m.
        shape: The image matrix.
        fov_mm: The field of view; for a 2-D scan a third number is the distance between slices.
        slices: Which slices to read.
    """
    file = ArrayFile(path, "data.path")
    trajectory = trajectory or _usual(file, "data.trajectory", parts.TRAJECTORY_NAMES)
    coil_maps = coil_maps or _usual(file, "data.coil_maps", parts.COIL_MAP_NAMES)
    noise = noise or _usual(file, "data.noise", parts.NOISE_NAMES)
    points = None
    if trajectory is not None:
        points = find_array(
            trajectory, "data.trajectory", "the trajectory", file, usual=parts.TRAJECTORY_NAMES
        )
    taken = [name for part in (trajectory, coil_maps, noise) for name in file.named(str(part))]
    array = file.choose(
        variable, "the k-space", "data.variable=NAME", usual=_KSPACE_NAMES, fits=_is_large, taken=taken
    )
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
        named, positions = _read_positions(points, trajectory_axes, named, array, frames)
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
        unit = trajectory_unit or ("cycles_per_fov" if points.file.format == "cfl" else None)
        matrix = _matrix(file, shape, positions, unit)
        fov = None if fov_mm is None else parts.field_of_view(fov_mm, len(matrix))
        converted = parts.in_cycles_per_voxel(positions, unit, matrix, fov, points.label)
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


def cartesian_scan(
    kspace: np.ndarray, indices: np.ndarray, shape: Shape, asked: Sequence[int] | None, label: str
) -> Scan:
    """A scan on grid `indices`: by rows where the fast EPI operator fits, else by its trajectory."""
    if asked is not None and tuple(asked) != shape:
        raise InputError(f"data.shape is {list(asked)}, but {label} is a grid of {shape}. Leave it out.")
    rows = whole_rows(indices, shape)
    if rows is not None:
        return Scan(parts.kspace_tensor(kspace, label), shape, rows=torch.from_numpy(rows))
    return Scan(
        parts.kspace_tensor(kspace, label), shape, to_tensor((indices - np.array(shape) // 2) / shape)
    )


def _is_large(shape: Shape) -> bool:
    return math.prod(shape) > 3


def _usual(file: ArrayFile, setting: str, usual: Sequence[str]) -> str | None:
    """The array that has one of the `usual` names for what `setting` names, if there is one."""
    # A scalar called noise is a level, not a scan.
    found = [name for name in file.called(*usual) if len(long_axes(file.shapes[name])) > 0]
    if len(found) > 1:
        raise InputError(f"{file.path} holds {' and '.join(found[:2])}. Choose with {setting}=NAME.")
    return found[0] if found else None


def _read_positions(
    array: StoredArray,
    names: Sequence[str] | None,
    kspace: Axes | None,
    data: StoredArray,
    frames: int | None,
) -> tuple[Axes, np.ndarray]:
    """The axes of k-space, and the position (frames, samples, ndim) of each of its samples."""
    values, label = array.load(), array.label
    if names is not None:
        axes = layout.named_axes(names, values.shape, layout.TRAJECTORY_AXES, "data.trajectory_axes", label)
        if "components" not in axes and np.iscomplexobj(values):
            values, axes = np.stack([values.real, values.imag], axis=-1), axes | {"components": 2}
        points = tuple(size for axis, size in axes.items() if axis not in ("components", "interleaves"))
        kspace = kspace or layout.kspace_axes(data.shape, points, frames, data.label)
    else:
        bart = array.file.format == "cfl" and values.shape[0] == 3
        values = np.moveaxis(values.real, 0, -1) if bart else layout.split_components(values, label)
        kspace = kspace or layout.kspace_axes(data.shape, values.shape[:-1], frames, data.label)
        axes = layout.point_axes(values.shape[:-1], kspace, label) | {"components": values.shape[-1]}
    wanted = [kspace.get(axis, 1) for axis in ("frames", *READOUT)]
    positions = arrange(values.real, axes, ("interleaves", "frames", *READOUT, "components"))
    interleaves, *found, components = positions.shape
    if interleaves > 1 and found[:3] == [1, 1, 1]:
        turn = np.arange(math.prod(wanted[:3])) % interleaves
        positions, found = (
            positions[turn].reshape(1, *wanted[:3], found[3], components),
            wanted[:3] + found[3:],
        )
    if (
        len(positions) > 1
        or found[1:] != wanted[1:]
        or found[0] not in (1, wanted[0])
        or components not in (2, 3)
    ):
        raise InputError(
            f"The trajectory in {label} has {layout.describe(axes)}, but {data.label} has "
            f"{layout.describe(kspace)}. Check data.trajectory, data.axes and data.trajectory_axes."
        )
    if components == 3 and not positions[..., 2].any():
        positions, components = positions[..., :2], 2
    require_memory(24 * math.prod(wanted) * components, f"The trajectory in {label}", "Save fewer frames.")
    positions = positions.reshape(found[0], -1, components)
    return kspace, np.broadcast_to(positions, (wanted[0], *positions.shape[1:]))


def _matrix(file: ArrayFile, shape: Sequence[int] | None, positions: np.ndarray, unit: str | None) -> Shape:
    dimensions = positions.shape[-1]
    if shape is not None:
        return parts.image_shape(shape, dimensions, "data.shape")
    found = [name for name in file.called(*_SHAPE_NAMES) if not _is_large(file.shapes[name])]
    if len(found) == 1:
        return parts.image_shape(
            file[found[0]].load_real().ravel().tolist(), dimensions, file.label(found[0])
        )
    # In this unit the field of view is fixed, and the smallest matrix that holds the samples loses nothing.
    extent = np.abs(positions).max(axis=(0, 1)).astype(np.float64)
    if unit == "cycles_per_fov" and extent.max() > math.pi + 1e-3:
        return parts.image_shape((2 * np.ceil(extent - 1e-3)).tolist(), dimensions, "the trajectory's extent")
    example = str([128] * dimensions).replace(" ", "")
    raise InputError(f"{file.path} does not give the image matrix. Set it, as in data.shape={example}.")

"""A trajectory as labs store it, brought to one position for each sample, in cycles per voxel."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from torch import Tensor

from mrftorch._runtime.memory import require_memory
from mrftorch.errors import InputError
from mrftorch.io import axes as layout
from mrftorch.io.arrays import ArrayFile, Shape, StoredArray, long_axes, open_source, to_tensor
from mrftorch.io.axes import READOUT, Axes

TRAJECTORY_NAMES = ("trajectory", "traj", "ktraj", "k_traj", "coord", "coords")
COMPONENT_NAMES = (("kx", "k_x", "traj_x"), ("ky", "k_y", "traj_y"), ("kz", "k_z", "traj_z"))

_UNITS = ("cycles_per_voxel", "radians_per_voxel", "cycles_per_fov", "cycles_per_m")
_EDGE = 0.5 + 1e-4  # allows for rounding in whatever computed the trajectory

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Points:
    """A stored trajectory: real `values`, with the components last, and the other `axes` if known."""

    values: np.ndarray
    axes: Axes | None
    label: str
    from_bart: bool


def read_points(source: str | Path, main: ArrayFile | None, names: Sequence[str] | None = None) -> Points:
    """The trajectory at `source`: one array, a complex one, or kx, ky and kz apart. `names` are its axes."""
    file, name = open_source(source, "data.trajectory", main)
    apart = [found[0] for usual in COMPONENT_NAMES if len(found := file.called(*usual)) == 1]
    meant = file.named(name) == apart[:1] if name else not file.called(*TRAJECTORY_NAMES)
    if meant and len(apart) > 1:
        label, shapes = f"{file.path}:{','.join(apart)}", [file.shapes[each] for each in apart]
        if len({long_axes(shape) for shape in shapes} - {()}) > 1:
            raise InputError(f"The parts of the trajectory in {label} differ in shape: {shapes}.")
        values = np.stack(np.broadcast_arrays(*(file[each].load_real().squeeze() for each in apart)), -1)
    else:
        array = file.choose(name, "the trajectory", "data.trajectory=FILE:NAME", usual=TRAJECTORY_NAMES)
        values, label, apart = array.load(), array.label, []
    from_bart = file.format == "cfl"
    if not apart and values.imag.any() and not (from_bart and len(values) == 3):
        values, apart = np.stack([values.real, values.imag], -1), ["real", "imaginary"]
    if names is not None:
        names = [*(each for each in names if each != "components"), "components"] if apart else names
        axes = layout.named_axes(names, values.shape, layout.TRAJECTORY_AXES, "data.trajectory_axes", label)
        others = {axis: size for axis, size in axes.items() if axis != "components"}
        return Points(layout.arrange(values.real, axes, [*others, "components"]), others, label, from_bart)
    values = values.real.reshape(long_axes(values.shape) or 1)
    ends = (-1,) if apart else (0, -1) if from_bart and len(values) == 3 else (-1, 0)
    places = [axis for counts in ((2, 3), (4,)) for axis in ends if values.shape[axis] in counts]
    if not places:
        raise InputError(
            f"The trajectory in {label} has shape {values.shape}, but needs 2 or 3 components on its first "
            "or last axis, or complex values. Check data.trajectory, or set data.trajectory_axes."
        )
    return Points(np.moveaxis(values, places[0], -1), None, label, from_bart)


def count_dimensions(points: np.ndarray, deep: bool) -> int:
    """How many components of `points` (..., components) are positions; `deep` says that a volume is meant.

    By a common convention a further one holds density weights, which unlike kz are never negative.
    """
    if points.shape[-1] < 3:
        return points.shape[-1]
    third, rounding = points[..., 2], 1e-5 * np.abs(points[..., :2]).max()
    return 3 if third.min() < -rounding or (deep and third.max() > rounding) else 2


def match_axes(
    points: Points, data: StoredArray, kspace: Axes | None, frames: int | None
) -> tuple[Points, Axes]:
    """`points` with their axes named, and the axes of the k-space `data`. Lengths tell what is not given."""
    if points.axes is not None:
        shared = tuple(size for axis, size in points.axes.items() if axis != "interleaves")
        return points, kspace or layout.kspace_axes(data.shape, shared, frames, data.label)
    sizes, lengths = points.values.shape[:-1], data.shape
    if kspace is not None:
        frames, lengths = kspace.get("frames", 1), tuple(kspace.get(axis, 1) for axis in ("frames", *READOUT))
    count = frames or (data.shape[-3] if len(data.shape) > 2 else 1)
    strange = [size for size in sizes if size not in lengths]
    if strange and kspace and sizes[-1] % lengths[-1] == 0 and math.prod(sizes) == math.prod(lengths):
        sizes = long_axes(lengths)  # a flat list, in the order of acquisition
    elif (
        len(sizes) == 1
        and strange
        and sizes[0] % (rows := max(sizes[0] // lengths[-1], 1) if kspace else count) == 0
    ):
        sizes = long_axes((rows, sizes[0] // rows))
    points = replace(points, values=points.values.reshape(*sizes, -1))
    strange = [size for size in sizes if size not in lengths]
    if len(sizes) == 2 and len(strange) == 1 and count not in sizes:
        axes = {"interleaves" if size in strange else "samples": size for size in sizes}
        return match_axes(replace(points, axes=axes), data, kspace, count)
    kspace = kspace or layout.kspace_axes(data.shape, sizes, frames, data.label)
    return replace(points, axes=layout.point_axes(sizes, kspace, points.label)), kspace


def positions_of_samples(points: Points, kspace: Axes, order: np.ndarray | None, stack: bool) -> np.ndarray:
    """(frames, samples, components). The readouts take any interleaves in `order`, or else in turn.

    In a `stack` the partitions share their readouts, and a third component counts them from the centre.
    """
    assert points.axes is not None
    axes = points.axes | {"components": points.values.shape[-1]}
    wanted = [kspace.get(axis, 1) for axis in ("frames", *READOUT)]
    require_memory(72 * math.prod(wanted), f"The trajectory in {points.label}", "Save fewer frames.")
    arms = layout.arrange(points.values, axes, ("interleaves", "frames", *READOUT, "components"))
    if order is not None and len(arms) == 1:
        arms = arms.reshape(-1, 1, 1, 1, *arms.shape[-2:])
    if len(arms) > 1 and arms.shape[1:4] == (1, 1, 1):
        turns = (wanted[0], 1 if stack else wanted[1], wanted[2])
        arms = arms[np.resize(_from_zero(order, len(arms)), turns), 0, 0, 0][None]
    found = list(arms.shape[1:5])
    shareable = (True, stack, False, False)
    fits = all(
        size == goal or (size == 1 and may) for size, goal, may in zip(found, wanted, shareable, strict=True)
    )
    if len(arms) > 1 or not fits or axes["components"] < 2:
        raise InputError(
            f"The trajectory in {points.label} has {layout.describe(axes)}, but the k-space has "
            f"{layout.describe(kspace)}. Check data.trajectory, data.axes and data.trajectory_axes."
        )
    positions = np.broadcast_to(arms[0], (*wanted, axes["components"]))
    if stack:
        heights = (np.arange(wanted[1]) - wanted[1] // 2).reshape(-1, 1, 1, 1)
        positions = np.concatenate([positions, np.broadcast_to(heights, (*wanted, 1))], -1)
    positions = positions.reshape(wanted[0], -1, positions.shape[-1])
    if 1 < len(np.unique(positions[0], axis=0)) <= positions.shape[1] // 2:
        logger.warning(
            "Within a frame the trajectory in %s repeats itself, and the repeats are averaged. If they are "
            "kz, call their axis partitions in data.axes.",
            points.label,
        )
    return positions


def _from_zero(order: np.ndarray | None, count: int) -> np.ndarray:
    if order is None:
        return np.arange(count)
    order = order - (order.min() == 1 and order.max() == count)  # as MATLAB counts
    if (order % 1).any() or order.min() < 0 or order.max() >= count:
        raise InputError(
            f"data.arm_order runs from {order.min():g} to {order.max():g}, but must hold the numbers of the "
            f"{count} arms, 0 to {count - 1}."
        )
    return order.astype(np.int64)


def in_cycles_per_voxel(
    trajectory: np.ndarray,
    unit: str | None,
    shape: Shape,
    fov_mm: np.ndarray | None,
    label: str,
    stack: bool = False,
) -> Tensor:
    """`trajectory` (..., ndim), converted from `unit`. One out of range is refused, never rescaled.

    The third component of a `stack` counts partitions, whatever the `unit`.
    """
    if stack:
        converted = to_tensor(trajectory / shape)
        if converted[..., 2].abs().max() > 0.5 or shape[2] == 1:
            raise InputError(
                f"The partitions in {label} do not fit the matrix {shape}. Set data.shape; or, if they are "
                "frames, data.frame_counter=kspace_encode_step_2."
            )
        converted[..., :2] = in_cycles_per_voxel(trajectory[..., :2], unit, shape[:2], fov_mm, label)
        return converted
    sizes = np.array(shape)
    factors = dict(zip(_UNITS, (1.0, 1 / (2 * math.pi), 1 / sizes), strict=False))
    if fov_mm is not None:
        factors["cycles_per_m"] = 1e-3 * fov_mm[: len(shape)] / sizes
    unit = unit or _UNITS[0]
    if unit not in _UNITS:
        raise InputError(f"data.trajectory_unit is {unit!r}, but must be one of {', '.join(_UNITS)}.")
    if unit not in factors:
        raise InputError("A trajectory in cycles_per_m needs the field of view. Set data.fov_mm.")
    extent = np.abs(trajectory).reshape(-1, len(shape)).max(axis=0).astype(np.float64)
    reach = {name: (extent * factor).max() for name, factor in factors.items()}
    likely = [name for name in reach if 0.4 < reach[name] <= _EDGE]
    # Too small a trajectory is legal, so it is refused only if another unit would fill k-space.
    if reach[unit] > _EDGE or (reach[unit] < 0.1 and likely):
        remedy = (
            f"If it is in {likely[0]}, set data.trajectory_unit={likely[0]}."
            if likely
            else f"Set data.trajectory_unit to one of {', '.join(_UNITS)}, or correct data.shape."
        )
        raise InputError(
            f"The trajectory in {label} runs from {trajectory.min():.5g} to {trajectory.max():.5g}. Read as "
            f"{unit} for the matrix {shape}, it reaches {reach[unit]:.3g} cycles per voxel, where k-space "
            f"ends at 0.5. {remedy}"
        )
    return to_tensor(trajectory * factors[unit])

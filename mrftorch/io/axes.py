"""Which axis of stored k-space or of a trajectory is which: by a setting, or by unambiguous lengths."""

import logging
from collections.abc import Sequence

import numpy as np

from mrftorch.errors import InputError
from mrftorch.io.arrays import Shape, long_axes

Axes = dict[str, int]  # lengths by name, in the stored order

GRID = ("x", "y", "z")
READOUT = ("partitions", "readouts", "samples")
KSPACE_AXES = ("slices", "frames", "coils", *READOUT, *GRID)
TRAJECTORY_AXES = ("frames", "interleaves", *READOUT, "components")

_BART_SLICES = 13

logger = logging.getLogger(__name__)


def named_axes(names: Sequence[str], shape: Shape, allowed: Sequence[str], setting: str, label: str) -> Axes:
    """The axes as a user named them; those of length 1 may be left out."""
    sizes = shape if len(names) == len(shape) else long_axes(shape)
    if len(names) != len(sizes) or len(set(names)) != len(names) or not set(names) <= set(allowed):
        raise InputError(
            f"{setting} is {list(names)}, but {label} has shape {shape}. Name each axis once, in order, "
            f"from: {', '.join(allowed)}."
        )
    return dict(zip(names, sizes, strict=True))


def arrange(values: np.ndarray, axes: Axes, order: Sequence[str]) -> np.ndarray:
    """`values` with exactly the axes in `order`; those it lacks have length 1."""
    names = [name for name in axes if axes[name] > 1]
    values = values.reshape([axes[name] for name in names])
    values = values.transpose([names.index(name) for name in order if name in names])
    return values.reshape([axes.get(name, 1) for name in order])


def bart_axes(shape: Shape, frames: int | None, first_three: Sequence[str]) -> Axes | None:
    """The axes by BART's numbering, with frames on whichever later one is in use; None if that fails."""
    names = [
        *first_three,
        "coils",
        *("slices" if i == _BART_SLICES else "frames" for i in range(4, len(shape))),
    ]
    used = [(name, size) for name, size in zip(names, shape, strict=False) if size > 1]
    axes = dict(used)
    if "frames" not in axes and frames != 1 and axes.get("readouts") == frames:
        axes = {"frames" if name == "readouts" else name: size for name, size in used}
    return axes if len(axes) == len(used) else None


def kspace_axes(shape: Shape, trajectory: Shape, frames: int | None, label: str) -> Axes:
    """The axes of k-space of `shape`, given the shape of its trajectory without the components."""
    native = len(shape) in (3, 4) and trajectory == (shape[-3], shape[-1])
    if native and frames in (None, shape[-3]):
        return dict(zip(("slices", "frames", "coils", "samples")[-len(shape) :], shape, strict=True))
    if frames is not None and frames not in (1, *shape):
        raise frame_mismatch(frames, f"no axis of {label} {shape} has that length")
    sizes = long_axes(shape)
    readout = list(READOUT)
    names = [
        "frames" if size == frames else readout.pop() if size in trajectory and readout else "coils"
        for size in sizes
    ]
    if native and names == ["samples", "coils", "readouts"] and sizes[0] < sizes[2]:
        names.reverse()  # Our own layout, with its frames pooled.
    distinct = len(set(names)) == len(set(sizes)) == len(sizes)
    if frames is None or not distinct or not set(long_axes(trajectory)) <= set(sizes):
        raise InputError(
            f"Cannot match the axes of {label} {shape} to a trajectory of {trajectory} points. Name them in "
            "order, as in data.axes=[samples,readouts,coils,frames,slices]."
        )
    axes = dict(zip(names, sizes, strict=True))
    if "readouts" in axes and "coils" not in axes and frames not in (1, *trajectory):
        logger.warning(
            "%s is read as %s of one coil; name its axes in data.axes. A match of lengths is chance if there "
            "are as many coils as arms, or as a compressed dictionary without its basis has coefficients.",
            label,
            describe(axes),
        )
    return axes


def point_axes(points: Shape, kspace: Axes, label: str) -> Axes:
    """The axes of a trajectory without its components, by the k-space axes of the same lengths."""
    sizes = long_axes(points)
    shared = [(name, size) for name, size in kspace.items() if name in ("frames", *READOUT) and size > 1]
    if sizes == tuple(size for _, size in shared):
        return dict(shared)
    matches = [[name for name, length in shared if length == size] for size in sizes]
    if any(len(names) != 1 for names in matches) or len(set(sizes)) < len(sizes):
        raise InputError(
            f"Cannot match the trajectory in {label}, of {points} points, to k-space with "
            f"{describe(kspace)}. Name its axes in order, as in "
            "data.trajectory_axes=[samples,interleaves,components]."
        )
    return {names[0]: size for names, size in zip(matches, sizes, strict=True)}


def frame_mismatch(frames: int, found: str) -> InputError:
    if frames == 1:
        return InputError(
            f"sequence.frames is 1, but {found}. To pool them into one image, set data.frame_counter=order "
            "for ISMRMRD, or call that axis readouts in data.axes."
        )
    return InputError(
        f"The schedule or dictionary has {frames} frames, but {found}. Give the ones that belong to this "
        "scan, and a compressed dictionary with its basis; sequence.frames uses only the start of a "
        "schedule, and sequence.frames=1 makes a single image."
    )


def describe(axes: Axes) -> str:
    return " × ".join(f"{size} {name}" for name, size in axes.items()) or "1 sample"

"""Image series and single maps, from any format that holds arrays."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from torch import Tensor

from mrftorch.errors import InputError
from mrftorch.io.arrays import ArrayFile, Shape, long_axes, open_source, to_tensor
from mrftorch.scan import Series


def read_series(
    path: str | Path, *, frames: int | None = None, variable: str | None = None, frame_axis: int | None = None
) -> Series:
    """Read an image series from a .mat, .npz, .npy, .h5, .cfl or NIfTI file.

    The frame axis is `frame_axis`, or the fourth axis of a NIfTI image, or the one of length `frames`.
    """
    file = ArrayFile(path, "data.path")

    def fits(shape: Shape) -> bool:
        return len(long_axes(shape)) >= 3

    def fits_frames(shape: Shape) -> bool:
        return fits(shape) and frames in shape

    shapes = file.shapes.values()
    test = next(
        (test for test in (fits_frames, fits) if any(map(test, shapes))), lambda shape: len(shape) > 1
    )
    name = file.choose(variable, "the image series", "data.variable=NAME", fits=test)
    shape, label = file.shapes[name], file.label(name)
    if frame_axis is None and file.format == "nifti" and len(shape) == 4 and shape[3] > 1:
        frame_axis = 3
    axis = _frame_axis(shape, frames, frame_axis, label)
    spatial = shape[:axis] + shape[axis + 1 :]
    if file.format != "nifti":
        spatial = long_axes(spatial)
    while spatial and spatial[-1] == 1:  # only at the end, so that the affine still fits
        spatial = spatial[:-1]
    if not 1 <= len(spatial) <= 3:
        raise InputError(
            f"{label} has shape {shape}, but a series has frames and one to three spatial axes. "
            "If one axis holds coils or echoes, combine them first."
        )
    images = np.moveaxis(file.load(name), axis, 0).reshape(shape[axis], *spatial)
    if not images.any():
        raise InputError(f"{label} is zero everywhere. Check the export, or set data.variable.")
    return Series(to_tensor(images), file.affine() if axis >= len(spatial) else None)


def read_map(source: str | Path, *, shape: Sequence[int] | None = None, setting: str = "source") -> Tensor:
    """Read a real image (labels, a mask, a B1 map) from "FILE" or "FILE:NAME".

    `shape` is the shape it must have, slices last. `setting` is what messages call `source`.
    """
    file, name = open_source(source, setting, None)

    def fits(found: Shape) -> bool:
        return len(long_axes(found)) >= 2 if shape is None else long_axes(found) == long_axes(shape)

    if name is None and len(file.shapes) == 1:
        [name] = file.shapes
    key = setting.rpartition(".")[2]
    what = "the map" if shape is None else f"a map of shape {tuple(shape)}"
    usual = (key, key.removesuffix("_map"), key.replace("_", ""))
    name = file.choose(name, what, f"{setting}={file.path}:NAME", usual=usual, fits=fits)
    found = file.shapes[name]
    if not fits(found):
        needed = "an image" if shape is None else f"the shape of the scan, {tuple(shape)}, with slices last"
        raise InputError(f"{setting}: {file.label(name)} has shape {found}, but must be {needed}.")
    values = file.load(name)
    if np.iscomplexobj(values) and values.imag.any():
        raise InputError(f"{setting}: {file.label(name)} is complex. Save its magnitude.")
    return to_tensor(values.real.reshape(long_axes(found) if shape is None else tuple(shape)))


def _frame_axis(shape: Shape, frames: int | None, given: int | None, label: str) -> int:
    if given is not None:
        if not -len(shape) <= given < len(shape):
            raise InputError(f"data.frame_axis is {given}, but {label} has shape {shape}. Axes count from 0.")
        if frames not in (None, shape[given]):
            raise InputError(
                f"{label} has {shape[given]} frames (axis {given} of {shape}), but the schedule or "
                f"dictionary has {frames}. Check data.frame_axis and sequence.frames."
            )
        return given % len(shape)
    if frames is not None and frames not in shape:
        raise InputError(
            f"The schedule or dictionary has {frames} frames, but no axis of {label} {shape} has that "
            "length. Give the ones that belong to this scan, or shorten the schedule with sequence.frames."
        )
    if frames is None or shape.count(frames) > 1:
        raise InputError(
            f"Cannot tell which axis of {label} {shape} holds the frames. Set data.frame_axis, from 0."
        )
    return shape.index(frames)

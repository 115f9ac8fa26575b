"""Image series, from any format that holds arrays."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from mrftorch.errors import InputError
from mrftorch.io.arrays import ArrayFile, Shape, long_axes, require_finite, to_tensor
from mrftorch.io.axes import frame_mismatch
from mrftorch.io.scan_parts import UNEVEN_SLICES, affine_of_slices, chosen_slices
from mrftorch.scan import Series

logger = logging.getLogger(__name__)


def read_series(
    path: str | Path,
    *,
    frames: int | None = None,
    variable: str | None = None,
    frame_axis: int | None = None,
    slices: Sequence[int] | None = None,
) -> Series:
    """Read an image series from a .mat, .npz, .npy, .h5, .cfl or NIfTI file.

    Voxels that hold NaN are left out: they become 0, with a warning.

    Args:
        path: The file.
        frames: How many frames it must have.
        variable: The name of the array.
        frame_axis: By default the fourth axis of a NIfTI image, or the one of length `frames`.
        slices: Which slices to keep, along the third spatial axis.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.save(f"{folder}/images.npy", np.ones((8, 8, 50)))
    ...     read_series(f"{folder}/images.npy", frames=50).images.shape
    torch.Size([50, 8, 8])
    """
    file = ArrayFile(path, "data.path")

    shapes = [shape for shape in file.shapes.values() if len(long_axes(shape)) >= 3]
    likely = [shape for shape in shapes if frames in shape] or shapes
    array = file.choose(
        variable,
        "the image series",
        "data.variable=NAME",
        fits=lambda s: s in likely if likely else len(s) > 1,
    )
    shape, label = array.shape, array.label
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
    images = np.moveaxis(array.load(holes=True), axis, 0).reshape(shape[axis], *spatial)
    if (holes := np.isnan(images).any(axis=0)).all():
        require_finite(images, f"{label}, with frames first,")
    if holes.any():
        logger.warning("Left out the %d of %d voxels of %s that hold NaN.", holes.sum(), holes.size, label)
        images = np.where(holes, 0, images)
    if not images.any():
        raise InputError(f"{label} is zero everywhere. Check the export, or set data.variable.")
    affine, oriented = file.geometry() if axis >= len(spatial) else (None, False)
    if slices is not None:
        images = images.reshape(*images.shape[:3], -1)
        chosen_slices(slices, images.shape[-1], label)
        images = images[..., list(slices) if len(slices) > 1 else slices[0]]
        if affine is not None:
            affine, even = affine_of_slices(affine, slices)
            if oriented and not even:
                oriented = False
                logger.warning(UNEVEN_SLICES, label)
    return Series(to_tensor(images), affine, oriented=oriented)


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
        raise frame_mismatch(frames, f"no axis of {label} {shape} has that length")
    if frames is None or shape.count(frames) > 1:
        raise InputError(
            f"Cannot tell which axis of {label} {shape} holds the frames. Set data.frame_axis, from 0."
        )
    return shape.index(frames)

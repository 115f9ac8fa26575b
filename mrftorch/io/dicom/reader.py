"""Sorts DICOM images into frames and slices."""

import logging
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from mrftorch.errors import InputError
from mrftorch.io._guard import require_room
from mrftorch.io.arrays import Entries, Shape, listing, require_finite, to_tensor
from mrftorch.io.dicom.planes import Plane, discreetly, find_planes, stored_values
from mrftorch.io.scan_parts import UNEVEN_SLICES, chosen_slices
from mrftorch.scan import Series

LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])
# The first of these that tells the frames apart sorts them. Flips, TR and TE rise and fall in a fingerprint.
_ORDERS = (
    "TemporalPositionIdentifier",
    "InversionTime",
    "TriggerTime",
    "SeriesNumber AcquisitionNumber InstanceNumber DimensionIndexValues FrameNumber",
    "AcquisitionTime",
    "EchoTime",
)
# A full turn in radians, degrees, milliradians and Siemens' two scales.
_TURNS = {"rad": 2 * math.pi, "deg": 360, "mrad": 2e3 * math.pi, "12 bits": 4096, "13 bits": 8192}

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Stack:
    """For each part of a complex image, its planes by slice and frame."""

    parts: dict[str, list[list[Plane]]]
    shape: Shape  # frames, rows, columns, slices
    affine: np.ndarray
    is_even: bool
    order: str


def read_dicom(
    path: str | Path,
    *,
    frames: int | None = None,
    frame_tag: str | None = None,
    slices: Sequence[int] | None = None,
) -> Series:
    """Read a folder of DICOM images, or one file, as a series `(frames, rows, columns[, slices])`.

    Values are rescaled. Magnitude and phase images, or real and imaginary ones, are joined.

    Args:
        path: Classic or enhanced files, in any folders below this one and under any names.
        frames: How many frames there must be.
        frame_tag: The DICOM keyword by which frames are sorted. By default it is the first that tells them
            apart, of the temporal position, the inversion time, the trigger time and the images' numbers.
        slices: Which slices to read, in their order in space.

    >>> read_dicom("inversion_recovery").images.shape  # doctest: +SKIP
    torch.Size([10, 256, 256])
    """
    path = Path(os.path.expanduser(path))  # noqa: PTH111  (Path.expanduser raises on an unknown user)
    if not path.exists():
        raise InputError(f"data.path: there is no folder {path.absolute()}.")
    stack = discreetly(_stack, path, frame_tag, slices)
    if frames not in (None, stack.shape[0]):
        raise InputError(
            f"The schedule or dictionary has {frames} frames, but {path} has {stack.shape[0]}, of "
            f"{stack.shape[-1]} slices. Give the ones that belong to this scan, or set sequence.frames."
        )
    if not stack.is_even:
        logger.warning(UNEVEN_SLICES, path)
    logger.info("%s has %d frames%s.", path, stack.shape[0], stack.order and f", sorted by {stack.order}")
    images = discreetly(_images, path, stack)
    if not images.any():
        raise InputError(f"The images in {path} are zero everywhere. Check the export.")
    return Series(to_tensor(images).squeeze(-1), torch.from_numpy(stack.affine), oriented=stack.is_even)


def arrays(path: Path) -> Entries:
    """As an array file: (rows, columns, slices, frames), without the last axes if their length is 1."""
    stack = discreetly(_stack, path, None, None)
    frames, *plane, slices = stack.shape
    shape = (*plane, slices, frames)[: 4 if frames > 1 else 3 if slices > 1 else 2]
    yield "image", shape, 8, lambda: np.moveaxis(discreetly(_images, path, stack), 0, -1).reshape(shape)


def load_geometry(path: Path) -> tuple[np.ndarray, bool]:
    stack = discreetly(_stack, path, None, None)
    return stack.affine, stack.is_even


def _stack(path: Path, frame_tag: str | None, slices: Sequence[int] | None) -> _Stack:
    planes = find_planes(path)
    first = planes[0]
    grids = [(each.numbers("Rows", 1), each.numbers("Columns", 1), _steps(each).ravel()) for each in planes]
    for plane, grid in zip(planes, grids, strict=True):
        if not np.allclose(np.concatenate(grid), np.concatenate(grids[0]), rtol=0, atol=1e-3):
            raise InputError(
                f"{first.path} and {plane.path} differ in orientation, matrix or pixel size, so {path} is "
                "not one stack of slices. Name a folder with one."
            )
    steps = _steps(first)
    normal = np.cross(steps[1], steps[0])
    normal /= np.linalg.norm(normal)
    positions = np.array([plane.numbers("ImagePositionPatient", 3) for plane in planes])
    ranked = np.argsort(positions @ normal, kind="stable")
    groups = np.split(ranked, 1 + np.flatnonzero(np.diff(positions[ranked] @ normal) > 0.02))
    groups = [groups[index] for index in chosen_slices(slices, len(groups), str(path))]
    if any(np.ptp(positions[group], axis=0).max() > 0.1 for group in groups):
        raise InputError(f"Images of one slice in {path} are shifted against each other. Register them.")

    names = sorted({plane.part for plane in planes})
    names = ["imaginary", "real"] if {"imaginary", "real"} <= set(names) else names
    if len(names) > 1 and names not in (["imaginary", "real"], ["magnitude", "phase"]):
        raise InputError(
            f"{path} mixes {' and '.join(names)} images. Name a folder with those to be matched."
        )
    parts = {
        name: [[planes[i] for i in group if planes[i].part == name] for group in groups] for name in names
    }
    runs = [run for part in parts.values() for run in part]
    if len(counts := {len(run) for run in runs}) > 1:
        raise InputError(
            f"The slices in {path} have from {min(counts)} to {max(counts)} frames. Is a file missing, or "
            "one of another series among them?"
        )
    order = _sort(runs, frame_tag, path)

    corners = positions[[group[0] for group in groups]]
    gaps = np.diff(corners, axis=0)
    affine = np.eye(4)
    across = gaps.mean(axis=0) if len(gaps) else normal * float(first.tag("SliceThickness") or 1)
    affine[:3] = np.stack([*steps, across, corners[0]], axis=1)
    shape = (len(runs[0]), int(first.tag("Rows")), int(first.tag("Columns")), len(groups))
    return _Stack(parts, shape, LPS_TO_RAS @ affine, np.allclose(gaps, across, rtol=0, atol=0.02), order)


def _steps(plane: Plane) -> np.ndarray:
    """(2, 3): to the next row, and to the next column."""
    steps = plane.numbers("ImageOrientationPatient", 6).reshape(2, 3)[::-1]
    steps = steps * plane.numbers("PixelSpacing", 2)[:, None]
    if np.linalg.matrix_rank(steps) < 2:
        raise InputError(f"{plane.path} has no valid geometry. Export the scanner's original images.")
    return steps


def _sort(runs: list[list[Plane]], frame_tag: str | None, path: Path) -> str:
    """Put the frames of each slice in order, and say by what."""
    if len(runs[0]) == 1:
        return ""

    def key(plane: Plane, tags: list[str]) -> tuple[float, ...]:
        return tuple(value for tag in tags for value in np.array(plane.tag(tag) or 0, float).ravel())

    for order in _ORDERS if frame_tag is None else [frame_tag]:
        tags = [tag for tag in order.split() if len({key(plane, [tag]) for plane in runs[0]}) > 1]
        if all(len({key(plane, tags) for plane in run}) == len(run) for run in runs):
            for run in runs:
                run.sort(key=lambda plane: key(plane, tags))
            return listing(tags)
    raise InputError(
        f"Cannot put the {len(runs[0])} frames of a slice in {path} in order: {frame_tag or 'no usual tag'} "
        f"{'does not tell' if frame_tag else 'tells'} them apart. Remove any copies of files, or set "
        "data.frame_tag to a DICOM keyword, such as EchoTime."
    )


def _images(path: Path, stack: _Stack) -> np.ndarray:
    require_room(path, stack.shape, 4 * len(stack.parts) ** 2)
    parts = {name: np.empty(stack.shape, np.float32) for name in stack.parts}
    files: dict[Path, list[tuple[Plane, np.ndarray]]] = {}
    for name, runs in stack.parts.items():
        for index, run in enumerate(runs):
            for frame, plane in enumerate(run):
                files.setdefault(plane.path, []).append((plane, parts[name][frame, ..., index]))
    for file, targets in files.items():
        stored = discreetly(stored_values, file)
        for plane, target in targets:
            target[:] = plane.rescaled(stored[plane.index])
    for values in parts.values():
        require_finite(values, str(path))
    if len(parts) == 1:
        return values
    if "real" in parts:
        return parts["real"] + 1j * parts["imaginary"]
    unit, span = str(stack.parts["phase"][0][0].tag("RescaleType")).lower(), np.ptp(parts["phase"])
    # The phase of noise takes every value, so the range of an image is a full turn.
    turns = [turn for name, turn in _TURNS.items() if unit.startswith(name)]
    turns += [turn for turn in _TURNS.values() if 0.97 * turn < span < 1.001 * turn]
    if not turns:
        raise InputError(
            f"The unit of the phase images in {path} is unknown: they span {span:g}. Join them with the "
            "magnitudes yourself, and use data=series."
        )
    return parts["magnitude"] * np.exp(2j * np.pi / turns[0] * parts["phase"])

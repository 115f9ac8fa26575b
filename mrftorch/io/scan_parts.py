"""The parts of a scan that the k-space readers all read in the same way."""

import logging
import math
from collections.abc import Sequence
from numbers import Integral
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from mrftorch._runtime.memory import require_memory
from mrftorch.errors import InputError
from mrftorch.io.arrays import ArrayFile, Shape, find_array, long_axes, to_tensor

COIL_MAP_NAMES = ("coil_maps", "coilmaps", "csm", "sens", "smap", "smaps", "sensitivities")
NOISE_NAMES = ("noise",)
UNEVEN_SLICES = (
    "The slices read from %s are no even stack, so the maps claim no position, and a mask or B1 map is taken "
    "voxel by voxel. To place each slice, reconstruct it alone with data.slices."
)

logger = logging.getLogger(__name__)


def kspace_tensor(kspace: np.ndarray, label: str) -> Tensor:
    """(slices, frames, coils, samples) as a complex tensor, without the first axis for one slice."""
    if not kspace.any():
        raise InputError(f"The k-space in {label} is zero everywhere. Check the export.")
    return to_tensor(kspace.astype(np.complex64, copy=False)).squeeze(0)


def image_shape(shape: Sequence[float], dimensions: int, label: str) -> Shape:
    """`shape` as checked integers; one number means a square or a cube."""
    sizes = list(shape) * dimensions if len(shape) == 1 else list(shape)
    if len(sizes) == 3 and dimensions == 2 and sizes[2] == 1:
        sizes.pop()
    if len(sizes) != dimensions or not all(size >= 1 and size % 1 == 0 for size in sizes):
        cause = " has a third component, kz, so it" if dimensions == 3 else ""
        raise InputError(
            f"{label} is {sizes[:8]}, but this scan{cause} needs {dimensions} positive whole numbers, "
            f"as in data.shape={str([128] * dimensions).replace(' ', '')}."
        )
    whole = tuple(int(size) for size in sizes)
    require_memory(8 * math.prod(whole), f"One image of shape {whole} ({label})", "Set a smaller data.shape.")
    return whole


def field_of_view(fov_mm: Sequence[float], dimensions: int) -> np.ndarray:
    """Three lengths in mm. For a 2-D scan the third is the distance between slices, 1 mm if not given."""
    if not dimensions <= len(fov_mm) <= 3 or not all(0 < length < 1e5 for length in fov_mm):
        raise InputError(f"data.fov_mm is {list(fov_mm)}, but needs a positive length for each spatial axis.")
    return np.array([*fov_mm, 1.0][:3], dtype=np.float64)


def centred_affine(steps: np.ndarray, centre: np.ndarray, shape: Shape) -> Tensor:
    """The affine with `steps` (3, 3) as its columns that puts voxel `n // 2` at `centre`."""
    affine = np.eye(4)
    affine[:3, :3] = steps
    affine[:3, 3] = centre - steps[:, : len(shape)] @ [size // 2 for size in shape]
    return torch.from_numpy(affine)


def affine_of_slices(affine: Tensor, slices: Sequence[int]) -> tuple[Tensor, bool]:
    """The affine of some `slices` of a stack, and whether they are evenly spaced, as it supposes."""
    steps, pick = np.diff(slices).tolist() or [1], torch.eye(4, dtype=affine.dtype)
    pick[2, 2], pick[2, 3] = steps[0], slices[0]
    return affine @ pick, len(set(steps)) == 1


def chosen_slices(slices: Sequence[int] | None, count: int, label: str) -> list[int]:
    if slices is None:
        return list(range(count))
    valid = all(isinstance(index, Integral) and 0 <= index < count for index in slices)
    if not slices or not valid or len(set(slices)) < len(slices):
        raise InputError(
            f"data.slices is {list(slices)}, but the slices of {label} are numbered 0 to {count - 1}."
        )
    return sorted(slices)


def read_coil_maps(
    source: str | Path, main: ArrayFile | None, shape: Shape, coils: int, slices: int, chosen: list[int]
) -> Tensor:
    """The maps of the `chosen` out of `slices` slices, with the coil axis before or after the image's."""
    sizes = {"s": (slices,), "c": (coils,), "x": shape, "m": (2,)}
    # The order of preference settles a tie between the numbers of coils and slices. ESPIRiT adds "m" sets.
    orders = ("scx", "xsc", "xcs", "cxs", "sxc", "xcms")
    layouts = {order: sum((sizes[axis] for axis in order), ()) for order in orders}

    def fitting(found: Shape) -> list[str]:
        return [order for order, layout in layouts.items() if long_axes(layout) == long_axes(found)]

    what = f"coil maps of shape {(coils, *shape)}"
    array = find_array(source, "data.coil_maps", what, main, usual=COIL_MAP_NAMES, fits=fitting)
    found = fitting(array.shape)
    if not found:
        raise InputError(
            f"The coil maps in {array.label} have shape {array.shape}, but the scan has {slices} "
            f"slices, {coils} coils and the matrix {shape}. Check data.coil_maps and data.shape."
        )
    order = "xcs" if array.file.format == "cfl" and "xcs" in found else found[0]
    maps = array.load().reshape([math.prod(sizes[axis]) for axis in order])
    if "m" in order:
        if maps[:, :, 1].any():
            logger.warning("%s holds two sets of coil maps. Only the first set is used.", array.label)
        maps, order = maps[:, :, 0], "xcs"
    maps = maps.transpose([order.index(axis) for axis in "scx"])[chosen].reshape(-1, coils, *shape)
    if not maps.any():
        raise InputError(f"The coil maps in {array.label} are zero everywhere. Check data.coil_maps.")
    return to_tensor(maps.astype(np.complex64)).squeeze(0)


def read_noise(source: str | Path, main: ArrayFile | None, coils: int) -> Tensor:
    """Noise samples as (coils, samples)."""
    array = find_array(source, "data.noise", "the noise scan", main, usual=NOISE_NAMES)
    shape = array.shape
    if (coils > 1 and shape.count(coils) != 1) or math.prod(shape) < 2 * coils**2:
        raise InputError(
            f"The noise in {array.label} has shape {shape}, but must be many samples from each of "
            f"{coils} coils, not a covariance or a level. Check data.noise."
        )
    noise = np.moveaxis(array.load(), shape.index(coils), 0) if coils > 1 else array.load()
    return to_tensor(noise.reshape(coils, -1).astype(np.complex64))

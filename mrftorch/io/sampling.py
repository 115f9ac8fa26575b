"""Brings frames that were sampled unequally, or on a grid, into the regular layout of the operators."""

import logging
from collections.abc import Sequence

import numpy as np

from mrftorch._runtime.memory import require_memory
from mrftorch.errors import InputError
from mrftorch.io.arrays import Shape

Frame = tuple[np.ndarray, np.ndarray]  # samples (coils, n) and their positions (n, ndim)

logger = logging.getLogger(__name__)


def stack_frames(slices: Sequence[Sequence[Frame]], label: str) -> tuple[np.ndarray, np.ndarray]:
    """K-space (slices, frames, coils, samples) and the slices' shared positions (frames, samples, ndim).

    A frame with fewer samples than the longest repeats its own. That adds no false data, as zeros would.
    """
    first = slices[0]
    for frames in slices[1:]:
        for (_, positions), (_, expected) in zip(frames, first, strict=True):
            if positions.shape != expected.shape or not np.allclose(positions, expected, atol=1e-6):
                raise _unlike_slices(label)
    longest = max(len(positions) for _, positions in first)
    shape = (len(slices), len(first), len(first[0][0]), longest)
    size = 8 * np.prod(shape, dtype=float) + 32 * len(first) * longest
    require_memory(size, f"K-space of shape {shape} from {label}", "Read fewer slices with data.slices.")
    kspace = np.empty(shape, np.complex64)
    for index, frames in enumerate(slices):
        for frame, (samples, _) in enumerate(frames):
            short = samples.shape[1] < longest
            kspace[index, frame] = samples[:, np.arange(longest) % samples.shape[1]] if short else samples
    return kspace, np.stack([positions[np.arange(longest) % len(positions)] for _, positions in first])


def sampled_points(grid: np.ndarray, label: str) -> list[list[Frame]]:
    """The measured points of zero-filled, centred k-space (slices, frames, coils, *shape), by grid index."""
    some = grid[len(grid) // 2, :: max(grid.shape[1] // 8, 1)].astype(np.complex128)
    # Neighbours have opposite signs if the object lies on the edges of the field of view.
    if any(np.vdot(some, np.roll(some, 1, axis)).real < -0.3 * np.vdot(some, some).real for axis in (2, 3)):
        logger.warning(
            "The object in %s wraps round the edges of the image. Was it centred before the transform, as in "
            "fftshift(fft2(ifftshift(image)))?",
            label,
        )
    slices: list[list[Frame]] = [[] for _ in grid]
    for frame in range(grid.shape[1]):
        own = grid[:, frame].any(axis=1)
        measured = own.any(axis=0)
        if not measured.any():
            raise InputError(f"Frame {frame} of {label} is zero everywhere. Check data.axes and the export.")
        # A few measured values are zero by chance; many more are another sampling pattern.
        if own.reshape(len(grid), -1).sum(axis=1).min() < 0.9 * measured.sum():
            raise _unlike_slices(label)
        positions = np.argwhere(measured)
        for frames, values in zip(slices, grid[:, frame], strict=True):
            frames.append((values[:, measured], positions))
    return slices


def require_centred(kspace: np.ndarray, indices: np.ndarray, shape: Shape, label: str) -> None:
    """Refuse k-space (slices, frames, coils, samples) at grid `indices` that peaks on the grid's edge."""
    step = max(len(indices) // 32, 1) | 1
    power = np.square(np.abs(kspace[:, ::step]), dtype=np.float64).sum(axis=(0, 2)).ravel()
    for axis, size in enumerate(shape):
        profile = np.bincount(indices[::step, :, axis].ravel(), power, size)
        if 0 < 10 * profile[size // 4 : size - size // 4].max() < max(profile[0], profile[-1]):
            raise InputError(
                f"The k-space in {label} peaks at the edge of spatial axis {axis}, but its centre must be at "
                f"index {size // 2}. Save it as fftshift(fft2(ifftshift(image))) gives it."
            )


def whole_rows(indices: np.ndarray, shape: Shape) -> np.ndarray | None:
    """The rows (frames, lines), if grid `indices` (frames, samples, ndim) run through whole rows."""
    row = np.argwhere(np.ones(shape[1:], bool))
    if indices.shape[1] % len(row):
        return None
    lines = indices.reshape(len(indices), -1, len(row), len(shape))
    rows = lines[:, :, 0, 0]
    whole = (lines[..., 1:] == row).all() and (lines[..., 0] == rows[..., None]).all()
    return rows.astype(np.int64) if whole else None


def _unlike_slices(label: str) -> InputError:
    return InputError(f"The slices of {label} are sampled differently. Take one at a time: data.slices=[0].")

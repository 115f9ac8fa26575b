"""Brings frames that were sampled unequally, or on a grid, into the regular layout of the operators."""

from collections.abc import Sequence

import numpy as np

from mrftorch._runtime.memory import require_memory
from mrftorch.errors import InputError
from mrftorch.io.arrays import Shape

Frame = tuple[np.ndarray, np.ndarray]  # samples (coils, n) and their positions (n, ndim)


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

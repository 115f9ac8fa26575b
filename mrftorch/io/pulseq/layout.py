"""Which samples of a sequence make each frame, and where they lie in the k-space of an image."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mrftorch._runtime.memory import require_memory
from mrftorch.errors import InputError
from mrftorch.io.arrays import Shape
from mrftorch.io.pulseq.blocks import Blocks
from mrftorch.io.pulseq.readouts import Encoding, Readouts
from mrftorch.io.scan_parts import field_of_view, image_shape

# Pulseq reserves no name for the matrix. These are in use, and count only if they suit the trajectory.
_MATRIX_NAMES = ("BaseResolution", "Nx", "Matrix", "MatrixSize", "ReconMatrix", "number_of_readouts")
_LARGEST_FOV = 5.0  # metres
_EDGE = 0.5 + 1e-4


class Sampling(NamedTuple):
    """For each frame, the samples `kept` of those in its readouts, as (frames, samples, ...)."""

    kept: list[np.ndarray]
    trajectory: np.ndarray  # cycles per voxel
    times: np.ndarray  # seconds after the echo


@dataclass(frozen=True)
class Layout:
    """`pulses` are the blocks (slices, shots, frames) of the chosen `slices`."""

    blocks: Blocks
    readouts: Readouts
    encoding: Encoding
    slices: list[int]
    pulses: np.ndarray

    def frames(self, slice_index: int = 0) -> Iterator[np.ndarray]:
        """The readouts of each frame."""
        for pulses in self.pulses[slice_index].T:
            yield np.concatenate([self.readouts.after(pulse) for pulse in pulses])

    def fov(self, given_mm: Sequence[float] | None = None) -> np.ndarray:
        """Three lengths in mm; for slices, the third is their thickness."""
        stated, dimensions = stated_fov(self.blocks), len(self.encoding.reach)
        if stated is None and given_mm is None:
            raise InputError(
                f"{self.blocks.path} defines no FOV in metres. Give it in mm, as in data.fov_mm=[256,256]."
            )
        fov = 1e3 * np.array(
            [*(np.ones(2) if stated is None else stated[:2]), depth(self.blocks, self.encoding)]
        )
        if given_mm is not None:
            fov[: len(given_mm)] = field_of_view(given_mm, min(dimensions, 2))[: len(given_mm)]
        return fov

    def matrix(self, fov_mm: np.ndarray, given: Sequence[int] | None = None, hint: Shape = ()) -> Shape:
        """`given`; or the `hint` or a stated size if the samples fill it; or the least that holds them."""
        reach = self.encoding.reach.copy()
        if given is not None:
            return image_shape(given, len(reach), "data.shape")
        if reach[:2].min() > 0.9 * reach[:2].max():  # a few spiral arms do not end on both axes
            reach[:2] = reach[:2].max()
        values = [np.ravel(self.blocks.definitions.get(name, ())) for name in _MATRIX_NAMES]
        stated = [each for each in (np.array(hint), *values) if each.dtype.kind in "if" and len(each)]
        sizes = []
        for axis, needed in enumerate(2e-3 * reach * fov_mm[: len(reach)]):
            offered = [int(each[min(axis, len(each) - 1)]) for each in stated if axis < max(len(each), 2)]
            offered = [size for size in offered if 0.97 * needed <= size <= 1.15 * needed + 1]
            rounded = 8 * round(needed / 8)
            offered += [rounded] if -0.015 * needed <= rounded - needed <= 1.01 else []
            sizes.append(offered[0] if offered else max(int(np.ceil(needed / 2 - 1e-2)) * 2, 2))
        return image_shape(sizes, len(reach), f"The matrix of {self.blocks.path}")

    def sampling(self, shape: Shape, fov_mm: np.ndarray) -> Sampling:
        """Samples beyond the matrix are left out. A frame with fewer than another repeats its own."""
        blocks, readouts, dimensions = self.blocks, self.readouts, len(shape)
        voxel = 1e-3 * fov_mm[:dimensions] / shape
        lengths = [
            sum(len(blocks.adc(place).times) for place in readouts.places[each]) for each in self.frames()
        ]
        require_memory(
            4 * (dimensions + 2) * len(lengths) * max(lengths),
            f"The trajectory of {blocks.path}",
            "Use a machine with more memory.",
        )

        def positions(frame: np.ndarray) -> np.ndarray:
            return (
                np.concatenate([readouts.positions(blocks, index) for index in frame])[:, :dimensions] * voxel
            )

        kept = [
            np.flatnonzero((np.abs(positions(each)) <= _EDGE).all(1)).astype(np.int32)
            for each in self.frames()
        ]
        if not all(map(len, kept)):
            raise InputError(
                f"Some frames of {blocks.path} lie outside the matrix {shape}. Enlarge data.shape."
            )
        # Spiral arms then end together, at the circle within the matrix.
        shared = np.flatnonzero(np.bincount(np.concatenate(kept)) == len(kept)).astype(np.int32)
        kept = [shared] * len(kept) if len(shared) > 0.7 * max(map(len, kept)) else kept
        longest = max(map(len, kept))
        trajectory = np.empty((len(kept), longest, dimensions), np.float32)
        times = np.empty((len(kept), longest), np.float32)
        for number, frames in enumerate(zip(*map(self.frames, range(len(self.slices))), strict=True)):
            own, *others = map(positions, frames)
            if not all(other.shape == own.shape and np.allclose(other, own, atol=1e-4) for other in others):
                raise InputError(
                    f"The slices of {blocks.path} are sampled differently. Take one: data.slices=[0]."
                )
            echoes = self.encoding.echo_times[readouts.pulses[frames[0]]]
            since = [
                readouts.times(blocks, index) - echo for index, echo in zip(frames[0], echoes, strict=True)
            ]
            kept[number] = np.resize(kept[number], longest)
            trajectory[number], times[number] = own[kept[number]], np.concatenate(since)[kept[number]]
        return Sampling(kept, trajectory, times)


def stated_fov(blocks: Blocks) -> np.ndarray | None:
    """In metres, as the format asks; None if it is missing or in another unit."""
    fov = np.ravel(blocks.definitions.get("FOV", ()))
    is_valid = (
        fov.dtype.kind == "f" and len(fov) in (2, 3) and (fov[:2] > 0).all() and fov.max() < _LARGEST_FOV
    )
    return np.append(fov, 0)[:3] if is_valid else None


def depth(blocks: Blocks, encoding: Encoding) -> float:
    """The thickness of a slice, or the field of view along z, in metres.

    What a file states may be the thickness of one partition, or that of all slices together.
    """
    fov = stated_fov(blocks)
    stated, excited = 0.0 if fov is None else float(fov[2]), encoding.thickness
    if len(encoding.reach) == 3:
        is_partition = stated * encoding.reach[2] < 1
        return max(encoding.depth, 0 if is_partition else stated) or excited or stated or 0.25
    return (stated or 1e-3) if excited is None or abs(stated - excited) < 0.2 * excited else excited

"""Gives each ISMRMRD acquisition its place in k-space, on a grid or along a trajectory."""

from collections.abc import Iterator

import numpy as np

from mrftorch.errors import InputError
from mrftorch.io.arrays import Shape
from mrftorch.io.mrd.file import Acquisitions
from mrftorch.io.sampling import Frame
from mrftorch.io.trajectories import count_dimensions

_TRAPEZOID = ("rampUpTime", "flatTopTime", "rampDownTime", "acqDelayTime", "dwellTime", "numSamples")


def is_cartesian(file: Acquisitions) -> bool:
    """Whether counters place the readouts: a stored trajectory prevails, unless it shows the same lines."""
    if not any(points.any() for points in file.fields["traj"]):
        return True
    steps = file.counters["kspace_encode_step_1"]
    if file.encoding.kind != "cartesian" or not np.ptp(steps):
        return False
    lines, firsts = np.unique(steps, return_index=True)
    points = [file.points(index)[file.kept(index), :2] for index in range(len(file))]
    if len({each.shape[1] for each in points}) > 1 or not all(np.isfinite(each).all() for each in points):
        return False
    strides = np.abs(np.concatenate([np.diff(each, axis=0) for each in points]))
    across = np.diff([points[index][0, strides[:1].sum(0).argmin()] for index in firsts]) / np.diff(lines)
    even = [
        np.allclose(each, each[:1], atol=0.02 * np.abs(each).max(initial=0)) for each in (strides, across)
    ]
    return even[0] and (even[1] or strides.shape[1] == 1)


def grid_matrix(file: Acquisitions) -> Shape:
    """The encoded matrix as x, y, z, less the readout's oversampling. Phase oversampling cannot be undone."""
    encoding = file.encoding
    x, y, z = encoding.encoded_matrix
    z = z if np.ptp(file.counters["kspace_encode_step_2"]) else 1
    wanted, encoded = encoding.recon_fov[0], encoding.encoded_fov[0]
    return (max(round(x * wanted / encoded), 1) if 0 < wanted < encoded else x, y, z)


def grid_readouts(file: Acquisitions) -> Iterator[Frame]:
    """Each line with its grid indices as (phase, read) or (phase, read, partition)."""
    columns, rows, partitions = grid_matrix(file)
    reversed_, regridding, places = file.flagged("REVERSE"), _regridding(file, columns), []
    for step, size in ((1, rows), (2, partitions)):
        counter = file.counters[f"kspace_encode_step_{step}"]
        # The grid is periodic, so a line that the header's centre puts beyond one edge belongs at the other.
        places.append((file.offsets(step, size) + size // 2) % size)
        if np.ptp(counter) >= size:
            raise InputError(
                f"In {file.path}, kspace_encode_step_{step} runs from {counter.min()} to {counter.max()} "
                f"and does not fit the encoded matrix of {size}. Mend the header; or, if it counts frames, "
                "name it in data.frame_counter."
            )
    for index, (row, partition) in enumerate(zip(*places, strict=True)):
        samples, kept = file.samples(index), file.kept(index)
        count, skipped = file.fields["number_of_samples"][index], kept.start
        if reversed_[index]:
            samples, skipped = samples[:, ::-1], count - kept.stop
        if regridding is not None and samples.shape[1] == len(regridding):
            samples, read = samples @ regridding, np.arange(columns)
        else:
            samples, read = _on_the_grid(file, index, samples, skipped, columns)
        indices = np.empty((len(read), 3), np.int32)
        indices[:, 0], indices[:, 1], indices[:, 2] = row, read, partition
        yield samples, indices[:, : 3 if partitions > 1 else 2]


def _on_the_grid(file: Acquisitions, index: int, samples: np.ndarray, skipped: int, columns: int) -> Frame:
    """The evenly spaced `samples` of a line, which start after `skipped` others, with their columns."""
    width, count = file.encoding.encoded_matrix[0], file.fields["number_of_samples"][index]
    # A centre of 0 on a line of full length was never filled in.
    centre = file.fields["center_sample"][index] or (skipped + width // 2 if count >= width else 0)
    first = skipped - centre + width // 2
    last = first + samples.shape[1]
    if first < -1 or last > width + 1 or last <= 0 or first >= width:
        raise InputError(
            f"{file.describe(index)} has {count} samples around sample {centre}, which do not fit "
            f"the header's encoded matrix of {width}. Mend the header."
        )
    # A centre that is one off from width // 2 leaves one sample outside the grid.
    samples = samples[:, max(-first, 0) : width - first]
    return _without_oversampling(samples, max(first, 0), width, columns)


def _regridding(file: Acquisitions, columns: int) -> np.ndarray | None:
    """The matrix (samples, columns) that spaces an EPI line evenly, if it was sampled on the ramps too."""
    up, flat, down, delay, dwell, count = (file.encoding.timing.get(name, 0) for name in _TRAPEZOID)
    if not (0 <= delay < up and dwell > 0 and count == file.fields["number_of_samples"][0]):
        return None
    end = delay + dwell * count
    if up != down or abs(end + delay - up - flat - down) > 2 * dwell or count < columns:
        raise InputError(
            f"{file.path} was sampled on the gradient's ramps, and not symmetrically. Regrid its lines, or "
            "give each sample's position with data.trajectory=FILE."
        )
    time = np.r_[delay, end, delay + dwell * (np.arange(count) + 0.5)]
    area = np.minimum(time, up) ** 2 / (2 * up) + np.maximum(time - up, 0)
    area -= np.maximum(time - up - flat, 0) ** 2 / (2 * up)
    measured, voxels = (area[2:] - area[0]) / (area[1] - area[0]) - 0.5, np.arange(columns) - columns // 2
    waves = [np.exp(-2j * np.pi * np.outer(voxels, k)) for k in (measured[file.kept(0)], voxels / columns)]
    return (np.linalg.pinv(waves[0], 1e-3) @ waves[1]).astype(np.complex64)


def _without_oversampling(samples: np.ndarray, first: int, width: int, columns: int) -> Frame:
    """A line that starts at index `first` of `width`, on a grid of `columns` with a smaller field of view."""
    last = first + samples.shape[1]
    if columns == width:
        return samples, np.arange(first, last)
    line = np.zeros((len(samples), width), np.complex64)
    line[:, np.arange(first, last) - width // 2] = samples
    centred = np.arange(columns) - columns // 2
    profile = np.empty((len(samples), columns), np.complex64)
    profile[:, centred] = np.fft.ifft(line, norm="ortho")[:, centred]
    # Of a partial echo, keep only what was measured.
    place = centred * width / columns + width // 2
    measured = np.flatnonzero((place > first - 1) & (place < last))
    return np.fft.fft(profile, norm="ortho")[:, centred[measured]], measured


def readout_points(file: Acquisitions, external: list[np.ndarray] | None) -> list[np.ndarray]:
    """Each readout's positions (samples, ndim), in the file's unit. `external` ones replace those stored."""
    steps = file.counters["kspace_encode_step_1"]
    steps = steps - steps.min() if external and np.ptp(steps) + 1 == len(external) else steps
    if external is None:
        points = [file.points(index) for index in range(len(file))]
    elif len(external) in (len(file), steps.max() + 1):
        points = external if len(external) == len(file) else [external[step] for step in steps]
    else:
        raise InputError(
            f"data.trajectory has {len(external)} readouts, but {file.path} has {len(file)}, and its "
            f"kspace_encode_step_1 counts {steps.max() + 1}. It must be (readouts, samples, components)."
        )
    kept = []
    for index, (each, count) in enumerate(zip(points, file.fields["number_of_samples"], strict=True)):
        kept.append(each[file.kept(index)] if len(each) == count else each)
        if len(kept[-1]) != file.samples(index).shape[1] or not 2 <= each.shape[1] == points[0].shape[1]:
            raise InputError(
                f"{file.describe(index)} has {count} samples, but its trajectory has shape {each.shape}. "
                "Give kx and ky of each sample, on the ramps too, with data.trajectory=FILE."
            )
    # With counted partitions, only a component that goes below zero is kz.
    deep = file.encoding.recon_matrix[2] > 1 and not np.ptp(file.counters["kspace_encode_step_2"])
    dimensions = count_dimensions(np.concatenate(kept), deep)
    return [each[:, :dimensions] for each in kept]


def stacked(file: Acquisitions, points: list[np.ndarray]) -> list[np.ndarray]:
    """`points` of a stack of spirals or stars, with the partition's offset as their third component."""
    heights = file.offsets(2, file.encoding.encoded_matrix[2])
    return [np.insert(each, 2, height, axis=1) for each, height in zip(points, heights, strict=True)]


def merged(readouts: list[Frame]) -> Frame:
    """The readouts of one frame as one, with those at the same positions averaged."""
    repeats: dict[bytes, list[Frame]] = {}
    for readout in readouts:
        repeats.setdefault(readout[1].tobytes(), []).append(readout)
    groups = list(repeats.values())
    means = [
        group[0][0] if len(group) == 1 else np.mean([part for part, _ in group], axis=0) for group in groups
    ]
    return np.concatenate(means, axis=1), np.concatenate([group[0][1] for group in groups])

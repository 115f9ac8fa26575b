"""Gives each ISMRMRD acquisition its place in k-space, on a grid or along a trajectory."""

from collections.abc import Iterator

import numpy as np

from mrftorch.errors import InputError
from mrftorch.io.arrays import Shape
from mrftorch.io.mrd.file import Acquisitions, Encoding
from mrftorch.io.sampling import Frame


def grid_matrix(encoding: Encoding) -> Shape:
    """The encoded matrix as x, y, z, less the readout's oversampling. Phase oversampling cannot be undone."""
    x, y, z = encoding.encoded_matrix
    wanted, encoded = encoding.recon_fov[0], encoding.encoded_fov[0]
    return (max(round(x * wanted / encoded), 1) if 0 < wanted < encoded else x, y, z)


def grid_readouts(file: Acquisitions) -> Iterator[Frame]:
    """Each line with its grid indices as (phase, read) or (phase, read, partition)."""
    encoding, path, reversed_ = file.encoding, file.path, file.flagged("REVERSE")
    width, (columns, rows, partitions) = encoding.encoded_matrix[0], grid_matrix(encoding)
    places = []
    for step, size, centre in zip((1, 2), (rows, partitions), encoding.centres, strict=True):
        counter = file.counters[f"kspace_encode_step_{step}"]
        places.append(counter - centre + size // 2 if size > 1 else counter)
        if places[-1].min() < 0 or places[-1].max() >= size:
            raise InputError(
                f"In {path}, kspace_encode_step_{step} runs from {counter.min()} to {counter.max()} around "
                f"the centre {centre}, which does not fit the header's encoded matrix of {size}."
            )
    for index, (row, partition) in enumerate(zip(*places, strict=True)):
        samples, kept = file.samples(index), file.kept(index)
        count, skipped = file.fields["number_of_samples"][index], kept.start
        if reversed_[index]:
            samples, skipped = samples[:, ::-1], count - kept.stop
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
        samples, read = _without_oversampling(samples, max(first, 0), width, columns)
        indices = np.empty((len(read), 3), np.int32)
        indices[:, 0], indices[:, 1], indices[:, 2] = row, read, partition
        yield samples, indices[:, : 3 if partitions > 1 else 2]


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


def trajectory_readouts(file: Acquisitions, external: np.ndarray | None) -> Iterator[Frame]:
    """Each readout with its positions, in the file's unit. `external` is (readouts, samples, components).

    In a stack of spirals or stars the third component is the partition's offset from the centre.
    """
    encoding, path, steps = file.encoding, file.path, file.counters["kspace_encode_step_1"]
    if external is None:
        turns = np.zeros_like(steps)
    elif len(external) == len(file):
        turns = np.arange(len(file))
    elif len(external) == steps.max() + 1:
        turns = steps
    else:
        raise InputError(
            f"data.trajectory has {len(external)} readouts, but {path} has {len(file)}, and its "
            f"kspace_encode_step_1 counts {steps.max() + 1}. It must be (readouts, samples, components)."
        )
    stack = is_stack(file, external)
    dimensions = 3 if encoding.recon_matrix[2] > 1 and not stack else 2
    for index, turn in enumerate(turns):
        samples, count = file.samples(index), file.fields["number_of_samples"][index]
        positions = file.fields["traj"][index].reshape(count, -1) if external is None else external[turn]
        if len(positions) == count:
            positions = positions[file.kept(index)]
        if len(positions) != samples.shape[1] or positions.shape[1] < dimensions:
            raise InputError(
                f"{file.describe(index)} has {count} samples in {dimensions} dimensions, but its "
                f"trajectory has shape {positions.shape}. Give one with data.trajectory=FILE."
            )
        # A further component holds density weights, by a common convention.
        positions = positions[:, :dimensions]
        if stack:
            partition = file.counters["kspace_encode_step_2"][index] - encoding.centres[1]
            positions = np.column_stack([positions, np.full(len(positions), partition, positions.dtype)])
        yield samples, positions


def is_stack(file: Acquisitions, external: np.ndarray | None) -> bool:
    """Whether kz comes from the partition counter, because the trajectory has none that goes below zero."""
    if not np.ptp(file.counters["kspace_encode_step_2"]):
        return False
    if external is not None:
        return not (external[..., 2:3] < 0).any()
    stored = zip(file.fields["traj"], file.fields["trajectory_dimensions"], strict=True)
    return not any(width > 2 and (points[2::width] < 0).any() for points, width in stored)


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

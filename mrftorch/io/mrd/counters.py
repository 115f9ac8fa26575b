"""Sorts the acquisitions of an ISMRMRD file into slices and frames."""

from collections.abc import Mapping
from numbers import Integral

import numpy as np

from mrftorch.errors import InputError
from mrftorch.io.axes import frame_mismatch
from mrftorch.io.mrd.file import Acquisitions

# Readouts that differ in one of these belong to different images.
_IMAGE_COUNTERS = ("repetition", "contrast", "phase", "set")


def selected(file: Acquisitions, select: Mapping[str, int]) -> Acquisitions:
    """The acquisitions whose counters have the values in `select`."""
    if not isinstance(select, Mapping) or not all(isinstance(value, Integral) for value in select.values()):
        raise InputError(f"data.select is {select}; give one value for each counter, as in {{contrast:0}}.")
    for name, value in select.items():
        if name not in file.counters:
            raise InputError(f"data.select: {name!r} is no counter. They are {', '.join(file.counters)}.")
        values = file.counters[name]
        if not (values == value).any():
            raise InputError(
                f"data.select: {name} runs from {values.min()} to {values.max()} in {file.path}."
            )
        file = file[values == value]
    return file


def slices_and_frames(
    file: Acquisitions, frame_counter: str | None, frames: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """The slice and the frame of each acquisition, from 0. Slices are in their order in space."""
    counters, path = file.counters, file.path
    counts = {name: len(np.unique(values)) for name, values in counters.items()}
    varying = ", ".join(f"{name} has {count} values" for name, count in counts.items() if count > 1)
    survey = f"Of the counters in {path}, {varying or 'none varies'}."
    stacked = np.ptp(file.fields["position"], axis=0).any()
    name = frame_counter or _find_frame_counter(counts, frames, stacked, survey)
    if name not in (*counters, "order", "none"):
        raise InputError(f"data.frame_counter is {name!r}, but must be a counter, order or none. {survey}")
    for other in _IMAGE_COUNTERS:
        alone = name == "none" or (
            name in counters and _distinct(counters[name], counters[other]) > counts[name]
        )
        if counts[other] > 1 and alone:
            raise InputError(
                f"{survey} With frames in {name}, {other} would mix different images. Choose one, as in "
                f"data.select={{{other}:{counters[other].min()}}}, or change data.frame_counter."
            )

    slices = np.zeros(len(file), np.int64)
    if name != "slice":
        _, firsts, slices = np.unique(counters["slice"], return_index=True, return_inverse=True)
        heights = file.fields["position"][firsts] @ file.fields["slice_dir"][0]
        slices = np.argsort(np.argsort(heights, kind="stable"))[slices]
    if name == "order":
        return slices, _frames_in_order(slices, frames, str(path))
    frame = counters[name] - counters[name].min() if name != "none" else np.zeros_like(slices)
    count = int(frame.max()) + 1
    if _distinct(slices, frame) != count * (slices.max() + 1):
        raise InputError(
            f"In {path}, {name} spans {count} frames, but some have no readout in some slice. "
            "Is the scan incomplete, or data.frame_counter wrong?"
        )
    if frames not in (None, count):
        raise frame_mismatch(frames, f"{path} has {count} by data.frame_counter={name} ({varying})")
    return slices, frame


def _find_frame_counter(counts: dict[str, int], frames: int | None, stacked: bool, survey: str) -> str:
    usual = [name for name in _IMAGE_COUNTERS if counts[name] > 1]
    matching = [name for name in usual if counts[name] == frames]
    if len(usual) == 1 or len(matching) == 1:
        return (matching or usual)[0]
    advice = "Set data.frame_counter to one of them, or to order if the frames follow one another."
    if not usual:
        # Some writers count frames as slices, which then all lie in one place.
        doubtful = counts["slice"] > 1 and not stacked
        if doubtful and counts["slice"] == frames:
            return "slice"
        if frames == 1 or (frames is None and not doubtful):
            return "none"
        if doubtful:
            advice = (
                f"The slices all lie in one place; if they are frames, set data.frame_counter=slice and "
                f"sequence.frames={counts['slice']}."
            )
        advice += " If this is a single image, set sequence.frames=1."
    expected = "" if frames is None else f" The schedule or dictionary has {frames} frames."
    raise InputError(f"Cannot tell which counter holds the frame. {survey}{expected} {advice}")


def _frames_in_order(slices: np.ndarray, frames: int | None, path: str) -> np.ndarray:
    frame = np.empty_like(slices)
    readouts = np.bincount(slices)
    frames = frames or int(readouts[0])
    if (readouts % frames).any():
        raise frame_mismatch(
            frames, f"the {readouts.min()} readouts of a slice in {path} do not divide into them"
        )
    for index, count in enumerate(readouts):
        frame[slices == index] = np.arange(count) // (count // frames)
    return frame


def _distinct(first: np.ndarray, second: np.ndarray) -> int:
    """The number of different pairs."""
    return len(np.unique(first * (second.max() + 1) + second))

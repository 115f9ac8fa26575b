"""Sorts the readouts of a sequence into noise, frames and the rest, and finds their place in k-space."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from mrftorch.errors import InputError
from mrftorch.io.pulseq.blocks import Blocks
from mrftorch.io.pulseq.pulses import slice_thickness

_LARGEST_UNLABELLED_FLIP = np.radians(150)
_STILL = 1e-3  # cycles per metre


@dataclass(frozen=True)
class Readouts:
    """Each ADC in the order played.

    Attributes:
        places: Its block.
        pulses: The block of the pulse before it, or -1.
        noise, imaging: Whether it is a noise scan, or part of a frame. The rest are calibrations and later
            echoes.
    """

    places: np.ndarray
    pulses: np.ndarray
    noise: np.ndarray
    imaging: np.ndarray

    def after(self, pulse: int) -> np.ndarray:
        """The imaging readouts of a pulse."""
        indices = np.arange(*np.searchsorted(self.pulses, [pulse, pulse + 1]))
        return indices[self.imaging[indices]]

    def positions(self, blocks: Blocks, index: int) -> np.ndarray:
        """(samples, 3) in cycles per metre."""
        place = self.places[index]
        start = blocks.start_moments[place] - blocks.centre_moments[self.pulses[index]]
        return start + blocks[place].sample_moments

    def times(self, blocks: Blocks, index: int) -> np.ndarray:
        """(samples,) in seconds after the pulse."""
        place = self.places[index]
        return blocks.starts[place] - blocks.centres[self.pulses[index]] + blocks.adc(place).times


@dataclass(frozen=True)
class Encoding:
    """What the pulses with a readout encode. Lengths are in metres.

    Attributes:
        pulses: Their blocks, for each slice in their order in space.
        offsets: The centre of each slice along z.
        echo_times, echoes: Seconds from a pulse to the centre of its k-space, and that position, by block.
        reach: The largest spatial frequency along each of the 2 or 3 encoded axes.
        thickness: Of the slice or slab; None if the pulses select none.
        depth: The field of view along z that a regular stack of partitions implies, or 0.
    """

    pulses: list[np.ndarray]
    offsets: np.ndarray
    echo_times: np.ndarray
    echoes: np.ndarray
    reach: np.ndarray
    thickness: float | None
    depth: float


def sort_readouts(blocks: Blocks) -> Readouts:
    places = np.flatnonzero(blocks.each(lambda block: block.adc is not None))
    has_pulse = blocks.each(lambda block: block.rf is not None)
    pulses = np.maximum.accumulate(np.where(has_pulse, np.arange(len(has_pulse)), -1))[places]

    def flag(name: str) -> np.ndarray:
        values = np.concatenate([[0], blocks.each(lambda block: block.labels.get(name, -1))])
        return values[np.maximum.accumulate(np.where(values < 0, 0, np.arange(len(values))))][1 + places] > 0

    noise = flag("NOISE") | (pulses < 0)
    imaging = ~(noise | flag("NAV") | (flag("REF") & ~flag("IMA")))
    moves = blocks.each(
        lambda block: block.adc is not None and np.ptp(block.sample_moments, 0).max() > _STILL
    )
    imaging &= moves[places] | (not (imaging & moves[places]).any())
    if not imaging.any():
        raise InputError(f"{blocks.path} has no frames: none of its readouts follows an RF pulse.")
    # A frame has as many readouts as most do; any that follow are something else.
    _, firsts, counts = np.unique(pulses[imaging], return_index=True, return_counts=True)
    rank = np.arange(imaging.sum()) - np.repeat(firsts, counts)
    imaging[imaging] = rank < Counter(counts.tolist()).most_common(1)[0][0]
    if counts.max() > 1:
        imaging[imaging] = ~_later_echoes(blocks, places[imaging], pulses[imaging])
    return Readouts(places, pulses, noise, imaging)


def _later_echoes(blocks: Blocks, places: np.ndarray, pulses: np.ndarray) -> np.ndarray:
    """Which readouts cover the k-space of an earlier one after the same pulse. Their phase would differ."""
    corners = np.array([[each.min(0), each.max(0)] for each in (blocks[at].sample_moments for at in places)])
    corners = (corners + blocks.start_moments[places, None]).reshape(-1, 6)
    tolerance, later = 1e-3 * np.ptp(blocks[places[0]].sample_moments), np.zeros(len(places), bool)
    for group in np.split(np.arange(len(places)), 1 + np.flatnonzero(np.diff(pulses))):
        same = np.abs(corners[group, None] - corners[group]).max(axis=-1) <= tolerance
        later[group] = np.tril(same, -1).any(axis=1)
    return later


def find_encoding(blocks: Blocks, readouts: Readouts) -> Encoding:
    pulses = np.unique(readouts.pulses[readouts.imaging])
    for place in pulses[np.sort(np.unique(blocks.order[pulses], return_index=True)[1])]:
        _check_excitation(blocks, place)
    strongest = blocks[max(pulses, key=lambda place: abs(blocks.rf(place).area))]
    thickness = slice_thickness(strongest)

    echo_times, echoes = np.zeros(len(blocks.order)), np.zeros((len(blocks.order), 3))
    reach, midway = np.zeros(3), []
    for pulse in pulses:
        indices = readouts.after(pulse)
        positions = np.concatenate([readouts.positions(blocks, index) for index in indices])
        sample = _echo_sample(positions)
        echo_times[pulse] = np.concatenate([readouts.times(blocks, index) for index in indices])[sample]
        echoes[pulse] = positions[sample]
        reach = np.maximum(reach, [np.abs(component).max() for component in positions.T])
        midway.append(positions[len(positions) // 4, 2])
    if not reach[:2].all():
        raise InputError(f"{blocks.path} makes no image: its readouts do not move along both x and y.")

    heights = echoes[pulses, 2]
    # A slice may lie anywhere in kz, but always at the same place.
    is_volume = max(np.ptp(heights), np.ptp(midway)) > (0.5 / thickness if thickness else 1)
    offsets = np.array([slice_offset(blocks, place) for place in pulses])
    _, firsts, slices = np.unique(offsets.round(4), return_index=True, return_inverse=True)
    by_slice = [pulses[slices == index] for index in range(len(firsts))]
    depth = _stack_depth(heights) if is_volume else 0.0
    return Encoding(by_slice, offsets[firsts], echo_times, echoes, reach[: 2 + is_volume], thickness, depth)


def slice_offset(blocks: Blocks, place: int) -> float:
    """The z that a pulse excites."""
    gradient = blocks[place].selection[2]
    return blocks.rf(place).frequency / gradient if gradient else 0.0


def _check_excitation(blocks: Blocks, place: int) -> None:
    pulse, selection = blocks.rf(place), np.abs(blocks[place].selection)
    if pulse.use == "refocusing" or (
        pulse.use != "excitation" and abs(pulse.area) > _LARGEST_UNLABELLED_FLIP
    ):
        raise blocks.refusal(
            place,
            "is a refocusing or inversion pulse with a readout after it. Only gradient echoes can be "
            "represented; if that readout is no frame, label it NAV.",
        )
    if selection[:2].max() > 0.01 * selection[2]:
        raise blocks.refusal(
            place, "selects a slice along x or y. Write the slice along z, and turn it on the scanner."
        )


def _echo_sample(positions: np.ndarray) -> int:
    """The first sample that comes about as near to the centre as any does: a rewinder may come nearer."""
    radius = np.hypot(positions[:, 0], positions[:, 1])
    sample = int(np.argmax(radius <= radius.min() + 2e-3 * radius.max()))
    while sample + 1 < len(radius) and radius[sample + 1] < radius[sample] - _STILL:
        sample += 1
    return sample


def _stack_depth(heights: np.ndarray) -> float:
    span, steps = np.ptp(heights), np.diff(np.sort(heights))
    if span < 1 or not (steps > 1e-3 * span).any():
        return 0.0
    step = span / round(span / steps[steps > 1e-3 * span].min())
    counts = (heights - heights.min()) / step
    return float(1 / step) if np.abs(counts - counts.round()).max() < 0.05 else 0.0

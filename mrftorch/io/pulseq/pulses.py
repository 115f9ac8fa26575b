"""What shaped pulses do, by the Bloch equations: the motion of isochromats, and the width of a slice."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mrftorch.io.pulseq.blocks import Block

_STEP = 2e-5
_FREE_STEP = 2e-4

Pair = tuple[np.ndarray, np.ndarray]


class Steps(NamedTuple):
    """Short intervals in which the fields are taken as constant."""

    edges: np.ndarray  # (steps + 1,) seconds
    nutation: np.ndarray  # (steps,) complex radians
    moments: np.ndarray  # (steps, 3) cycles per metre


def in_steps(blocks: Sequence[Block], starts: np.ndarray) -> Steps:
    """From the start of the first block's pulse to the end of the last one's."""
    edges, nutation, moments = [], [], []
    for number, (block, start) in enumerate(zip(blocks, starts, strict=True)):
        begin, end = (0.0, 0.0) if block.rf is None else block.rf.waveform.times[[0, -1]]
        offset = 0.0 if block.rf is None else abs(block.rf.frequency)
        times = _divided(begin, end, min(_STEP / (1 + 20 * _STEP * offset), (end - begin) / 32))
        if number > 0:
            times = np.concatenate([_divided(0, begin, _FREE_STEP)[:-1], times])
        if number < len(blocks) - 1:
            times = np.concatenate([times, _divided(end, block.duration, _FREE_STEP)[1:]])
        turns = np.zeros(len(times) - 1, complex)
        if block.rf is not None:
            carrier = np.exp(2j * np.pi * block.rf.frequency * ((times[1:] + times[:-1]) / 2 - begin))
            turns = 2 * np.pi * np.diff(block.rf.waveform.integral(times)) * carrier
        edges.append(start + times[min(number, 1) :])
        nutation.append(turns)
        moments.append(np.diff(block.moment(times), axis=0))
    return Steps(np.concatenate(edges), np.concatenate(nutation), np.concatenate(moments))


def _divided(begin: float, end: float, step: float) -> np.ndarray:
    return np.linspace(begin, end, 1 + int(np.ceil((end - begin) / step)) if end > begin else 1)


def rotations(steps: Steps, places: np.ndarray, b1: np.ndarray | float = 1.0) -> Iterator[Pair]:
    """The Cayley-Klein parameters of each step at `places` (n, 3)."""
    for nutation, moment in zip(steps.nutation, steps.moments, strict=True):
        turn = 2 * np.pi * places @ moment
        angle = np.sqrt(abs(b1 * nutation) ** 2 + turn**2)
        scale = np.sinc(angle / (2 * np.pi)) / 2
        yield np.cos(angle / 2) + 1j * turn * scale, -1j * b1 * nutation * scale


def rotated(across: np.ndarray, along: np.ndarray, a: np.ndarray, b: np.ndarray) -> Pair:
    """Mx + i My and Mz after a rotation."""
    product = a * across
    return (
        a * product - b * b * across.conj() + 2 * along * a * b,
        (1 - 2 * (b.real**2 + b.imag**2)) * along - 2 * (product * b.conj()).real,
    )


def precess(
    steps: Steps, places: np.ndarray, r1: np.ndarray | float = 0.0, r2: np.ndarray | float = 0.0
) -> Iterator[Pair]:
    """Mx + i My and Mz after each step, of isochromats that start from equilibrium."""
    across, along = np.zeros(len(places), complex), np.ones(len(places))
    for duration, rotation in zip(np.diff(steps.edges), rotations(steps, places), strict=True):
        across, along = rotated(across, along, *rotation)
        across, along = across * np.exp(-duration * r2), 1 + (along - 1) * np.exp(-duration * r1)
        yield across, along


def small_tip_profile(block: Block, heights: np.ndarray) -> np.ndarray:
    """The complex profile at `heights` above the slice's centre, where it is 1, once refocused."""
    assert block.rf is not None
    times = np.linspace(block.rf.waveform.times[0], block.rf.waveform.times[-1], 257)
    weights = np.diff(block.rf.waveform.integral(times))
    frequencies = block.moment((times[1:] + times[:-1]) / 2)[:, 2] - block.centre_moment[2]
    return np.exp(-2j * np.pi * np.outer(heights, frequencies)) @ weights / weights.sum()


def slice_thickness(block: Block) -> float | None:
    """The full width at half height in metres; None if the pulse selects no slice."""
    assert block.rf is not None
    if not block.selection[2] or not block.rf.area:
        return None
    heights = np.linspace(0, 32, 2049) / abs(block.selection[2] * np.ptp(block.rf.waveform.times))
    return float(2 * heights[np.argmax(np.abs(small_tip_profile(block, heights)) < 0.5)]) or None

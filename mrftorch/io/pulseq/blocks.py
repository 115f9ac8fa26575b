"""The blocks of a sequence as plain waveforms, in seconds, hertz and hertz per metre."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mrftorch.errors import InputError


class Waveform(NamedTuple):
    """Linear between its points, and zero outside them."""

    times: np.ndarray
    values: np.ndarray

    def integral(self, until: np.ndarray) -> np.ndarray:
        times, values = self
        areas = np.concatenate([[0], np.cumsum(np.diff(times) * (values[1:] + values[:-1]) / 2)])
        until = np.clip(until, times[0], times[-1])
        last = np.searchsorted(times, until, side="right") - 1
        return areas[last] + (until - times[last]) * (values[last] + np.interp(until, times, values)) / 2


@dataclass(frozen=True)
class RF:
    """A pulse. Times count from the start of its block; `waveform` is without its `frequency` offset."""

    waveform: Waveform
    centre: float
    frequency: float
    use: str
    shape: tuple[float, ...]  # the same for pulses that differ only in amplitude, phase and frequency

    @cached_property
    def area(self) -> complex:
        """The flip angle and the phase of a small tip, in radians, as one complex number."""
        area = 2 * np.pi * self.waveform.integral(self.waveform.times[-1:])[0]
        return complex(area * np.exp(2j * np.pi * self.frequency * (self.centre - self.waveform.times[0])))


@dataclass(frozen=True)
class ADC:
    """A readout: the time of each sample from the start of its block, and the receiver's phase."""

    times: np.ndarray
    dwell: float
    phase: float


@dataclass(frozen=True, eq=False)
class Block:
    """Events played together. `labels` are the flags that it sets, and `waits` says for what it may."""

    duration: float
    gradients: tuple[Waveform | None, ...]
    rf: RF | None = None
    adc: ADC | None = None
    phase: float = 0.0  # of the pulse, which a flip of zero does not tell
    rotation: np.ndarray = field(default_factory=lambda: np.eye(3))
    labels: dict[str, int] = field(default_factory=dict)
    waits: frozenset[str] = frozenset()

    def moment(self, times: Any) -> np.ndarray:
        """The gradients' area (times, 3) since the start of the block, in cycles per metre."""
        times = np.atleast_1d(times)
        areas = [np.zeros(len(times)) if each is None else each.integral(times) for each in self.gradients]
        return np.stack(areas, axis=1) @ self.rotation.T

    @cached_property
    def centre_moment(self) -> np.ndarray:
        return self.moment(0.0 if self.rf is None else self.rf.centre)[0]

    @cached_property
    def selection(self) -> np.ndarray:
        """The mean gradient (3,) during the pulse."""
        assert self.rf is not None
        ends = self.rf.waveform.times[[0, -1]]
        return np.diff(self.moment(ends), axis=0)[0] / np.ptp(ends)

    @cached_property
    def sample_moments(self) -> np.ndarray:
        assert self.adc is not None
        return self.moment(self.adc.times)


@dataclass(frozen=True)
class Blocks:
    """A sequence. Indexing by place, from 0, gives one of its few `distinct` blocks.

    `numbers` are what the file calls them, and `waiting` is the seconds that the scanner paused before each.
    """

    path: Path
    definitions: dict[str, Any]
    signature: str
    distinct: list[Block]
    order: np.ndarray
    numbers: np.ndarray
    waiting: np.ndarray | float = 0.0

    def __getitem__(self, place: int) -> Block:
        return self.distinct[self.order[place]]

    def each(self, quantity: Any) -> np.ndarray:
        """`quantity(block)` at every place."""
        return np.array([quantity(block) for block in self.distinct])[self.order]

    def rf(self, place: int) -> RF:
        pulse = self[place].rf
        assert pulse is not None
        return pulse

    def adc(self, place: int) -> ADC:
        readout = self[place].adc
        assert readout is not None
        return readout

    @cached_property
    def starts(self) -> np.ndarray:
        durations = self.each(lambda block: block.duration)
        return np.cumsum(durations + self.waiting) - durations

    @cached_property
    def centres(self) -> np.ndarray:
        """The time of each block's pulse."""
        return self.starts + self.each(lambda block: 0.0 if block.rf is None else block.rf.centre)

    @cached_property
    def start_moments(self) -> np.ndarray:
        areas = self.each(lambda block: block.moment(block.duration)[0])
        return np.cumsum(areas, axis=0) - areas

    @cached_property
    def centre_moments(self) -> np.ndarray:
        return self.start_moments + self.each(lambda block: block.centre_moment)

    def waiting_for(self, cause: str) -> np.ndarray:
        """The places of the blocks that wait for a "trigger", or that are a "soft delay"."""
        return np.flatnonzero(self.each(lambda block: cause in block.waits))

    def refusal(self, place: int, problem: str) -> InputError:
        pulse = self[place].rf
        name = ""
        if pulse is not None:
            use = "" if pulse.use == "undefined" else f", labelled {pulse.use}"
            name = f" (a pulse of {np.degrees(abs(pulse.area)):.4g}°{use})"
        return InputError(f"Block {self.numbers[place]} of {self.path}{name} {problem}")

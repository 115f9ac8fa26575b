"""Tells what the pulses between two frames do, by playing them. Their labels and flip angles mislead."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mrftorch.io.pulseq.blocks import Blocks
from mrftorch.io.pulseq.pulses import Steps, in_steps, precess

_LONGEST = 0.6  # seconds that one preparation may take
_PROBE = 1e-7  # metres between the isochromats whose difference gives the b-value
_LARGEST_B_VALUE = 2e7  # s/m², which costs free water 5%
_TISSUE = (1 / 0.8, 1 / 0.08)
# Evenly spread over a unit cube, and no plane wave is alike at all of them.
_SPREAD = np.outer(np.arange(128), 1.2207440846 ** -np.arange(1, 4)) % 1 - 0.5


class Effect(NamedTuple):
    """Mz is multiplied by `factor` and decays with T2 for `transverse` seconds, between `start` and `end`.

    Those two count from the start of the first block. `pulses` is how many it takes.
    """

    factor: float
    transverse: float
    start: float
    end: float
    pulses: int

    @property
    def is_idle(self) -> bool:
        return self.factor > 0.98 and self.transverse < 2e-4


@dataclass
class Player:
    """Plays preparations on the `voxel` (3,), in metres, at the height `centre`."""

    blocks: Blocks
    voxel: np.ndarray
    centre: float
    _known: dict[bytes, Effect] = field(default_factory=dict)

    def cycles(self, moment: np.ndarray) -> np.ndarray:
        """By how much moments (..., 3) dephase the voxel."""
        return np.abs(moment * self.voxel).max(axis=-1)

    def spoils(self, place: int, following: int) -> bool:
        """Whether the gradients after a pulse, and before the block of the next, dephase the voxel."""
        return bool(
            self.cycles(self.blocks.start_moments[following] - self.blocks.centre_moments[place]) > 0.9
        )

    def misses_water(self, place: int) -> bool:
        """Whether this is a fat saturation."""
        pulse = self.blocks.rf(place)
        if abs(pulse.frequency) < 50 or self.blocks[place].selection.any():
            return False
        key = self.blocks.order[place].tobytes() + b"water"
        if key not in self._known:
            *_, (_, along) = precess(in_steps([self.blocks[place]], np.zeros(1)), np.zeros((1, 3)))
            self._known[key] = Effect(along[0], 0, 0, 0, 1)
        misses = self._known[key].factor > 0.8
        if misses and abs(pulse.area) > 1.1 * np.pi:
            raise self._refusal(place, "is played off resonance, as for magnetisation transfer")
        return misses

    def first_effect(self, places: list[int], following: int) -> Effect:
        """The preparation that starts the pulses at `places`, which the one at `following` comes after."""
        centres = self.blocks.centres
        near = [place for place in places if centres[place] - centres[places[0]] < _LONGEST]
        following = [*places, following][len(near)]
        key = self.blocks.order[near[0] : following].tobytes()
        if key not in self._known:
            self._known[key] = self._effect(near[: self._length(near, following)])
        return self._known[key]

    def _steps(self, places: list[int]) -> Steps:
        span = range(places[0], places[-1] + 1)
        starts = self.blocks.starts[span] - self.blocks.starts[places[0]]
        return in_steps([self.blocks[place] for place in span], starts)

    def _length(self, places: list[int], following: int) -> int:
        """A preparation ends when the spins are back along z before a spoiler; or else at any spoiler."""
        steps = self._steps(places)
        along = np.array([z[0] for _, z in precess(steps, np.array([[0, 0, self.centre]]))])
        ends = [self.blocks.starts[place] + self.blocks.rf(place).waveform.times[-1] for place in places]
        last = np.searchsorted(steps.edges, np.array(ends) - self.blocks.starts[places[0]] - 1e-9) - 1
        upright = np.abs(along[last]) > 0.9
        spoiled = np.array(
            [self.spoils(*pair) for pair in zip(places, [*places[1:], following], strict=True)]
        )
        for candidates in (upright & spoiled, spoiled, upright & (np.arange(len(places)) == len(places) - 1)):
            if candidates.any():
                return int(candidates.argmax()) + 1
        raise self._refusal(places[-1], "leaves transverse magnetisation that no gradient spoils")

    def _effect(self, places: list[int]) -> Effect:
        for place in places:
            if self.blocks[place].selection[:2].any():
                raise self._refusal(place, "selects along x or y, as a saturation band does")
        steps = self._steps(places)
        durations, count = np.diff(steps.edges), len(_SPREAD)
        voxel = _SPREAD * self.voxel
        isochromats = np.concatenate([np.zeros((1, 3)), _PROBE * np.eye(3), voxel, voxel])
        isochromats[:, 2] += self.centre
        relaxes = np.arange(len(isochromats)) >= 4 + count
        path = []
        for across, along in precess(steps, isochromats, *np.outer(_TISSUE, relaxes)):
            path.append(np.stack([across.real[:4], across.imag[:4], along[:4]], axis=-1))
        factor, relaxed = along[4:].reshape(2, count).mean(axis=1)
        centre, beside = np.array(path)[:, 0], np.array(path)[:, 1:]
        tipped = 1 - centre[:, 2] ** 2
        if abs(factor) > 0.5:
            if (
                durations @ np.sum((beside - centre[:, None]) ** 2, axis=(1, 2)) / _PROBE**2
                > _LARGEST_B_VALUE
            ):
                raise self._refusal(places[0], "starts a diffusion preparation")
            axis = np.exp(-1j * np.angle(steps.nutation)) * (steps.nutation != 0)
            locked = np.abs(((centre[:, 0] + 1j * centre[:, 1]) * axis).real) > 0.97
            if durations @ locked > 0.6 * durations @ tipped > 1e-3:
                raise self._refusal(places[0], "starts a spin-lock preparation")
        # What a spoiler removes has no T2 decay to pass on.
        transverse = float(durations @ tipped) if abs(centre[-1, 2]) > 0.9 else 0.0
        start, end = self._span(places, steps, (tipped > 0.9) & (steps.nutation == 0) & (transverse > 0))
        r1, r2 = _TISSUE
        modelled = 1 + (factor * np.exp(-transverse * r2) - 1) * np.exp((end - steps.edges[-1]) * r1)
        if abs(modelled - relaxed) > 0.05:
            raise self._refusal(
                places[0], "starts pulses that are no inversion, saturation or T2 preparation"
            )
        return Effect(float(np.clip(factor, -1, 1)), transverse, start, end, len(places))

    def _span(self, places: list[int], steps: Steps, flat: np.ndarray) -> tuple[float, float]:
        """From the pulse that tips the spins down, to lie `flat`, to the one that lifts them."""
        centres = self.blocks.centres[places] - self.blocks.starts[places[0]]
        if not flat.any():
            return centres[0], centres[-1]
        first, last = steps.edges[:-1][flat][0], steps.edges[1:][flat][-1]
        return max(centres[centres <= first], default=first), min(centres[centres >= last], default=last)

    def _refusal(self, place: int, problem: str) -> Exception:
        return self.blocks.refusal(
            place,
            f"{problem}, which the signal model cannot represent. Give a dictionary made for this sequence, "
            "with dictionary=file.",
        )

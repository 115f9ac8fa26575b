"""The signal model of one slice of a sequence."""

import logging
import math
from collections import Counter
from dataclasses import replace

import numpy as np
import torch

from mrftorch.io.pulseq.blocks import Blocks
from mrftorch.io.pulseq.preparations import Effect, Player
from mrftorch.io.pulseq.profile import Slice, fit_profile
from mrftorch.io.pulseq.pulses import small_tip_profile
from mrftorch.io.pulseq.readouts import Encoding, slice_offset
from mrftorch.physics.models import FISP, BalancedSSFP, SignalModel
from mrftorch.physics.schedule import Delay, Inversion, Preparation, Pulse, Schedule, T2Prep

# In cycles across a voxel: a gradient that is none, and one that dephases it.
_NEGLIGIBLE, _DEPHASING = 0.02, 0.9
_TOLERANCE = 1e-4  # far below what shaped pulses leave uncertain, and a third fewer states
_LARGEST_ERROR = 0.05
_PAUSE = 3  # usual TRs
_MOST_FRAMES_UNFOLDED = 3000

logger = logging.getLogger(__name__)


class Train:
    """The pulses that one slice feels. `voxel` is its size along x, y and z, in metres."""

    def __init__(self, blocks: Blocks, encoding: Encoding, index: int, voxel: np.ndarray) -> None:
        self.blocks, self.encoding, self.pulses = blocks, encoding, encoding.pulses[index]
        self.player = Player(blocks, voxel, float(encoding.offsets[index]))
        self.flips = np.array([abs(blocks.rf(place).area) for place in self.pulses])
        shapes = [blocks.rf(place).shape for place in self.pulses]
        usual = Counter(shape for shape, flip in zip(shapes, self.flips, strict=True) if flip).most_common(1)
        self.strongest = int(self.pulses[np.argmax(self.flips * [shape in dict(usual) for shape in shapes])])
        self.fat_saturations: set[int] = set()
        self._alike: dict[tuple[float, ...], bool] = {}
        self._played = np.flatnonzero(blocks.each(lambda block: block.rf is not None))
        moments = np.diff(blocks.centre_moments[self.pulses], axis=0)
        self.spoiler = np.median(moments, axis=0) if len(moments) else 1 / voxel
        self.dephasing = float(self.player.cycles(self.spoiler))
        gaps = np.diff(blocks.centres[self.pulses])
        self.usual_tr = float(np.median(gaps)) if len(gaps) else 0.0

    def model(self, frames: int | None) -> tuple[SignalModel, np.ndarray]:
        """The model without a slice profile, and the blocks (shots, frames) of its frames' pulses."""
        if _NEGLIGIBLE < self.dephasing < _DEPHASING:
            raise self.blocks.refusal(
                self.pulses[0],
                f"starts a train that dephases a voxel by {self.dephasing:.2f} cycles in each TR. The signal "
                "model needs balanced gradients, or a spoiler of one cycle or more.",
            )
        for place in self.pulses:
            if not self._is_like_frames(place):
                raise self.blocks.refusal(
                    place,
                    f"excites another profile than block {self.blocks.numbers[self.strongest]}, but the "
                    "signal model has one for all frames. If its readout is no frame, label that NAV.",
                )
        self._warn_if_not_rewound()
        tr, preparations = self._timing()
        period, pause = self._period(tr, preparations)
        shots = self.pulses.reshape(-1, period)
        if frames is not None and len(shots) > 1 and frames < period:
            raise self.blocks.refusal(
                shots[1, 0], f"starts the train of {period} frames again, so leave sequence.frames out."
            )
        shots = shots[:, :frames]
        pulses, count = shots[0], shots.shape[1]
        schedule = Schedule(
            torch.tensor(self.flips[:count]),
            tr=torch.tensor(tr[:count]),
            te=torch.tensor(self.encoding.echo_times[pulses]),
            rf_phase=torch.tensor(
                [_phase(self.blocks[place].phase) for place in pulses], dtype=torch.float64
            ),
            preparations=[each for lead in preparations[:count] for each in lead],
            pause=pause,
        )
        is_spoiled = self.dephasing >= _DEPHASING
        return FISP(schedule, tolerance=_TOLERANCE) if is_spoiled else BalancedSSFP(schedule), shots

    def with_profile(self, model: SignalModel) -> SignalModel:
        """A partition needs none, since it lies within the flat top of its slab."""
        thickness = self.encoding.thickness
        if thickness is None or len(self.encoding.reach) == 3:
            return model
        in_plane = self.player.cycles(self.spoiler * [1, 1, 0]) >= _DEPHASING
        spoiler = math.inf if in_plane else self.spoiler[2] * isinstance(model, FISP)
        excited = Slice(
            self.blocks[self.strongest], thickness, spoiler, self.encoding.echoes[self.strongest, 2]
        )
        profile, error = fit_profile(model, excited)
        if error > _LARGEST_ERROR:
            logger.warning(
                "The signal model is %.0f%% off a Bloch simulation of the slice in %s, so the maps may be "
                "biased. Is the pulse of block %d fully rephased, and the spoiler several cycles strong?",
                100 * error,
                self.blocks.path,
                self.blocks.numbers[self.strongest],
            )
        model.slice_profile = profile
        return model

    def _is_like_frames(self, place: int) -> bool:
        """Whether a pulse has the profile of the frames, wherever its slice is."""
        block, pulse, usual = self.blocks[place], self.blocks.rf(place), self.blocks[self.strongest]
        key = (*pulse.shape, *block.selection.round())
        if pulse.area == 0:
            return True
        if key not in self._alike:
            heights = np.linspace(0, 1.5, 32) * (self.encoding.thickness or 1)
            difference = small_tip_profile(block, heights) - small_tip_profile(usual, heights)
            self._alike[key] = np.abs(difference).max() < 0.05 and not block.selection[:2].any()
        return self._alike[key]

    def _is_excitation(self, place: int) -> bool:
        is_small = abs(self.blocks.rf(place).area) <= 1.01 * self.flips.max()
        return is_small and self._is_like_frames(place)

    def _felt_between(self, first: int, last: int) -> list[int]:
        """The pulses between two blocks, but for fat saturations and those of other slices."""
        felt = []
        for place in self._played[slice(*np.searchsorted(self._played, [first + 1, last]))].tolist():
            distance = abs(slice_offset(self.blocks, place) - self.player.centre)
            if self.player.misses_water(place):
                self.fat_saturations.add(place)
            elif not (distance > 0.5 * (self.encoding.thickness or math.inf) and self._is_excitation(place)):
                felt.append(place)
        return felt

    def _timing(self) -> tuple[np.ndarray, list[list[Preparation]]]:
        """Each frame's TR, and what leads up to it."""
        tr: list[float] = []
        leads = []
        for frame, place in enumerate(self.pulses.tolist()):
            previous = int(self.pulses[frame - 1]) if frame else -1
            free, lead = self._lead(frame, previous, place)
            if frame:
                if lead or free > _PAUSE * self.usual_tr:
                    usual = tr[-1] if tr else self.usual_tr
                    rest = free - min(free, max(usual, self.encoding.echo_times[previous]))
                    free, lead = free - rest, [Delay(frame, rest), *lead] if rest > 1e-9 else lead
                tr.append(free)
            leads.append(lead)
        tr.append(max(tr[-1] if tr else 0, self.encoding.echo_times[self.pulses[-1]]))
        return np.array(tr), leads

    def _lead(self, frame: int, previous: int, place: int) -> tuple[float, list[Preparation]]:
        """The idle seconds after the pulse `previous`, and all that follows up to `place`."""
        blocks, felt = self.blocks, self._felt_between(previous, place)
        # What is played, each with the time at which it starts and that from which the spins recover.
        events: list[tuple[float, float, int | Effect]] = []
        while felt:
            moment = blocks.centre_moments[[*felt[:2], place][1]] - blocks.centre_moments[felt[0]]
            is_dummy = self.dephasing < _DEPHASING or self.player.cycles(moment) >= _DEPHASING
            if is_dummy and self._is_excitation(felt[0]):
                events.append((blocks.centres[felt[0]], blocks.centres[felt[0]], felt.pop(0)))
                continue
            effect, origin = self.player.first_effect(felt, place), blocks.starts[felt[0]]
            if not effect.is_idle:
                events.append((origin + effect.start, origin + effect.end, effect))
            del felt[: effect.pulses]
        events.append((blocks.centres[place], blocks.centres[place], place))

        lead: list[Preparation] = []
        source: int | Effect = previous
        for number, (start, end, event) in enumerate(events):
            if isinstance(event, int) and isinstance(source, int) and source >= 0:
                extra = blocks.centre_moments[event] - blocks.centre_moments[source] - self.spoiler
                lead += [T2Prep(frame, 0.0)] if self.player.cycles(extra) >= _DEPHASING else []
            source = event
            if event != place:
                lead += self._as_preparations(frame, event, end - start, events[number + 1][0] - end)
        return events[0][0] - blocks.centres[previous], lead

    def _as_preparations(
        self, frame: int, event: int | Effect, span: float, wait: float
    ) -> list[Preparation]:
        if isinstance(event, int):
            tr = wait if wait <= _PAUSE * self.usual_tr else self.usual_tr
            pulse = Pulse(frame, abs(self.blocks.rf(event).area), tr, _phase(self.blocks[event].phase))
            return [pulse, Delay(frame, wait - tr)] if wait > tr else [pulse]
        if event.factor < 0.02:
            return [Inversion(frame, wait, max(-event.factor, 0), event.transverse)]
        span = max(span, event.transverse)
        return [T2Prep(frame, span, event.factor, span - event.transverse), Delay(frame, wait)]

    def _warn_if_not_rewound(self) -> None:
        extra = self.player.cycles(np.diff(self.blocks.centre_moments[self.pulses], axis=0) - self.spoiler)
        partly = (extra > 5 * _NEGLIGIBLE) & (extra < _DEPHASING)
        partly &= np.diff(self.blocks.centres[self.pulses]) < _PAUSE * self.usual_tr
        if partly.any():
            logger.warning(
                "The gradients after block %d of %s, and in %d more TRs, are not rewound as in the others. "
                "That weakens echoes which the signal model keeps, so T2 will be wrong.",
                self.blocks.numbers[self.pulses[partly.argmax()]],
                self.blocks.path,
                partly.sum() - 1,
            )

    def _period(self, tr: np.ndarray, leads: list[list[Preparation]]) -> tuple[int, float | None]:
        """The length of a train that is repeated for each partition or shot, and the pause after it.

        The shots then share their frames. That is exact only in the steady state, so a short scan of one
        slice keeps them apart.
        """
        count = len(tr)
        is_short = len(self.encoding.reach) == 2 and count <= _MOST_FRAMES_UNFOLDED
        if is_short or len(self.blocks.waiting_for("trigger")):
            return count, None
        turns = np.exp(1j * np.diff([self.blocks[place].phase for place in self.pulses], append=0))
        for period in range(2, count // 2 + 1):
            if count % period or not leads[period] or not isinstance(pause := leads[period][0], Delay):
                continue
            columns = (self.flips, tr, self.encoding.echo_times[self.pulses])
            shots = [each.reshape(-1, period) for each in columns] + [turns.reshape(-1, period)[:, :-1]]
            first = [[pause, *leads[0]], *leads[1:period]]
            if all(np.allclose(each, each[0], rtol=1e-3, atol=1e-5) for each in shots) and all(
                _summary(leads[frame]) == _summary(first[frame % period]) for frame in range(period, count)
            ):
                return period, float(pause.duration)
        return count, None


def _summary(lead: list[Preparation]) -> list[tuple[object, ...]]:
    """Preparations without their frame, and without rounding errors."""
    values = (vars(replace(each, frame=0)).values() for each in lead)
    return [tuple(round(float(value or 0) + 1e-7, 5) for value in each) for each in values]


def _phase(angle: float) -> float:
    """In [0, 2π). The file rounds to six digits, and exact quarter turns make the simulation faster."""
    quarters = angle / (np.pi / 2)
    return float((round(quarters) if abs(quarters - round(quarters)) < 1e-4 else quarters) % 4 * np.pi / 2)

"""How long the scanner waited for each trigger, which the sequence file cannot know."""

import numpy as np
from numpy.typing import ArrayLike

from mrftorch.errors import InputError
from mrftorch.io.pulseq.blocks import Blocks

_DAY = 86400
_TICKS = np.array([2.5e-3, 1e-3, 1e-4, 1e-5, 1e-6])  # seconds; Siemens counts the first


def from_heartbeat(blocks: Blocks, heartbeat: ArrayLike) -> np.ndarray:
    """The wait before each block, given the seconds from each trigger to the next."""
    triggers = blocks.waiting_for("trigger")
    if len(triggers) < 2:
        raise InputError(
            f"sequence.heartbeat_ms is set, but {blocks.path} has no triggers to time. Leave it out."
        )
    played, beats = np.diff(blocks.starts[triggers]), np.ravel(heartbeat).astype(float)
    if len(beats) not in (1, len(played)):
        raise InputError(
            f"sequence.heartbeat_ms has {len(beats)} values, but {blocks.path} has {len(triggers)} triggers. "
            f"Give one value, or the {len(played)} intervals."
        )
    # The operator shortens a soft delay to suit the heart.
    durations = blocks.each(lambda block: block.duration * ("soft delay" in block.waits))
    least = played - np.diff(np.cumsum(durations)[triggers])
    if not ((beats >= least - 1e-6) & (beats < 60)).all():
        raise InputError(
            f"sequence.heartbeat_ms is {np.round(1e3 * beats, 3).tolist()}, but {blocks.path} plays for "
            f"up to {1e3 * least.max():.0f} ms after a trigger. Give the milliseconds from each trigger that "
            "the scanner took to the next, with any beats that it skipped."
        )
    waiting = np.zeros(len(blocks.order))
    waiting[triggers[1:]] = beats - played
    return waiting


def from_time_stamps(blocks: Blocks, places: np.ndarray, stamps: np.ndarray) -> np.ndarray | None:
    """The wait before each block, given the clock at the readouts in `places`; None if that does not tell.

    ISMRMRD leaves the clock's unit open, so it is measured against the sequence between triggers.
    """
    if len(places) < 2:
        return None
    triggers = blocks.waiting_for("trigger")
    beats = np.searchsorted(triggers, places, side="right")
    times = blocks.starts[places] + [blocks.adc(place).times[0] for place in places]
    within = np.diff(beats) == 0
    ticks = np.diff(stamps.astype(float))
    if not (counted := ticks[within & (ticks >= 0)].sum()):
        return None
    tick = np.diff(times)[within & (ticks >= 0)].sum() / counted
    tick = next((each for each in _TICKS if abs(each / tick - 1) < 0.03), tick)
    late = np.concatenate([[0], np.cumsum(ticks * tick % _DAY)]) - times
    seen = np.unique(beats[beats > 0])
    offsets = np.array([late[beats == beat].mean() for beat in seen])
    spread = max((np.ptp(late[beats == beat]) for beat in seen), default=np.inf)
    # A beat without a readout has no stamp, which matters only if it has pulses.
    pulses = np.flatnonzero(blocks.each(lambda block: block.rf is not None))
    excited = np.unique(np.searchsorted(triggers, pulses[pulses < places[-1]], side="right"))
    if spread > 2 * tick + 1e-3 or not np.isin(excited[excited > 0], seen).all():
        return None
    waiting = np.zeros(len(blocks.order))
    waiting[triggers[seen[1:] - 1]] = np.diff(offsets)
    soft = np.cumsum(blocks.each(lambda block: block.duration * ("soft delay" in block.waits)))
    shortest = -np.diff(soft[triggers[seen - 1]]) - 2 * tick
    return waiting if (np.diff(offsets) >= shortest).all() else None

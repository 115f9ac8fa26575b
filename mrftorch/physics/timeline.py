"""A schedule reduced to the numbers that the two simulators read.

Both work in the frame of the latest pulse, which tips z towards +x. A change of RF phase then becomes a turn
of the transverse magnetisation, and the signal comes out demodulated.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mrftorch._runtime.tensors import is_tracked
from mrftorch.physics._values import is_readable
from mrftorch.physics.schedule import Delay, Inversion, Preparation, Schedule, T2Prep


class Tissues(NamedTuple):
    """Parameters of the simulated atoms, each (atoms,)."""

    r1: Tensor  # 1 / T1
    r2: Tensor  # 1 / T2
    df: Tensor
    b1: Tensor


class Timeline(NamedTuple):
    """What leads up to each pulse, and when its echo is read."""

    flip: Tensor  # (frames,), like the next five
    te: Tensor
    gap: Tensor  # the TR of the previous frame
    elapsed: Tensor  # seconds since the previous pulse, delays included
    turn: Tensor  # change of RF phase
    carry: Tensor  # factor on the transverse states: 0 after a spoiler, and −1 for a half turn if `real`
    prepared: tuple[int, ...]  # the frame of each effect
    effects: Tensor  # (effects, 3): a factor on Mz, seconds of T2 decay of Mz, then seconds of recovery
    real: bool  # every state stays real, and `turn` and off-resonance can be left out

    @property
    def tensors(self) -> list[Tensor]:
        return [value for value in self if isinstance(value, Tensor)]


def build_timeline(schedule: Schedule, like: Tensor, *, on_resonance: bool) -> Timeline:
    """The timeline in the precision and on the device of `like`."""
    flip, tr, te = (
        value.to(like).expand(schedule.frames) for value in (schedule.flip, schedule.tr, schedule.te)
    )
    phase = schedule.rf_phase.double().expand(schedule.frames)
    turn = torch.remainder(phase.diff(prepend=phase[:1]) + math.pi, 2 * math.pi) - math.pi
    real = on_resonance and is_readable(phase) and not is_tracked(phase) and _on_one_axis(phase)
    carry = (turn.cos().sign() if real else torch.ones_like(turn)).detach().to(like)

    gap = elapsed = torch.cat([tr.new_zeros(1), tr[:-1]])
    zero, one = like.new_zeros(()), like.new_ones(())
    effects = [like.new_zeros(0, 3)]
    prepared: list[int] = []
    for preparation in schedule.preparations:
        here = torch.arange(schedule.frames, device=like.device) == preparation.frame
        for effect in _effects(preparation, zero, one):
            effects.append(
                torch.stack([torch.as_tensor(value).to(like).reshape(1) for value in effect], dim=1)
            )
            elapsed = elapsed + here * effects[-1][0, 2]
            prepared.append(preparation.frame)
        if not isinstance(preparation, Delay):
            carry = carry * ~here
    return Timeline(flip, te, gap, elapsed, turn.to(like), carry, tuple(prepared), torch.cat(effects), real)


def _effects(preparation: Preparation, zero: Tensor, one: Tensor) -> list[tuple[Tensor | float, ...]]:
    if isinstance(preparation, Inversion):
        transverse = zero if preparation.transverse is None else preparation.transverse
        return [(-preparation.efficiency, transverse, preparation.time)]
    if isinstance(preparation, T2Prep):
        factor, upright = (
            one if preparation.efficiency is None else preparation.efficiency,
            preparation.longitudinal,
        )
        if upright is None:
            return [(factor, preparation.duration, zero)]
        # Half of that time it points down, and half up.
        return [(-factor, preparation.duration - upright, upright / 2), (-one, zero, upright / 2)]
    assert isinstance(preparation, Delay)
    return [(one, zero, preparation.duration)]


def _on_one_axis(phase: Tensor) -> bool:
    """Whether the phases differ by multiples of π, but for the rounding that they have been through."""
    was_single = torch.equal(phase.float().double(), phase)
    rounding = 2 * torch.finfo(torch.float32 if was_single else torch.float64).eps
    return bool(((phase - phase[0]).sin().abs() <= rounding * (phase.abs() + phase[0].abs())).all())

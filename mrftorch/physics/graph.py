"""The extended phase graph in differentiable torch operations, for any device.

For each order k ≥ 0 the state is `rising` F(k), `falling` conj F(−k) and `stored` Z(k). A balanced sequence
is the graph with one order and no shift, which is the Bloch equation.
"""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils.checkpoint import checkpoint

from mrftorch._runtime.tensors import times
from mrftorch.physics._values import is_readable
from mrftorch.physics.timeline import Timeline, Tissues

_VALUES_AT_ONCE = 2**24


def simulate(
    timeline: Timeline, tissues: Tissues, profile: Tensor, states: int | None, basis: Tensor | None
) -> Tensor:
    """Signals (atoms, frames), or `signals @ basis.conj()`; real if the timeline and the basis are.

    `states` is None for a balanced sequence. Many atoms go in chunks, which the backward pass plays again.
    """

    def chunk(*values: Tensor) -> Tensor:
        signals = _signals(timeline, Tissues(*values), profile, states)
        return signals if basis is None else times(signals, basis.conj())

    inputs = (*tissues, *timeline.tensors, profile)
    recorded = torch.is_grad_enabled() and any(value.requires_grad for value in inputs)
    size = 1 + _VALUES_AT_ONCE // (len(timeline.flip) * len(profile) * (states if recorded and states else 1))
    if len(tissues.r1) <= size:
        return chunk(*tissues)
    replayed = recorded and all(map(is_readable, inputs))
    run: Callable[..., Tensor] = partial(checkpoint, chunk, use_reentrant=False) if replayed else chunk
    return torch.cat([run(*values) for values in zip(*(value.split(size) for value in tissues), strict=True)])


def _signals(timeline: Timeline, tissues: Tissues, profile: Tensor, states: int | None) -> Tensor:
    # The axes are frame, order, atom and position in the slice.
    r1, r2, df, b1 = (value[:, None] for value in tissues)
    flip, te, gap, elapsed, turn, carry = (value[:, None, None, None] for value in timeline[:6])
    angle = flip * b1 * profile
    decay, echo = carry * torch.exp(-elapsed * r2), torch.exp(-te * r2)
    if not timeline.real:
        decay = decay * torch.exp(-1j * (turn + 2 * math.pi * df * elapsed))
        echo = echo * torch.exp(-2j * math.pi * df * te)
    relaxations, recoveries = _longitudinal(timeline, gap, r1, r2)

    frames = len(flip)
    rising = falling = decay.new_zeros(angle.shape[1:])
    stored = torch.ones_like(rising)
    echoes = []
    steps = zip(
        angle.sin(), angle.cos(), -((angle / 2).sin() ** 2), decay, relaxations, recoveries, strict=True
    )
    for frame, (sine, cosine, loss, transverse, relaxation, recovery) in enumerate(steps):
        if states is None:
            rising = rising * transverse
            falling = rising.conj()
            stored = torch.addcmul(recovery, stored, relaxation)
        else:
            # Higher orders are still empty, or could not come back to order 0 before the train ends.
            orders = min(states, frame + 1, frames - frame)
            falling = _resized(falling[1:], orders) * transverse.conj()
            rising = torch.cat([falling[:1].conj(), rising[: orders - 1] * transverse])
            stored = torch.addcmul(_resized(recovery, orders), _resized(stored, orders), relaxation)
        across = rising + falling
        change = torch.addcmul(sine * stored, loss, across)
        stored = torch.addcmul(cosine * stored, sine, across, value=-0.5)
        rising, falling = rising + change, falling + change
        # A view would keep all orders of every frame alive.
        echoes.append(rising[:1].clone())
    return (torch.stack(echoes) * echo).mean(dim=(1, 3)).T.contiguous()


def _longitudinal(
    timeline: Timeline, gap: Tensor, r1: Tensor, r2: Tensor
) -> tuple[list[Tensor], list[Tensor]]:
    """For each frame, the factor on Mz since the previous pulse and the term added to it."""
    relaxations, recoveries = list(torch.exp(-gap * r1)), list(-torch.expm1(-gap * r1))
    for frame, (factor, t2_time, wait) in zip(timeline.prepared, timeline.effects, strict=True):
        kept = factor * torch.exp(-t2_time * r2 - wait * r1)
        relaxations[frame] = relaxations[frame] * kept
        recoveries[frame] = recoveries[frame] * kept - torch.expm1(-wait * r1)
    return relaxations, recoveries


def _resized(state: Tensor, orders: int) -> Tensor:
    missing = orders - len(state)
    return state if missing == 0 else state[:orders] if missing < 0 else pad(state, (0, 0, 0, 0, 0, missing))

"""The phase graph of `graph.py` compiled for the CPU, a block of atoms at a time, without gradients.

Tensors on another device come here and go back, which is quicker than launching many steps for each frame.

The gradient's shift moves no data: the row that holds order 0 slides along `rising` and `falling`. A complex
state takes two rows.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from mrftorch._runtime.kernels import Array, inner_kernel, lean_kernel
from mrftorch._runtime.tensors import move_together
from mrftorch._runtime.threads import run_in_chunks
from mrftorch.physics.timeline import Timeline, Tissues
from mrftorch.physics.vectors import BYTES, decay, load, sine_and_haversine, store

_COLUMNS_AT_ONCE = 4
_FRAMES_AT_ONCE = 64


def simulate(
    timeline: Timeline, tissues: Tissues, profile: Tensor, states: Tensor | None, weights: Tensor | None
) -> Tensor:
    """Signals (atoms, frames, 2) as real and imaginary parts, or their product with `weights`.

    Args:
        states: (atoms,) orders that each atom needs; None for a balanced sequence.
        weights: Real (frames, columns) for a real timeline, else (2 frames, columns) with the rows for real
            and imaginary parts in turn. The result is then (atoms, columns), and no signal is ever stored.
    """
    atoms, frames, dtype = len(tissues.r1), len(timeline.flip), tissues.r1.dtype
    width, parts = BYTES // dtype.itemsize, 1 if timeline.real else 2
    columns, table = 2 * frames if weights is None else weights.shape[1], torch.stack(timeline[:6], dim=1)
    matrix = table[:0] if weights is None else pad(weights, (0, -columns % _COLUMNS_AT_ONCE))
    needed = torch.ones_like(tissues.r1, dtype=torch.int64) if states is None else states.to(table.device)
    table, effects, profile, matrix, values, needed = move_together(
        [table, timeline.effects, profile, matrix, torch.stack(tissues), needed], "cpu"
    )
    members, orders = _group(needed, width)
    parameters, prepared = values[:, members].transpose(0, 1), torch.tensor([*timeline.prepared, frames])
    arrays = [
        value.detach().contiguous().numpy()
        for value in (table, prepared, effects, profile, parameters, orders, members, matrix)
    ]
    # NumPy asks the system for huge pages, which makes the first write several times faster.
    result = np.zeros((atoms, columns), dtype=arrays[0].dtype)

    def work(first: int, last: int) -> None:
        # Torch aligns its memory to cache lines.
        space = torch.empty(4, max(parts * (frames + 1), matrix.shape[1]), width, dtype=dtype, device="cpu")
        _blocks(first, last, *arrays, int(states is not None), parts, space.numpy(), result)

    run_in_chunks(work, len(members), 4)
    return torch.from_numpy(result if weights is not None else result.reshape(atoms, frames, 2)).to(
        tissues.r1.device
    )


def _group(states: Tensor, width: int) -> tuple[Tensor, Tensor]:
    """Atoms (blocks, width) and each block's number of orders. Repeats fill the gaps.

    No block mixes numbers of orders, so an atom's signal does not depend on the others in the call.
    """
    ranked, order = states.sort(stable=True)
    groups = order.split(ranked.unique_consecutive(return_counts=True)[1].tolist())
    members = torch.cat(
        [part for group in groups for part in (group, group[-1:].expand(-len(group) % width))]
    )
    return members.view(-1, width), states[members[::width]]


@lean_kernel
def _blocks(
    first: int,
    last: int,
    table: Array,
    prepared: Array,
    effects: Array,
    profile: Array,
    parameters: Array,
    orders: Array,
    members: Array,
    weights: Array,
    shift: int,
    parts: int,
    space: Array,
    result: Array,
) -> None:
    frames, trace = len(table), space[3]
    for block in range(first, last):
        _clear(trace, parts * frames)
        for scale in profile:
            _play(
                table,
                prepared,
                effects,
                parameters[block],
                scale,
                len(profile),
                orders[block],
                shift,
                parts,
                space,
            )
        if len(weights):
            _multiply(trace, weights, space[0])
        source, step = (space[0], 1) if len(weights) else (trace, 3 - parts)
        _write(source, members[block], step, result)


@inner_kernel
def _play(
    table: Array,
    prepared: Array,
    effects: Array,
    parameters: Array,
    scale: float,
    positions: int,
    states: int,
    shift: int,
    parts: int,
    space: Array,
) -> None:
    """Add the signal of one position in the slice to `space[3]`."""
    frames = len(table)
    rising, falling, stored, trace = space[0], space[1], space[2], space[3]
    r1, r2, b1 = load(parameters, 0), load(parameters, 1), load(parameters, 3) * scale
    omega = load(parameters, 2) * (2 * math.pi)
    _clear(rising, parts)
    _clear(falling, parts * (1 + shift * frames))
    _clear(stored, parts * states)
    store(stored, 0, 1.0)

    relaxed = decayed = echo = r1
    last_gap = last_elapsed = last_te = -1.0
    event = 0
    for frame in range(frames):
        flip, te, gap = table[frame, 0], table[frame, 1], table[frame, 2]
        elapsed, turn, carry = table[frame, 3], table[frame, 4], table[frame, 5]
        if gap != last_gap:
            relaxed, last_gap = decay(r1 * gap), gap
        if elapsed != last_elapsed:
            decayed, last_elapsed = decay(r2 * elapsed), elapsed
        if te != last_te:
            echo, last_te = decay(r2 * te) * (1 / positions), te
        e1, recovery, e2 = relaxed, 1.0 - relaxed, decayed * carry
        while prepared[event] == frame:
            waited = decay(r1 * effects[event, 2])
            kept = effects[event, 0] * decay(r2 * effects[event, 1]) * waited
            e1, recovery = e1 * kept, recovery * kept + (1.0 - waited)
            event += 1
        sine, haversine = sine_and_haversine(b1 * flip)
        cosine = 1.0 - 2.0 * haversine

        active = min(states, frame + 1, frames - frame)
        up, down = parts * shift * (frames - frame), parts * shift * frame
        if shift:
            store(rising, up, load(falling, down))
            if parts == 2:
                store(rising, up + 1, 0.0 - load(falling, down + 1))
        if parts == 2:
            turn_sine, turn_haversine = sine_and_haversine(omega * elapsed + turn)
            for row in range(0, 2 * active, 2):
                _turn(rising, up + row, 1.0 - 2.0 * turn_haversine, 0.0 - turn_sine)
                _turn(falling, down + row, 1.0 - 2.0 * turn_haversine, turn_sine)

        # Relaxation and pulse in one pass. Its factors are real, so it treats both parts of a state alike.
        lost, tipped = haversine * e2, sine * e1
        raised, stays = 0.5 * sine * e2, cosine * e1
        for row in range(parts * active):
            f, g, z = load(rising, up + row), load(falling, down + row), load(stored, row)
            change = tipped * z - lost * (f + g)
            z = stays * z - raised * (f + g)
            if row == 0:
                change, z = change + sine * recovery, z + cosine * recovery
            store(rising, up + row, e2 * f + change)
            store(falling, down + row, e2 * g + change)
            store(stored, row, z)

        if parts == 1:
            store(trace, frame, load(trace, frame) + echo * load(rising, up))
        else:
            sine, haversine = sine_and_haversine(omega * te)
            x, y, cosine = echo * load(rising, up), echo * load(rising, up + 1), 1.0 - 2.0 * haversine
            store(trace, 2 * frame, load(trace, 2 * frame) + cosine * x + sine * y)
            store(trace, 2 * frame + 1, load(trace, 2 * frame + 1) + cosine * y - sine * x)


@inner_kernel
def _turn(state: Array, row: int, cosine: Any, sine: Any) -> None:
    x, y = load(state, row), load(state, row + 1)
    store(state, row, cosine * x - sine * y)
    store(state, row + 1, cosine * y + sine * x)


@inner_kernel
def _clear(state: Array, rows: int) -> None:
    for row in range(rows):
        store(state, row, 0.0)


@inner_kernel
def _write(source: Array, atoms: Array, step: int, result: Array) -> None:
    """Transpose the rows of `source` into every `step`-th column of `result`."""
    rows = result.shape[1] // step
    for start in range(0, rows, _FRAMES_AT_ONCE):
        for lane in range(len(atoms)):
            atom = atoms[lane]
            for row in range(start, min(start + _FRAMES_AT_ONCE, rows)):
                result[atom, row * step] = source[row, lane]


@inner_kernel
def _multiply(trace: Array, weights: Array, sums: Array) -> None:
    for column in range(0, weights.shape[1], _COLUMNS_AT_ONCE):
        a = b = c = d = load(trace, 0) * 0.0
        for row in range(len(weights)):
            signal = load(trace, row)
            a, b = a + signal * weights[row, column], b + signal * weights[row, column + 1]
            c, d = c + signal * weights[row, column + 2], d + signal * weights[row, column + 3]
        store(sums, column, a)
        store(sums, column + 1, b)
        store(sums, column + 2, c)
        store(sums, column + 3, d)

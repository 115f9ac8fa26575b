"""The slice profile, fitted to a Bloch simulation of the train.

The models scale each flip by a few numbers and take the mean. A real pulse also twists the phase across the
slice, by an amount that grows with the flip, and a spoiler of a few cycles leaves some echoes visible.
Sampling the pulse's profile misses both, and can put T2 off by 15%. So the numbers are chosen to give the
simulated signals of a range of tissues, which also takes fewer of them.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from numpy.polynomial import chebyshev
from torch import Tensor

from mrftorch.io.pulseq.blocks import Block
from mrftorch.io.pulseq.pulses import in_steps, rotated, rotations
from mrftorch.physics.models import FISP, SignalModel
from mrftorch.physics.schedule import Schedule
from mrftorch.physics.timeline import build_timeline

# T1, T2, B1, and the off-resonance in cycles per TR, which only a balanced train feels.
_TISSUES = np.array(
    [
        [0.35, 0.05, 1, 0.1],
        [0.7, 0.07, 0.85, 0],
        [1.0, 0.04, 1, -0.2],
        [1.2, 0.09, 1.15, 0.2],
        [2.0, 0.25, 1, 0],
    ]
)
_POSITIONS = 6
_LARGEST = 1.3
_WIDTH = 3  # thicknesses
_ORDERS = 96  # spins in each cycle of the spoiler
_STRONG_SPOILER = 12  # cycles across the slice, beyond which no stray echo is left
_MOST_FRAMES = 1500
_DEGREE = 8


class Slice(NamedTuple):
    """A pulse, and the moments along z of each TR and up to the echo. A spoiler in the plane is infinite."""

    block: Block
    thickness: float
    spoiler: float
    echo: float


def fit_profile(model: SignalModel, excited: Slice) -> tuple[Tensor, float]:
    """The profile for a `model` that has none, and the largest relative error that it leaves in a signal."""
    from scipy.interpolate import CubicSpline
    from scipy.optimize import least_squares

    tissues = _TISSUES.T.copy()
    tissues[3] *= 0 if isinstance(model, FISP) else 1 / float(model.schedule.tr.median())
    wanted = _signals(model.schedule, excited, *tissues[..., None])
    wanted /= np.linalg.norm(wanted, axis=1, keepdims=True)
    t1, t2, b1, df = torch.from_numpy(tissues)
    scales = _LARGEST * torch.linspace(0, 1, 25, dtype=torch.float64)[1:] ** 1.5
    table = model(t1, t2, df, b1 * scales[:, None])[..., : wanted.shape[1]]
    signal_at = CubicSpline(torch.cat([-scales.flip(0), scales]), torch.cat([-table.flip(0), table]).numpy())

    def errors(profile: np.ndarray) -> np.ndarray:
        signals = signal_at(profile).sum(axis=0)
        factors = np.vecdot(signals, wanted) / np.vecdot(signals, signals)
        return (factors[:, None] * signals - wanted).view(float)

    def misfit(profile: np.ndarray, start: np.ndarray) -> np.ndarray:
        # Staying near the start settles what the signals leave open.
        return np.concatenate([errors(profile).ravel(), 2e-3 * (profile - start)])

    starts = (
        1 - (1 - edge) * np.linspace(0, 1, _POSITIONS) ** power for edge in (0.3, 0.05) for power in (1, 3)
    )
    fits = (least_squares(misfit, each, bounds=(-1, _LARGEST), args=(each,), ftol=1e-3) for each in starts)
    profile = np.sort(min(fits, key=lambda fit: fit.cost).x)[::-1].round(3)
    return torch.from_numpy(profile), float(np.linalg.norm(errors(profile), axis=1).max())


def _signals(
    schedule: Schedule, excited: Slice, t1: np.ndarray, t2: np.ndarray, b1: np.ndarray, df: np.ndarray
) -> np.ndarray:
    """(tissues, frames), from spins across the slice, in the conventions of the models."""
    played, read = schedule._unrolled()
    read = (read or list(range(played.frames)))[:_MOST_FRAMES]
    line = build_timeline(played, played.flip, on_resonance=False)
    flip, te, gap, elapsed, turn, carry = (each.numpy() for each in line[:6])
    cycles = abs(excited.spoiler) * excited.thickness
    count = int(_WIDTH * _ORDERS * (max(cycles, 1) if cycles < _STRONG_SPOILER else 5))
    heights = _WIDTH * excited.thickness * ((np.arange(count) + 0.5) / count - 0.5)
    dephased = heights * excited.spoiler if cycles < _STRONG_SPOILER else np.arange(count) * (5**0.5 - 1) / 2
    spoiler, receiver = (np.exp(2j * np.pi * each).astype("F") for each in (dephased, heights * excited.echo))
    largest = flip.max() * b1.max()
    series = _pulse_series(excited.block, heights, largest)
    weights = chebyshev.chebvander(flip[:, None] * b1.T / largest, _DEGREE).astype("f")

    effects: dict[int, list[np.ndarray]] = {}
    for frame, effect in zip(line.prepared, line.effects.numpy(), strict=True):
        effects.setdefault(frame, []).append(effect)
    across, along = np.zeros((len(t1), count), "F"), np.ones((len(t1), count), "f")
    signals = []
    for frame in range(read[-1] + 1):
        along = 1 + (along - 1) * np.exp(-gap[frame] / t1).astype("f")
        for factor, decaying, wait in effects.get(frame, []):
            along = (1 + (along * factor * np.exp(-decaying / t2) - 1) * np.exp(-wait / t1)).astype("f")
        decay = carry[frame] * np.exp(-elapsed[frame] * (1 / t2 + 2j * np.pi * df) - 1j * turn[frame])
        across, along = rotated(
            across * decay.astype("F") * spoiler, along, *(weights[frame] @ series).view("F")
        )
        signals.append((across * receiver).sum(1) * np.exp(-te[frame] * (1 / t2 + 2j * np.pi * df))[:, 0])
    return np.array(signals)[read].T.copy()


def _pulse_series(block: Block, heights: np.ndarray, largest: float) -> np.ndarray:
    """Chebyshev series (2, terms, 2 heights) in flip / `largest`, of the Cayley-Klein parameters.

    The pulse tips towards x and takes no time: the precession before and after its centre is taken out.
    """
    assert block.rf is not None
    pulse = replace(block.rf, frequency=0.0)
    steps = in_steps([replace(block, rf=pulse)], np.zeros(1))
    nodes = chebyshev.chebpts1(_DEGREE + 1)
    a, b = np.ones((len(nodes), len(heights)), complex), np.zeros(())
    for c, d in rotations(steps, np.outer(heights, [0, 0, 1]), 1j * nodes[:, None] * largest / pulse.area):
        a, b = c * a - d * b.conj(), d * a.conj() + c * b
    start, end = block.moment(pulse.waveform.times[[0, -1]])[:, 2] - block.centre_moment[2]
    a, b = (
        a * np.exp(-1j * np.pi * heights * (end - start)),
        b * np.exp(-1j * np.pi * heights * (end + start)),
    )
    return np.stack([chebyshev.chebfit(nodes, each.view(float), _DEGREE) for each in (a, b)]).astype("f")

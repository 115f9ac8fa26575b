"""Noisy scans of random phantoms. Each follows from the seed and its step, which makes resuming exact."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from experiments.training.parts import sampling
from experiments.training.settings import Scans
from mrftorch.operators import LinearOperator
from mrftorch.phantoms import Phantom, brain, from_maps
from mrftorch.physics.models import SignalModel

# A head costs more than a step, so each serves many patches before a new one takes its place.
_STEPS_PER_HEAD = 24
_HEADS_IN_USE = 12
_HEAD, _SAMPLING, _PATCH, _VALIDATION = range(4)


class Truth(NamedTuple):
    """Maps `(*batch, rows, columns)`, and coefficients `(*batch, rank, rows, columns)`."""

    t1: Tensor
    t2: Tensor
    coefficients: Tensor


class Batch(NamedTuple):
    kspace: Tensor
    operator: LinearOperator
    truth: Truth


def random_head(size: int, random: np.random.Generator) -> Phantom:
    """A head with lesions and smooth changes. Half of all heads have mixed borders, and half have grain."""
    finer = int(random.integers(1, 3))
    head = brain(
        (finer * size, finer * size),
        seed=int(random.integers(2**62)),
        variation=max(0.0, random.uniform(-0.04, 0.12)),
        lesions=int(random.integers(8)),
        phase=random.uniform(0.01, 1.5),
    )
    density = head.maps["pd"]

    def mean(image: Tensor) -> Tensor:
        return avg_pool2d(image[None], finer)[0]

    weight = mean(density.abs())
    rates = {name: mean(density.abs() / head.maps[name].clamp(min=1e-3)) for name in ("t1", "t2")}
    maps = {name: weight / rate.clamp(min=1e-9) for name, rate in rates.items()}
    maps["pd"] = torch.complex(mean(density.real), mean(density.imag))
    # Without grain the network learns that all fine detail is noise.
    strength, width = max(0.0, random.uniform(-0.15, 0.15)), int(random.integers(1, 5))
    for name, image in maps.items():
        noise = torch.from_numpy(random.standard_normal((1, size + width - 1, size + width - 1), np.float32))
        maps[name] = image * torch.exp(strength * width * avg_pool2d(noise, width, stride=1)[0])
    return from_maps(maps)


def validation_head(size: int, number: int) -> Phantom:
    """A head that no training sees, whatever its seed."""
    return random_head(size, np.random.default_rng([_VALIDATION, number]))


class TrainingScans:
    """Square patches of random heads, each scanned as if it were the whole field of view.

    For speed the signals are cut to the subspace before they are sampled. Validation scans are not.
    """

    def __init__(self, scans: Scans, model: SignalModel, basis: Tensor, seed: int) -> None:
        self.scans, self.model, self.basis, self.seed = scans, model, basis, seed
        self.operators = []
        for ratio in scans.ratios:
            operator = sampling(scans.sampling, scans.size, len(basis), ratio, scans.coils).in_subspace(basis)
            weights = operator.density_weights()
            self.operators.append((operator, operator if weights is None else operator.weighted(weights)))
        self._head = lru_cache(2 * _HEADS_IN_USE)(self._new_head)

    def batch(self, step: int, members: range) -> Batch:
        """Those scans of a step that `members` numbers; the processes of one training each take their own."""
        plain, weighted = self.operators[self._random(_SAMPLING, step).integers(len(self.operators))]
        randoms = [self._random(_PATCH, step, member) for member in members]
        patches = [self._patch(step, random) for random in randoms]
        truth = Truth(*(torch.stack(images).to(self.basis.device) for images in zip(*patches, strict=True)))
        kspace, (lowest, highest) = plain(truth.coefficients), self.scans.snr_db
        for scan, random in zip(kspace, randoms, strict=True):
            parts = torch.view_as_real(scan)
            deviation = parts.square().mean().sqrt() * 10 ** (-random.uniform(lowest, highest) / 20)
            parts += deviation * torch.from_numpy(random.standard_normal(parts.shape, np.float32)).to(parts)
        return Batch(kspace, weighted, truth)

    def _patch(self, step: int, random: np.random.Generator) -> Truth:
        head, size = (
            self._head(step // _STEPS_PER_HEAD + int(random.integers(_HEADS_IN_USE))),
            self.scans.size,
        )
        filled = head.t1.nonzero()
        row, column = (
            (filled[random.integers(len(filled))] - size // 2).clamp(0, len(head.t1) - size).tolist()
        )
        turns = int(random.integers(4))
        return Truth(
            *(image[..., row : row + size, column : column + size].rot90(turns, (-2, -1)) for image in head)
        )

    def _new_head(self, number: int) -> Truth:
        random, (smallest, largest) = self._random(_HEAD, number), self.scans.head_size
        head = random_head(int(random.integers(smallest, largest, endpoint=True)), random)
        t1, t2, density = (head.maps[name] for name in ("t1", "t2", "pd"))
        coefficients = density.new_zeros(*density.shape, self.basis.shape[1])
        signals = self.model.encoded(self.basis.cpu(), t1=t1[head.mask], t2=t2[head.mask])
        coefficients[head.mask] = density[head.mask][:, None] * signals
        return Truth(t1, t2, coefficients.movedim(-1, 0))

    def _random(self, purpose: int, *numbers: int) -> np.random.Generator:
        return np.random.default_rng([purpose, self.seed, *numbers])

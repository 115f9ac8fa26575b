"""Noisy scans of patches of heads. Each follows from the seed and its step, which makes resuming exact."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils.data import Dataset

from mrftorch.dictionary.dictionary import Dictionary
from mrftorch.phantoms import Phantom
from mrftorch.training.heads import RandomHeads
from mrftorch.training.parts import b1_field, sampling
from mrftorch.training.settings import Settings

# A random head costs more than a step, so each serves many patches before a new one takes its place.
_STEPS_PER_HEAD, _HEADS_IN_USE = 24, 12
_SAMPLING, _PATCH = 1, 2
# The largest factors on T1, T2 and the density: in a whole patch, and in a lesion.
_OVERALL, _LESION = 1.15, 2.0


class Example(NamedTuple):
    """A scan by the operator `sampling`, and its truth: maps, and coefficients `(rank, rows, columns)`."""

    kspace: Tensor
    sampling: int
    maps: dict[str, Tensor]
    mask: Tensor
    coefficients: Tensor


class TrainingScans(Dataset[Example]):
    """The scans of a training, `settings.batch` for each step. A patch is scanned as a whole field of view.

    For speed the signals are cut to the subspace before they are sampled. Validation scans are not.
    """

    def __init__(
        self, settings: Settings, heads: RandomHeads | Sequence[Phantom], dictionary: Dictionary
    ) -> None:
        assert dictionary.basis is not None
        self.settings, self.heads, scans = settings, heads, settings.scans
        self.model, self.basis = dictionary.model, dictionary.basis.cpu()
        self.operators = [
            sampling(scans, (scans.size, scans.size), dictionary.frames, ratio).in_subspace(self.basis)
            for ratio in scans.ratios
        ]

    def __len__(self) -> int:
        return self.settings.steps * self.settings.batch

    @torch.no_grad()
    def __getitem__(self, number: int) -> Example:
        step, member = divmod(number, self.settings.batch)
        random = np.random.default_rng([_PATCH, self.settings.seed, step, member])
        if isinstance(self.heads, RandomHeads):
            head = self.heads[step // _STEPS_PER_HEAD + int(random.integers(_HEADS_IN_USE))]
        else:
            head = self.heads[int(random.integers(len(self.heads)))]
        maps, mask = _patch(head, self.settings.scans.size, random)
        maps = _varied(maps, random)
        if self.settings.network.b1 is not None:
            maps["b1"] = b1_field(mask.shape, self.settings.network.b1, random)
        coefficients = self._coefficients(maps)
        choice = np.random.default_rng([_SAMPLING, self.settings.seed, step]).integers(len(self.operators))
        kspace = self.operators[choice](coefficients)
        parts = torch.view_as_real(kspace)
        lowest, highest = self.settings.scans.snr_db
        deviation = parts.square().mean().sqrt() * 10 ** (-random.uniform(lowest, highest) / 20)
        parts += deviation * torch.from_numpy(random.standard_normal(parts.shape, np.float32))
        return Example(kspace, int(choice), maps, mask, coefficients)

    def _coefficients(self, maps: dict[str, Tensor]) -> Tensor:
        assert self.model is not None
        density, filled = maps["pd"], maps["pd"] != 0
        values = {name: image[filled] for name, image in maps.items() if name != "pd"}
        signals = self.model(**values).to(density.dtype) @ self.basis.conj().to(density.dtype)
        coefficients = density.new_zeros(*density.shape, self.basis.shape[1])
        coefficients[filled] = density[filled][:, None] * signals
        return coefficients.movedim(-1, 0)


def _patch(head: Phantom, size: int, random: np.random.Generator) -> tuple[dict[str, Tensor], Tensor]:
    """A square around a voxel of the mask, turned and mirrored at random."""
    filled = head.mask.nonzero()
    row, column = filled[random.integers(len(filled))].tolist()
    turns, mirrored = int(random.integers(4)), bool(random.integers(2))

    def cut(image: Tensor) -> Tensor:
        square = pad(image, [size // 2, size] * 2)[row : row + size, column : column + size]
        return (square.T if mirrored else square).rot90(turns)

    # The transform wraps around, which gives a patch edges that no head has.
    inner = pad(torch.ones(size - 2, size - 2, dtype=torch.bool), [1] * 4)
    return {name: cut(head.maps[name]) for name in ("t1", "t2", "pd")}, cut(head.mask) & inner


def _varied(maps: dict[str, Tensor], random: np.random.Generator) -> dict[str, Tensor]:
    """Other values, another phase and at times a lesion, so that the network cannot learn any by heart."""
    size = len(maps["pd"])
    rows, columns = torch.meshgrid(*[torch.arange(size) - size / 2] * 2, indexing="ij")
    centre, radius = random.uniform(-0.4 * size, 0.4 * size, 2), random.uniform(1, 6)
    lesion = (radius - torch.hypot(rows - centre[0], columns - centre[1])).clamp(0, 1) * int(
        random.integers(2)
    )
    maps = {
        name: image * _OVERALL ** random.uniform(-1, 1) * _LESION ** (random.uniform(-1, 1) * lesion)
        for name, image in maps.items()
    }
    slopes = random.normal(0, 0.02, 2)
    phase = torch.exp(1j * (random.uniform(0, 7) + slopes[0] * rows + slopes[1] * columns))
    return maps | {"pd": phase * (maps["pd"].conj() if random.integers(2) else maps["pd"])}

"""What the experiments run on: a flip train, a phantom, and the sizes."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

import mrftorch as mrf
from experiments.common import reference_data
from experiments.paper.literal import LiteralSearch
from mrftorch.dictionary.grids import paper_grid
from mrftorch.io import read_map, read_schedule
from mrftorch.phantoms import BRAINWEB, Phantom, brain, from_labels
from mrftorch.physics.trains import paper_schedule
from mrftorch.recon.atom_search import search_points

PAPER_ATOMS = 48_682


class Sizes(NamedTuple):
    """`side` is that of the paper's images; the added experiments use a half or a quarter of it.

    `sample` is the number of voxels on which the literal Algorithm 1 is counted.
    """

    side: int
    frames: int
    rank: int
    atoms: int
    atom_counts: tuple[int, ...]
    sample: int


FULL = Sizes(256, 1024, 48, PAPER_ATOMS, (1_000, 3_000, 10_000, 30_000, 100_000, 300_000, 1_000_000), 512)
QUICK = Sizes(64, 256, 32, 900, (100, 400, 1_600), 16)


class Indexed(NamedTuple):
    """A dictionary with the tree on its unit atoms, for a real density."""

    dictionary: mrf.Dictionary
    tree: mrf.CoverTree
    literal: LiteralSearch


@dataclass
class Setup:
    """`phantom(side)` makes the object. Each dictionary is simulated when it is first needed."""

    model: mrf.BalancedSSFP
    phantom: Callable[[int], Phantom]
    sizes: Sizes

    @cached_property
    def compressed(self) -> Indexed:
        return indexed(mrf.Dictionary.simulate(self.model, rank=self.sizes.rank, **self._grid))

    @cached_property
    def full_length(self) -> Indexed:
        return indexed(mrf.Dictionary.simulate(self.model, **self._grid))

    def with_atoms(self, count: int) -> Indexed:
        """A coarser or finer dictionary over the same ranges, in the same subspace."""
        values, basis = grid(count), self.compressed.dictionary.basis
        return indexed(mrf.Dictionary(self.model.encoded(basis, **values), values, basis=basis))

    @property
    def _grid(self) -> dict[str, Any]:
        return grid(self.sizes.atoms)


def indexed(dictionary: mrf.Dictionary) -> Indexed:
    tree = mrf.CoverTree(search_points(dictionary)[1])
    return Indexed(dictionary, tree, LiteralSearch(tree))


def grid(count: int) -> dict[str, Tensor]:
    """The default grid, with both axes refined alike to give about `count` atoms."""
    axes = {name: values.unique().log10() for name, values in paper_grid().items()}
    factor = math.sqrt(count / PAPER_ATOMS)
    return mrf.parameter_grid(
        **{name: torch.logspace(axis[0], axis[-1], round(factor * len(axis))) for name, axis in axes.items()}
    )


def ours(sizes: Sizes) -> Setup:
    """The default train and the procedural brain."""
    return Setup(mrf.BalancedSSFP(paper_schedule(sizes.frames)), lambda side: brain((side, side)), sizes)


def authors(sizes: Sizes) -> Setup:
    """The authors' flips at the paper's TR, and the axial BrainWeb slice, from the reference data."""
    folder = reference_data()
    flips = f"{Path(folder, 'bssfp', 'FAnTR_bSSFP.mat')}:RFpulses"
    train = read_schedule(None, flip_rad=flips, tr_ms=37, rf_phase_deg=[0, 180], frames=sizes.frames)
    schedule = mrf.Schedule(train["flip"], tr=train["tr"], rf_phase=train["rf_phase"], inversion_time=0.0)
    labels = read_map(f"{Path(folder, 'anatomy', 'brain2D.mat')}:axial")
    margin = (labels.shape[0] - labels.shape[1]) // 2
    square = torch.nn.functional.pad(labels, (margin, margin))
    return Setup(
        mrf.BalancedSSFP(schedule), lambda side: from_labels(square, BRAINWEB, shape=(side, side)), sizes
    )


SETUPS = {"ours": ours, "authors": authors}

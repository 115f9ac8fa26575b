"""A simulated scan, and its reconstruction with the paper's settings."""

from collections import defaultdict
from functools import partial
from statistics import fmean

import torch

import mrftorch as mrf
from experiments.benchmarks.report import measure
from experiments.paper.literal import Answer
from experiments.paper.records import Run
from experiments.paper.setups import Indexed, Setup
from mrftorch.phantoms import ErrorMeasure, simulate_scan
from mrftorch.recon.loop import Progress

# The paper names no stopping rule. A tighter one only waits on a few voxels that swap between two atoms.
_TOLERANCE, _MOST_ITERATIONS = 1e-4, 30
# In a dictionary of more numbers than this, the literal search is so slow that it gets a smaller sample.
_LARGE = 10**7


class Scan:
    """EPI of the setup's phantom at `side` × `side` voxels, one row in `ratio`."""

    def __init__(
        self,
        setup: Setup,
        side: int,
        ratio: int,
        *,
        random: bool = False,
        snr_db: float | None = None,
        on_grid: bool = False,
    ) -> None:
        phantom = setup.phantom(side)
        if on_grid:
            phantom = phantom.on_grid(setup.compressed.dictionary.values)
        sampling = mrf.EPI.random if random else mrf.EPI.lattice
        self.operator = sampling((side, side), setup.sizes.frames, ratio=ratio)
        self.kspace = simulate_scan(phantom, setup.model, self.operator, snr_db=snr_db)
        self.errors, self.mask = ErrorMeasure(phantom, setup.model), phantom.mask.flatten()
        self.name = f"{'random' if random else 'lattice'} {ratio}:1, {side}²"
        self.name += ("" if snr_db is None else f", SNR {snr_db:g} dB") + (", on the grid" if on_grid else "")
        self._sample_size = setup.sizes.sample
        self._first_atoms: torch.Tensor | None = None

    def reconstruct(
        self, indexed: Indexed, epsilon: float | None, *, stop: str = "level", timed: bool = False
    ) -> Run:
        """Reconstruct with the step n/m, a real density and no mask; exhaustively if `epsilon` is None."""
        dictionary, tree, literal = indexed
        search = "exhaustive" if epsilon is None else tree
        project = mrf.ConeProjection(dictionary, epsilon or 0, density="real", search=search, stop=stop)
        solver = mrf.IPG(
            project, _MOST_ITERATIONS, step="ratio", tolerance=_TOLERANCE, precondition=False, prior=None
        )
        solve = partial(solver, self.kspace, self.operator)

        voxels = self._sample(self._sample_size // (4 if dictionary.atoms.numel() > _LARGE else 1))
        history, answers = defaultdict[str, list[float]](list), list[Answer]()
        indices = list[torch.Tensor]()

        def record(now: Progress) -> None:
            figures = {"distances": now.distances} | self.errors(now.estimate)._asdict()
            for name in ("distances", "nrmse", "t1_mae", "t2_mae"):
                history[name].append(figures[name])
            queries = now.estimate.unprojected.flatten(1)[:, voxels].T.real
            answers.extend(literal.search(queries, epsilon or 0, indices[-1][voxels] if indices else None))
            indices.append(now.estimate.index.flatten())

        diverged = False
        try:
            solve(callback=record)
        except mrf.DivergenceError:
            diverged = True
        atoms = indices[-1][self.mask]
        if self._first_atoms is None:
            self._first_atoms = atoms
        costs = torch.tensor([answer.evaluations for answer in answers]).view(-1, len(voxels)).double()
        return Run(
            scan=self.name,
            epsilon=epsilon,
            stop=stop,
            atoms=len(dictionary),
            rank=dictionary.rank,
            scales=tree.scales,
            voxels=len(self.mask),
            history=dict(history),
            literal=float(costs.mean()),
            literal_in_object=float(costs[:, self.mask[voxels]].mean()),
            crowded=fmean(answer.crowded for answer in answers),
            same_atoms=float((atoms == self._first_atoms).double().mean()),
            seconds=measure(solve, repeats=3, budget=1.0).seconds if timed and not diverged else None,
            diverged=diverged,
        )

    def _sample(self, count: int) -> torch.Tensor:
        """Random voxels of the object and of the background in their true proportion; their costs differ."""
        shuffled = torch.randperm(len(self.mask), generator=torch.Generator().manual_seed(0))
        inside, filled = self.mask[shuffled], round(count * float(self.mask.double().mean()))
        return torch.cat([shuffled[inside][:filled], shuffled[~inside][: count - filled]])

"""Compare a trained network with the default solver and the best classical setting, on unseen volumes.

    python -m experiments.network_evaluation outputs/training

The training must have held out two volumes or more. The first tunes the classical solver, as it served the
training's validation; the others are reported. They are scanned as in that validation, with the coil maps
estimated from the scan.
"""

import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

import mrftorch as mrf
from experiments.common import relative_errors
from mrftorch._runtime.settings import filled
from mrftorch.app.sequences import standalone_model
from mrftorch.app.settings import Sequence
from mrftorch.dictionary.axes import grid_values
from mrftorch.dictionary.dictionary import Model
from mrftorch.io.checkpoint import load_network, load_training_state
from mrftorch.phantoms import Phantom, simulate_scan
from mrftorch.recon.loop import Progress
from mrftorch.recon.priors import JointTotalVariation
from mrftorch.training.heads import read_volumes
from mrftorch.training.parts import sampling
from mrftorch.training.settings import Settings

Solver = Callable[[mrf.Scan], mrf.Reconstruction]

RANKS, STRENGTHS, MOST_ITERATIONS = (4, 5, 6, 8), (0.5, 0.7, 0.9, 1.2, 1.6), 30
# T1 and T2 of no tissue in the training, in discs of this radius.
_LESIONS, _RADIUS = ((2.5, 0.025), (0.25, 0.2)), 2.5


def scanned(head: Phantom, model: Model, settings: Settings, frames: int, seed: int) -> mrf.Scan:
    shape, wanted = tuple(head.mask.shape), settings.validation
    operator = sampling(settings.scans, shape, frames, wanted.ratio)
    kspace = simulate_scan(head, model, operator, snr_db=wanted.snr_db, seed=seed)
    places = {name: getattr(operator, name, None) for name in ("trajectory", "rows")}
    return mrf.Scan(kspace, shape, places["trajectory"], places["rows"])


def tuned(scan: mrf.Scan, head: Phantom, model: Model) -> tuple[str, Solver]:
    """IPG with total variation, at the rank, strength, iterations and refinement that suit `head` best."""
    grid: dict[str, Any] = grid_values()
    dictionaries = {rank: mrf.Dictionary.simulate(model, rank=rank, **grid) for rank in RANKS}
    scan, scores = mrf.calibrate.estimate_coil_maps(scan, dictionaries[RANKS[-1]].basis), {}
    projections = {rank: mrf.ConeProjection(each, 0.0) for rank, each in dictionaries.items()}

    def error(estimate: mrf.Reconstruction) -> float:
        t1, t2 = relative_errors(estimate.maps, head.maps, head.mask)
        return t1 * t2

    def score(rank: int, strength: float, progress: Progress) -> None:
        scores[rank, strength, progress.iteration] = error(progress.estimate)

    for rank, strength in product(RANKS, STRENGTHS):
        ipg = mrf.IPG(projections[rank], MOST_ITERATIONS, prior=JointTotalVariation(strength))
        ipg(scan.kspace, scan.operator(), callback=partial(score, rank, strength))
    rank, strength, iterations = min(scores, key=scores.__getitem__)
    ipg = mrf.IPG(projections[rank], iterations, prior=JointTotalVariation(strength))
    estimate = ipg(scan.kspace, scan.operator())
    refinements = [each(dictionaries[rank]) for each in (mrf.nn.TangentStep, mrf.GaussNewton)]
    refine = min(refinements, key=lambda each: error(each(estimate)))

    def solver(scan: mrf.Scan) -> mrf.Reconstruction:
        scan = mrf.calibrate.estimate_coil_maps(scan, dictionaries[RANKS[-1]].basis)
        return refine(ipg(scan.kspace, scan.operator()))

    return f"rank {rank}, strength {strength}, {iterations} iterations, {type(refine).__name__}", solver


def with_lesions(head: Phantom) -> tuple[Phantom, list[Tensor]]:
    """The head with each lesion in one half of it, where the tissue is most even; and their voxels."""
    t1, maps, discs = head.maps["t1"], dict(head.maps), []
    mean = partial(avg_pool2d, kernel_size=9, stride=1, padding=4)
    spread = (mean(t1[None] ** 2) - mean(t1[None]) ** 2 + 10 * mean((~head.mask).float()[None]))[0]
    rows, columns = torch.meshgrid(*map(torch.arange, t1.shape), indexing="ij")
    for half, values in enumerate(_LESIONS):
        place = int(torch.where(2 * columns // t1.shape[1] == half, spread, torch.inf).argmin())
        row, column = divmod(place, t1.shape[1])
        discs.append((rows - row) ** 2 + (columns - column) ** 2 <= _RADIUS**2)
        for name, value in zip(("t1", "t2"), values, strict=True):
            maps[name] = torch.where(discs[-1], value, maps[name])
    return replace(head, maps=maps), discs


@torch.no_grad()
def evaluate(folder: Path) -> None:
    file = folder / "checkpoint.npz"
    notes = load_training_state(file).notes
    settings = filled(Settings, notes["settings"])
    if settings.maps.path is None or settings.maps.held_out < 2 or settings.network.b1 is not None:
        raise mrf.InputError(f"Train {folder} with maps.path, maps.held_out=2 or more, and no network.b1.")
    model = standalone_model(filled(Sequence, notes["settings"], "sequence."))
    scan_of = partial(scanned, model=model, settings=settings)
    frames = load_network(file, model).project.dictionary.frames
    tuning, *unseen = read_volumes(settings.maps)[1]
    head = tuning[len(tuning) // 2]
    words, classical = tuned(scan_of(head, frames=frames, seed=0), head, model)
    solvers: dict[str, Solver] = {
        "default": partial(mrf.reconstruct, model=model),
        f"best classical ({words})": classical,
        "network": partial(mrf.reconstruct, model=model, solver="network", checkpoint=str(file)),
    }
    heads = [volume[len(volume) * quarter // 4] for volume in unseen for quarter in (1, 3)]
    errors = torch.zeros(len(heads), len(solvers), 2)
    for number, head in enumerate(heads):
        scan = scan_of(head, frames=frames, seed=1 + number)
        errors[number] = torch.tensor(
            [relative_errors(solver(scan).maps, head.maps, head.mask) for solver in solvers.values()]
        )
    head, discs = with_lesions(heads[0])
    scan = scan_of(head, frames=frames, seed=1)

    print(f"{frames} frames, {len(heads)} slices, {notes['step']} steps, {notes['seconds'] / 60:.0f} min\n")
    lesions = " | ".join(f"lesion of {1e3 * t1:g} / {1e3 * t2:g} ms" for t1, t2 in _LESIONS)
    print(f"| method | T1 / T2 error (%) | {lesions} |\n|---|--:|--:|--:|")
    for (name, solver), (t1, t2) in zip(solvers.items(), errors.mean(0), strict=True):
        maps = solver(scan).maps
        found = [
            " / ".join(f"{1e3 * maps[each][disc].median():.0f}" for each in ("t1", "t2")) for disc in discs
        ]
        print(f"| {name} | {t1:.2f} / {t2:.2f} | {' | '.join(found)} |")
    ratios = {
        "mean": errors[:, 2].mean(0) / errors[:, 1].mean(0),
        "worst": (errors[:, 2] / errors[:, 1]).amax(0),
    }
    for name, (t1, t2) in ratios.items():
        print(f"| network over best classical, {name} | {t1:.2f} / {t2:.2f} | | |")


if __name__ == "__main__":
    evaluate(Path(sys.argv[1]))

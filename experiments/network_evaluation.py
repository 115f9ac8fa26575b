"""Compare a trained network with IPG and with total variation, on anatomy that it never saw.

python -m experiments.network_evaluation outputs/training simulated
python -m experiments.network_evaluation outputs/training spiral-brain

The first simulates scans of the BrainWeb slices and of in vivo maps, sampled as in the training's validation.
The second takes the four-coil scan of the reference data, so the network must be trained for its schedule.
"""

import argparse
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.io
import torch
from torch import Tensor

import mrftorch as mrf
from experiments.common import RAW_DATA_DEFAULTS, reference_data, tissue_grid
from experiments.spiral_scan import SpiralScan
from experiments.training.parts import sampling
from experiments.training.scans import validation_head
from mrftorch._runtime.settings import filled
from mrftorch.app.sequences import build_model
from mrftorch.app.settings import Sequence
from mrftorch.errors import InputError
from mrftorch.io.checkpoint import load_network, load_training_state
from mrftorch.operators import LinearOperator
from mrftorch.phantoms import BRAINWEB, ErrorMeasure, Errors, Phantom, from_labels, from_maps, simulate_scan
from mrftorch.physics.models import SignalModel
from mrftorch.recon.loop import Progress
from mrftorch.recon.priors import JointTotalVariation
from mrftorch.recon.refine_tangent import TangentStep
from mrftorch.recon.result import Reconstruction

Solver = Callable[[Tensor, LinearOperator], Reconstruction]

_STRENGTHS = (0.0, 0.25, 0.5, 1.0, 2.0, 4.0)
_TUNING_ITERATIONS = 40
_CONVERGED_ITERATIONS = 150
_SPIRAL_BRAIN_SNR_DB = 30


class Case(NamedTuple):
    kspace: Tensor
    measure: ErrorMeasure


def simulated(
    phantom: Phantom, model: SignalModel, operator: LinearOperator, snr_db: float, seed: int
) -> Case:
    return Case(
        simulate_scan(phantom, model, operator, snr_db=snr_db, seed=seed), ErrorMeasure(phantom, model)
    )


def brainweb(folder: Path, size: int) -> dict[str, Phantom]:
    """The three slices, each in the middle of the same square field of view."""
    slices = scipy.io.loadmat(folder / "anatomy" / "brain2D.mat")
    side, phantoms = max(slices["axial"].shape), {}
    for name in ("axial", "coronal", "sagittal"):
        square = np.pad(slices[name], [((side - length) // 2,) * 2 for length in slices[name].shape])
        phantoms[f"BrainWeb {name}"] = from_labels(torch.from_numpy(square), BRAINWEB, shape=(size, size))
    return phantoms


def tuned_baselines(
    project: mrf.ConeProjection, iterations: int, operator: LinearOperator, cases: list[Case]
) -> dict[str, Solver]:
    """IPG with and without total variation, with the settings that give the lowest errors on `cases`."""
    scores: dict[tuple[float, int], float] = {}
    most = max(iterations, _TUNING_ITERATIONS)
    for strength in _STRENGTHS:
        for case in cases:

            def score(progress: Progress, strength: float = strength, case: Case = case) -> None:
                errors, key = case.measure(progress.estimate), (strength, progress.iteration)
                scores[key] = scores.get(key, 0) + errors.t1_relative + errors.t2_relative

            ipg = mrf.IPG(project, most, tolerance=0, prior=JointTotalVariation(strength))
            ipg(case.kspace, operator, callback=score)

    def best(allowed: Callable[[float, int], bool]) -> tuple[float, int]:
        return min((key for key in scores if allowed(*key)), key=scores.__getitem__)

    chosen = {
        "IPG": (0.0, iterations),
        "IPG stopped at its best": best(lambda strength, _: strength == 0),
        "IPG converged": (0.0, _CONVERGED_ITERATIONS),
        "Total variation, as many iterations": best(
            lambda strength, count: strength > 0 and count == iterations
        ),
        "Total variation, tuned": best(lambda strength, _: strength > 0),
    }
    refine = TangentStep(project.dictionary)
    return {
        f"{name} ({count} iterations{f', strength {strength}' if strength else ''})": mrf.IPG(
            project, count, tolerance=0, prior=JointTotalVariation(strength), refine=refine
        )
        for name, (strength, count) in chosen.items()
    }


def print_table(title: str, solvers: dict[str, Solver], operator: LinearOperator, cases: list[Case]) -> None:
    """Mean errors over `cases`, and how far the last solver's lie below the first one's."""
    print(f"\n{title}\n\n| method | T1 (ms) | T2 (ms) | T1 | T2 |\n|---|---|---|---|---|")
    rows = []
    for name, solver in solvers.items():
        each = torch.tensor([case.measure(solver(case.kspace, operator)) for case in cases])
        mean = Errors(*each.mean(dim=0).tolist())
        rows.append(each[:, 1:])
        print(
            f"| {name} | {1e3 * mean.t1_mae:.1f} | {1e3 * mean.t2_mae:.2f} | {mean.t1_relative:.2%} | "
            f"{mean.t2_relative:.2%} |",
            flush=True,
        )
    gains = {"on average": 1 - rows[-1].mean(dim=0) / rows[0].mean(dim=0)}
    if len(cases) > 1:
        gains["at the least"] = (1 - rows[-1] / rows[0]).amin(dim=0)
    for name, gain in gains.items():
        print(
            f"| Network below IPG, {name} | " + " | ".join(f"{share:.0%}" for share in gain.tolist()) + " |"
        )


@torch.no_grad()
def evaluate(run: Path, study: str, reference: Path) -> None:
    file, scan = run / "checkpoint.npz", SpiralScan.load(reference)
    settings = load_training_state(file).notes["settings"]
    in_vivo = from_maps({name: scan.truth[name] for name in ("t1", "t2", "pd")}, mask=scan.truth["mask"])
    size = len(in_vivo.mask)

    if study == "simulated":
        model, snr_db = build_model(filled(Sequence, settings, "sequence.")), settings["validation.snr_db"]
        ratio, coils = settings["validation.ratio"], settings["scans.coils"]
        operator = sampling(settings["scans.sampling"], size, model.schedule.frames, ratio, coils)
        groups = {"BrainWeb slices": list(brainweb(reference, size).values()), "In vivo maps": [in_vivo]}
        tests = {
            title: [
                simulated(phantom, model, operator, snr_db, 100 + n) for n, phantom in enumerate(phantoms)
            ]
            for title, phantoms in groups.items()
        }
    else:
        model, snr_db = scan.model, _SPIRAL_BRAIN_SNR_DB
        operator = mrf.NUFFT(scan.trajectory, scan.shape, scan.truth["coil_maps"])
        tests = {"The spiral-brain scan": [Case(scan.kspace, ErrorMeasure(in_vivo, model))]}

    network = load_network(file, model)
    dictionary = mrf.Dictionary.simulate(model, rank=RAW_DATA_DEFAULTS["rank"], **tissue_grid())
    project = mrf.ConeProjection(dictionary, RAW_DATA_DEFAULTS["epsilon"])
    tuning = [
        simulated(validation_head(size, number), model, operator, snr_db, number) for number in range(2)
    ]
    solvers = tuned_baselines(project, network.iterations, operator, tuning)
    solvers[f"Network ({network.iterations} iterations)"] = network
    for title, cases in tests.items():
        print_table(title, solvers, operator, cases)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("run", type=Path, help="the folder of a training")
    parser.add_argument("study", choices=["simulated", "spiral-brain"])
    arguments = parser.parse_args()
    try:
        evaluate(arguments.run, arguments.study, reference_data())
    except InputError as error:
        sys.exit(f"Error: {error}")


if __name__ == "__main__":
    main()

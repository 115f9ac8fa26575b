"""How often the fit check warns: of good scans, and of scans that do not match their model.

python -m experiments.fit_check [SEED]

The thresholds were chosen on seed 0; the manual reports seed 1. With MRFTORCH_REFERENCE_DATA, every second
object is made of in vivo maps.
"""

import logging
import math
import os
import random
import sys
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import mrftorch as mrf
from mrftorch import phantoms
from mrftorch.operators import trajectories
from mrftorch.physics.trains import fisp_schedule, paper_schedule

FRAMES, SHIFT = 400, 5
SAMPLINGS = ("spiral", "radial", "lattice", "random")


def model_of(kind: str, frames: int = FRAMES, inverted: bool = True) -> mrf.FISP | mrf.BalancedSSFP:
    """A "phased" FISP has a quadratic RF phase, without which conjugate data only turn the image round."""
    train = (paper_schedule if kind == "bssfp" else fisp_schedule)(frames)
    phase = 2e-3 * torch.arange(frames).double() ** 2 if kind == "phased" else train.rf_phase
    schedule = mrf.Schedule(
        train.flip, tr=train.tr, te=train.te, rf_phase=phase, inversion_time=0.02 if inverted else None
    )
    return (mrf.BalancedSSFP if kind == "bssfp" else mrf.FISP)(schedule)


@cache
def dictionary_of(kind: str, inverted: bool = True) -> mrf.Dictionary:
    grid = mrf.parameter_grid(t1=torch.logspace(-1, 0.7, 80), t2=torch.logspace(-2, 0.3, 70))
    return mrf.Dictionary.simulate(model_of(kind, inverted=inverted), rank=8, **grid)


def head(number: int, size: int) -> phantoms.Phantom:
    folder = os.environ.get("MRFTORCH_REFERENCE_DATA")
    if not folder or number % 2:
        return phantoms.brain((size, size), seed=number, phase=1.0)
    files = sorted(Path(folder, "in-vivo-maps").glob("*.npz"))
    with np.load(files[number // 2 % len(files)]) as stored:
        maps = {
            name: torch.from_numpy(stored[name][number % 10]).float() for name in ("t1", "t2", "pd", "phase")
        }
    picked = torch.linspace(0, len(maps["pd"]) - 1, size).round().long()
    maps = {name: image[picked][:, picked] for name, image in maps.items()}
    return phantoms.from_maps(
        {"t1": maps["t1"], "t2": maps["t2"], "pd": torch.polar(maps["pd"], maps["phase"])}
    )


def scanned(phantom: phantoms.Phantom, model: object, sampling: str, coils: int, snr_db: float) -> mrf.Scan:
    """Without its coil maps, as a scanner gives it."""
    shape = tuple(phantom.mask.shape)
    scan = mrf.Scan(torch.empty(0), shape)
    if sampling in ("spiral", "radial"):
        scan = replace(scan, trajectory=getattr(trajectories, sampling)(shape, FRAMES, 16).float())
    else:
        scan = replace(scan, rows=getattr(mrf.EPI, sampling)(shape, FRAMES, 8).rows)
    operator = scan.operator().with_coil_maps(phantoms.coil_maps(shape, coils) if coils > 1 else None)
    assert callable(model)
    return replace(scan, kspace=phantoms.simulate_scan(phantom, model, operator, snr_db=snr_db))


def good_scans(seed: int) -> Iterator[tuple[str, mrf.Scan, mrf.Dictionary]]:
    draw = random.Random(seed)
    for number in range(30):
        sampling, snr_db = SAMPLINGS[number % 4], 10 + 40 * number / 29
        kind, size, coils = (
            draw.choice(["fisp", "bssfp"]),
            draw.choice([32, 48, 64, 96]),
            draw.choice([1, 2, 6]),
        )
        scan = scanned(head(100 * seed + draw.randrange(100), size), model_of(kind), sampling, coils, snr_db)
        yield f"{sampling}, {kind}, {size}², {coils} coils, {snr_db:.0f} dB", scan, dictionary_of(kind)


def mismatched_scans(seed: int) -> Iterator[tuple[str, mrf.Scan, mrf.Dictionary]]:
    def late(**tissue: Tensor) -> Tensor:
        return model_of("fisp", FRAMES + SHIFT)(**tissue)[..., SHIFT:]

    for number, sampling in enumerate(SAMPLINGS):
        phantom, atoms = head(100 * seed + number + seed, 64), dictionary_of("fisp")
        models = (model_of("fisp"), late, model_of("fisp", inverted=False), model_of("phased"))
        scan, shifted, plain, phased = (scanned(phantom, model, sampling, 3, 30) for model in models)
        yield f"{sampling}: frames shifted", shifted, atoms
        yield f"{sampling}: inversion not played", plain, atoms
        yield f"{sampling}: inversion not modelled", scan, dictionary_of("fisp", False)
        yield (
            f"{sampling}: conjugate",
            replace(phased, kspace=phased.kspace.conj_physical()),
            dictionary_of("phased"),
        )
        order = {
            name: value.flip(0)
            for name in ("trajectory", "rows")
            if (value := getattr(scan, name)) is not None
        }
        yield f"{sampling}: readouts in reverse order", replace(scan, **order), atoms


def main(seed: int) -> None:
    logging.getLogger("mrftorch").setLevel(logging.ERROR)
    for title, scans in (("Good", good_scans(seed)), ("Mismatched", mismatched_scans(seed))):
        shares, warned, cost = [], 0, [0.0, 0.0]
        for name, scan, dictionary in scans:
            result = mrf.reconstruct(scan, dictionary, cache=None)
            cause = " ".join(result.warnings.values()).partition("unexplained")[2][:110]
            print(f"{name:<45} {result.unexplained:6.1%} {','.join(result.warnings)} {cause}", flush=True)
            shares.append(result.unexplained)
            warned += bool(result.warnings)
            seconds = result.metrics["seconds"]
            cost = [cost[0] + seconds["check"], cost[1] + math.fsum(seconds.values()) - seconds["check"]]
        print(
            f"{title}: {warned} of {len(shares)} warned; unexplained {min(shares):.1%} to {max(shares):.1%}; "
            f"the check adds {cost[0] / cost[1]:.1%} to reconstruct\n"
        )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 1)

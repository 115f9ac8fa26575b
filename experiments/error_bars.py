"""The share of tissue voxels whose truth lies within two reported deviations.

    python -m experiments.error_bars [HEAD]

HEAD numbers the drawn head and the in vivo volume. The method was tuned on 1.
"""

import sys
from itertools import product
from typing import Any

import torch

import mrftorch as mrf
from experiments.faulty_scans import anatomy
from mrftorch import phantoms
from mrftorch.operators import trajectories
from mrftorch.physics.trains import fisp_schedule

_SIZE, _FRAMES, _COILS = 96, 500, 4


def coverage(head: phantoms.Phantom, sampling: str, snr_db: float, **settings: Any) -> list[float]:
    """For T1 and T2, with the defaults of `reconstruct` and estimated coil maps."""
    shape, model = tuple(head.mask.shape), mrf.FISP(fisp_schedule(_FRAMES))
    places: Any = {
        "spiral": {"trajectory": trajectories.spiral(shape, _FRAMES, 24).float()},
        "Cartesian": {"rows": mrf.EPI.random(shape, _FRAMES, 12).rows},
    }[sampling]
    operator = mrf.Scan(torch.empty(0), shape, **places).operator()
    operator = operator.with_coil_maps(phantoms.coil_maps(shape, _COILS))
    kspace = phantoms.simulate_scan(head, model, operator, snr_db=snr_db, seed=7)
    result = mrf.reconstruct(mrf.Scan(kspace, shape, **places), model, uncertainty=True, **settings)
    errors = {name: (result.maps[name] - head.maps[name]).abs() for name in ("t1", "t2")}
    return [
        float((error <= 2 * result.std[name])[head.mask].float().mean()) for name, error in errors.items()
    ]


def main(number: int = 4) -> None:
    heads = {
        "drawn": phantoms.brain((_SIZE, _SIZE), seed=number, phase=1.0),
        "in vivo": anatomy(number, _SIZE),
    }
    print("| head | sampling | refine | 20 dB | 30 dB | 40 dB |\n|---|---|---|--:|--:|--:|")
    for name, sampling, refine in product(heads, ("Cartesian", "spiral"), ("none", "gauss_newton")):
        shares = (coverage(heads[name], sampling, snr_db, refine=refine) for snr_db in (20, 30, 40))
        cells = " | ".join(f"{100 * t1:.1f} / {100 * t2:.1f}" for t1, t2 in shares)
        print(f"| {name} | {sampling} | {refine} | {cells} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

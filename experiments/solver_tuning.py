"""How the solver's settings act on simulated non-Cartesian scans; the defaults were chosen from this table.

    python -m experiments.solver_tuning [SETTING ...]

Each row changes one setting, and gives the mean relative errors of T1 / T2 in percent.
"""

import argparse
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

import mrftorch as mrf
from experiments.common import RAW_DATA_DEFAULTS, relative_errors, tissue_grid
from mrftorch import phantoms
from mrftorch.operators.trajectories import radial, spiral
from mrftorch.physics.trains import fisp_schedule
from mrftorch.recon.ipg import template_match

SHAPE = (96, 96)
ALTERNATIVES: dict[str, list[Any]] = {
    "strength": [0, 0.5, 2],
    "iterations": [10, 200],
    "rank": [5, 12],
    "epsilon": [0, 0.4],
    "step": ["lipschitz"],
    "momentum": [False],
    "precondition": [False],
}


class Protocol(NamedTuple):
    trajectory: Callable[[tuple[int, int], int, float], Tensor]
    ratio: int
    coils: int
    snr_db: int

    def __str__(self) -> str:
        return f"{self.trajectory.__name__} {self.ratio}:1, {self.coils} ch, {self.snr_db} dB"


PROTOCOLS = [
    Protocol(spiral, 32, 4, 30),
    Protocol(spiral, 16, 4, 20),
    Protocol(spiral, 24, 1, 40),
    Protocol(radial, 100, 4, 30),
    Protocol(radial, 50, 6, 20),
]


class Scan(NamedTuple):
    phantom: phantoms.Phantom
    operator: mrf.NUFFT
    kspace: Tensor


def textured_brain(seed: int, fineness: int = 3) -> phantoms.Phantom:
    """A head with lesions, smooth variation and blended edges. Flat segments would flatter the prior."""
    fine = phantoms.brain([size * fineness for size in SHAPE], seed=seed, variation=0.08, lesions=3, phase=1)
    density = fine.maps["pd"]

    def mean(image: Tensor) -> Tensor:
        return avg_pool2d(image[None], fineness)[0]

    weight = mean(density.abs())
    maps = {
        name: (mean(torch.xlogy(density.abs(), fine.maps[name])) / weight.clamp(min=1e-9)).exp()
        for name in ("t1", "t2")
    }
    maps["pd"] = torch.complex(mean(density.real), mean(density.imag))
    return phantoms.from_maps(maps, mask=weight > 0.4)


def simulate(protocol: Protocol, model: mrf.FISP, seed: int) -> Scan:
    phantom = textured_brain(seed)
    trajectory = protocol.trajectory(SHAPE, model.schedule.frames, protocol.ratio).float()
    operator = mrf.NUFFT(trajectory, SHAPE, phantoms.coil_maps(SHAPE, protocol.coils))
    return Scan(phantom, operator, phantoms.simulate_scan(phantom, model, operator, snr_db=protocol.snr_db))


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("settings", nargs="*", help=f"any of {', '.join(ALTERNATIVES)}; all by default")
    names = parser.parse_args().settings or list(ALTERNATIVES)
    if unknown := set(names) - set(ALTERNATIVES):
        parser.error(f"no such setting: {', '.join(unknown)}")
    model = mrf.FISP(fisp_schedule())
    scans = [simulate(protocol, model, seed) for seed, protocol in enumerate(PROTOCOLS)]

    @cache
    def projection(rank: int, epsilon: float) -> mrf.ConeProjection:
        return mrf.ConeProjection(mrf.Dictionary.simulate(model, rank=rank, **tissue_grid()), epsilon)

    def solver(rank: int, epsilon: float, strength: float, **options: Any) -> mrf.IPG:
        return mrf.IPG(projection(rank, epsilon), prior=mrf.JointTotalVariation(strength), **options)

    def report(title: str, solve: Callable[[Tensor, mrf.NUFFT], mrf.Reconstruction]) -> None:
        errors = [
            relative_errors(solve(s.kspace, s.operator).maps, s.phantom.maps, s.phantom.mask) for s in scans
        ]
        print(f"| {title} |", *(f"{t1:.1f} / {t2:.1f} |" for t1, t2 in errors), flush=True)

    print("| setting |", *(f"{protocol} |" for protocol in PROTOCOLS))
    print("|---" * (len(PROTOCOLS) + 1) + "|")
    report("template matching", partial(template_match, project=projection(RAW_DATA_DEFAULTS["rank"], 0)))
    report("defaults", solver(**RAW_DATA_DEFAULTS))
    for name in names:
        for value in ALTERNATIVES[name]:
            report(f"`{name}={value!r}`", solver(**RAW_DATA_DEFAULTS | {name: value}))


if __name__ == "__main__":
    main()

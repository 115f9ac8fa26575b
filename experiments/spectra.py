"""The method without MRI: spectra from random measurements, and the bound of the paper's Theorem 1.

Run it as `python -m experiments.spectra`. It uses only the public interface of mrftorch.
"""

import argparse
import itertools
import math
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import torch
from matplotlib.figure import Figure
from torch import Tensor

import mrftorch as mrf


class Recovery(NamedTuple):
    """One reconstruction: the relative error after each iteration, and the share of correct atoms."""

    method: str
    errors: list[float]
    distances: int
    correct: float


class SmallProblem(NamedTuple):
    """A `matrix`, `(m, channels × pixels)`, a `truth`, `(channels, pixels)`, and their exact constants."""

    dictionary: mrf.Dictionary
    matrix: Tensor
    truth: Tensor
    alpha: float
    beta: float
    norm: float


class Trial(NamedTuple):
    """A run under the theorem's conditions, with ‖xᵏ − x₀‖ and its bound for k = 1, 2, …"""

    epsilon: float
    step: float
    rate: float
    noise: float
    errors: list[float]
    bounds: list[float]
    estimates: list[mrf.Reconstruction]


def spectra(centre: Tensor, width: Tensor, channels: int) -> Tensor:
    """An emission band and its weaker mirror image, `(..., channels)`, on wavelengths from 0 to 1."""
    wavelength = torch.linspace(0, 1, channels, dtype=centre.dtype)
    centre, width = centre.unsqueeze(-1), width.unsqueeze(-1)
    band, mirror = (torch.exp(-0.5 * ((wavelength - at) / width) ** 2) for at in (centre, 1 - centre))
    return band + 0.4 * mirror


def recover_scene(side: int = 10, channels: int = 128, grid: int = 150, ratio: int = 6) -> list[Recovery]:
    """Recover `side`² pixels, each a multiple of one of `grid`² spectra, from Gaussian measurements."""
    generator = torch.Generator().manual_seed(0)
    values = mrf.parameter_grid(centre=torch.linspace(0.1, 0.9, grid), width=torch.linspace(0.03, 0.15, grid))
    dictionary = mrf.Dictionary(spectra(**values, channels=channels), values)
    index = torch.randint(len(dictionary), (side, side), generator=generator)
    truth = dictionary.atoms[index].movedim(-1, 0) * (0.5 + torch.rand(side, side, generator=generator))

    # Rows of about unit norm, as in a subsampled Fourier transform, make n/m the natural step.
    matrix = torch.randn(truth.numel() // ratio, truth.numel(), generator=generator) / truth.numel() ** 0.5
    operator = mrf.Dense(matrix, (side, side))

    def recover(method: str, epsilon: float, search: str) -> Recovery:
        errors: list[float] = []
        project = mrf.ConeProjection(dictionary, epsilon, density="real", search=search)
        result = mrf.IPG(project, iterations=100)(
            operator(truth),
            operator,
            callback=lambda now: errors.append(float((now.estimate.series() - truth).norm() / truth.norm())),
        )
        return Recovery(method, errors, int(result.distances), float((result.index == index).double().mean()))

    trees = [recover(f"ε = {epsilon:g}", epsilon, "cover_tree") for epsilon in (0, 0.4, 0.8)]
    return [recover("exhaustive", 0, "exhaustive"), *trees]


def embedding_constants(matrix: Tensor, atoms: Tensor) -> tuple[float, float]:
    """α and β: the extremes of ‖A d‖² / ‖d‖² over differences d of two images of the cones.

    In each pixel, d is zero, any multiple of one atom, or two atoms with weights of opposite sign. An extreme
    lies inside one such face, so it is an eigenvector there whose weights have those signs. All faces are
    tried. `atoms`, `(n, channels)`, are real and no two are parallel.
    """
    count, channels = atoms.shape
    pixels = matrix.shape[1] // channels
    columns = torch.einsum("ac,pq->cpqa", atoms, torch.eye(pixels).to(atoms)).reshape(matrix.shape[1], -1)
    grams = columns.T @ columns, (matrix @ columns).T @ (matrix @ columns)
    quotients = []
    for sizes in filter(any, itertools.product(range(3), repeat=pixels)):
        choices = [
            itertools.combinations(range(pixel * count, (pixel + 1) * count), size)
            for pixel, size in enumerate(sizes)
        ]
        faces = torch.tensor([sum(face, ()) for face in itertools.product(*choices)])
        plain, measured = (gram[faces[:, :, None], faces[:, None]] for gram in grams)
        whiten = torch.linalg.inv(torch.linalg.cholesky(plain))
        values, vectors = torch.linalg.eigh(whiten @ measured @ whiten.mT)
        allowed = torch.ones_like(values, dtype=torch.bool)
        for weights in (whiten.mT @ vectors).split(sizes, dim=1):
            if weights.shape[1] == 2:
                allowed &= weights.prod(dim=1) <= 0
        quotients.append(values[allowed])
    lowest, highest = torch.cat(quotients).aminmax()
    return float(lowest), float(highest)


def small_problem(seed: int = 0) -> SmallProblem:
    """Two pixels of 512 channels, 24 atoms, and a random projection onto half as many dimensions."""
    generator, pixels, channels = torch.Generator().manual_seed(seed), 2, 512
    # The theorem allows only a small ε, and a tree makes use of that only where atoms lie close together.
    values = mrf.parameter_grid(
        centre=torch.linspace(0.15, 0.85, 6).double(), width=0.06 + 1e-3 * torch.arange(4).double()
    )
    dictionary = mrf.Dictionary(spectra(**values, channels=channels), values)
    index = torch.randint(len(dictionary), (pixels,), generator=generator)
    truth = dictionary.atoms[index].T * (0.5 + torch.rand(pixels, generator=generator))
    gaussian = torch.randn(truth.numel(), truth.numel() // 2, generator=generator, dtype=torch.float64)
    matrix = torch.linalg.qr(gaussian).Q.T
    alpha, beta = embedding_constants(matrix, dictionary.atoms)
    return SmallProblem(dictionary, matrix, truth, alpha, beta, float(torch.linalg.matrix_norm(matrix, 2)))


def run_theorem(
    problem: SmallProblem, delta: float, noise: float, prior: Callable[[Tensor, int], Tensor] | None = None
) -> Trial:
    """Run IPG with the step 1/β and the largest ε that `delta` allows. `noise` is w / ‖A x₀‖."""
    dictionary, matrix, truth, alpha, beta, norm = problem
    if not (0 <= delta < 1 and beta < (2 - 2 * delta + delta**2) * alpha):
        raise ValueError(f"With β/α = {beta / alpha:.3f}, the theorem does not hold for δ = {delta}.")
    epsilon, step = math.sqrt(0.25 + delta**2 * alpha / norm**2) - 0.5, 1 / beta
    rate = math.sqrt(1 / (step * alpha) - 1) + delta
    gain = 2 * math.sqrt(beta) / alpha + math.sqrt(step) * delta

    operator = mrf.Dense(matrix, truth.shape[1:])
    clean = operator(truth)
    direction = torch.randn(clean.shape, generator=torch.Generator().manual_seed(1), dtype=clean.dtype)
    size = noise * float(clean.norm())
    estimates: list[mrf.Reconstruction] = []
    project = mrf.ConeProjection(dictionary, epsilon, density="real", stop="level")
    mrf.IPG(project, iterations=12, step=step, tolerance=0, prior=prior)(
        clean + size * direction / direction.norm(),
        operator,
        callback=lambda now: estimates.append(now.estimate),
    )
    errors = [float((estimate.series() - truth).norm()) for estimate in estimates]
    bounds = [rate**k * float(truth.norm()) + gain / (1 - rate) * size for k in range(1, len(errors) + 1)]
    return Trial(epsilon, step, rate, size, errors, bounds, estimates)


def draw(file: Path, recoveries: list[Recovery], trials: dict[tuple[float, float], Trial]) -> None:
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    scene, theorem = figure.subplots(1, 2)
    for recovery, marker in zip(recoveries, "o+x.", strict=True):
        steps = range(1, len(recovery.errors) + 1)
        scene.semilogy(steps, recovery.errors, marker=marker, ms=4, lw=1, label=recovery.method)
    for (delta, noise), trial in trials.items():
        steps = range(1, len(trial.errors) + 1)
        (line,) = theorem.semilogy(steps, trial.errors, "+-" if delta else "o-", ms=5, lw=1)
        line.set_label(f"δ = {delta:g}, noise {noise:.0%}")
        theorem.semilogy(steps, trial.bounds, "--", color=line.get_color(), lw=1)
    scene.set(title="Spectra from random measurements", xlabel="iteration", ylabel="relative error")
    theorem.set(title="Error, and the bound of Theorem 1 (dashed)", xlabel="iteration", ylabel="‖xᵏ − x₀‖")
    for panel in (scene, theorem):
        panel.legend(frameon=False)
        panel.grid(alpha=0.3)
    file.parent.mkdir(parents=True, exist_ok=True)
    unfinished = file.with_stem(f".{file.stem}")
    figure.savefig(unfinished, dpi=90)
    unfinished.replace(file)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.spectra", description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("outputs/spectra"), help="folder of the figure")
    parser.add_argument("--quick", action="store_true", help="a smaller scene and dictionary")
    options = parser.parse_args(arguments)

    recoveries = recover_scene(side=4, grid=40) if options.quick else recover_scene()
    print("| search | iterations | relative error | correct atoms | distances |\n|---|--:|--:|--:|--:|")
    for method, errors, distances, correct in recoveries:
        print(f"| {method} | {len(errors)} | {errors[-1]:.1e} | {correct:.0%} | {distances:,} |")

    problem = small_problem()
    trials = {(delta, noise): run_theorem(problem, delta, noise) for noise in (0, 0.05) for delta in (0, 0.3)}
    print(f"\nα = {problem.alpha:.4f}, β = {problem.beta:.4f}, ‖A‖ = {problem.norm:.4f}\n")
    print("| δ | noise | ε | ρ | last error | last bound | largest error / bound |\n" + "|--:" * 7 + "|")
    for (delta, noise), trial in trials.items():
        worst = max(error / bound for error, bound in zip(trial.errors, trial.bounds, strict=True))
        print(
            f"| {delta:g} | {noise:.0%} | {trial.epsilon:.3f} | {trial.rate:.2f} "
            f"| {trial.errors[-1]:.1e} | {trial.bounds[-1]:.1e} | {worst:.2f} |"
        )
    draw(options.output / "spectra.png", recoveries, trials)
    print(f"\nThe figure is {options.output / 'spectra.png'}")


if __name__ == "__main__":
    main()

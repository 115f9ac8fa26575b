"""Errors against the truth, where there is one."""

from collections.abc import Callable

from mrftorch.app.problem import Problem
from mrftorch.phantoms import ErrorMeasure, Phantom
from mrftorch.physics.models import SignalModel
from mrftorch.recon.result import Reconstruction

Scorer = Callable[[Reconstruction], dict[str, float]]


def build_scorer(problem: Problem, model: SignalModel | None) -> Scorer:
    """Scores under the names of `metrics.json`. Only a phantom has a true series, and so an NRMSE."""
    if isinstance(problem.source, Phantom):
        assert model is not None
        measure = ErrorMeasure(problem.source, model)
        return lambda estimate: measure(estimate)._asdict()

    def score(estimate: Reconstruction) -> dict[str, float]:
        errors: dict[str, float] = {}
        for name in sorted(problem.truth.keys() & estimate.maps.keys()):
            inside = problem.truth["mask"]
            truth = problem.truth[name][inside]
            error = (problem.slices_last(estimate.maps[name])[inside] - truth).abs()
            errors |= {f"{name}_mae": float(error.mean()), f"{name}_relative": float((error / truth).mean())}
        return errors

    return score

"""The step that IPG starts with."""

import math

from torch import Tensor

from mrftorch.errors import InputError
from mrftorch.operators.base import LinearOperator
from mrftorch.operators.nufft import NUFFT
from mrftorch.recon.data_term import DataTerm

RULES = ("auto", "ratio", "backtracking", "lipschitz")
SHRINK = 0.7
_STEPS_PER_OCTAVE = 4


def is_plain(operator: LinearOperator) -> bool:
    """Whether Aᴴ A is close to m/n times the identity on fingerprints, as the paper assumes."""
    return operator.coil_maps is None and operator.weights is None and not isinstance(operator, NUFFT)


def first_step(rule: str, data: DataTerm) -> float:
    if data.energy.is_meta:
        return 1.0
    if rule == "lipschitz":
        return 1 / max(float(data.largest_eigenvalue()), 1e-30)
    if rule == "ratio" or is_plain(data.operator):
        return data.operator.ratio
    # The largest eigenvalue belongs to aliasing that the projection removes, and gives a step several times
    # too short. Rounding keeps this one constant under small changes of the data, as the gradients assume.
    fitted = float(data.line_step()) or 1.0
    return 2 ** (round(_STEPS_PER_OCTAVE * math.log2(fitted)) / _STEPS_PER_OCTAVE)


def check_step(step: str | float | Tensor, iterations: int) -> None:
    if isinstance(step, Tensor):
        if step.shape not in ((), (1,), (iterations,)):
            raise InputError(f"step has shape {tuple(step.shape)}; give one value, or {iterations}.")
    elif step not in RULES and (isinstance(step, str) or not 0 < step < math.inf):
        raise InputError(f"step is {step!r}; give a positive number or one of {RULES}.")

"""Turning arguments into tensors, and telling what may be done with them."""

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from mrftorch._runtime.tensors import as_floating, is_transformed
from mrftorch.errors import InputError


def as_real(name: str, value: Tensor | ArrayLike) -> Tensor:
    """`value` as a real floating tensor. Python numbers keep their double precision."""
    if not isinstance(value, Tensor):
        array = np.asarray(value)
        if array.dtype.kind not in "iufc":
            raise InputError(f"{name} is {value!r:.60}; give numbers.")
        kept = np.complex128 if array.dtype.kind == "c" else np.float32 if array.dtype == "f4" else np.float64
        value = torch.from_numpy(array.astype(kept))
    if value.is_complex():
        raise InputError(f"{name} is complex; give real values.")
    return as_floating(value)


def is_readable(tensor: Tensor) -> bool:
    """Whether Python may branch on the values; not so on the meta device or under `torch.func`."""
    return not (tensor.is_meta or is_transformed(tensor))

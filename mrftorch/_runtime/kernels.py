"""Decorators for compiled CPU kernels. Each is compiled once and then read from Numba's cache."""

from typing import Any

import numba
from numpy.typing import NDArray

Array = NDArray[Any]

njit: Any = numba.njit  # Its stubs lack some of the options.
_OPTIONS: dict[str, Any] = {"nogil": True, "cache": True, "error_model": "numpy", "no_cfunc_wrapper": True}

kernel = njit(**_OPTIONS)
# Kernels that allocate nothing run without reference counting, which would cost more than a distance.
inner_kernel = njit(**_OPTIONS, _nrt=False, forceinline=True)
# Sums may be reordered, which lets them use vector instructions.
summing_kernel = njit(**_OPTIONS, _nrt=False, fastmath={"reassoc", "contract"})

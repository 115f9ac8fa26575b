"""Runs compiled kernels on as many threads as torch is allowed.

The kernels release the GIL. Numba's own thread pools are left alone: they abort after a fork and ignore
`torch.set_num_threads`.
"""

import ctypes
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import pairwise
from typing import Any

import torch

# A thread's share is cut no finer than this, since each call costs some microseconds.
_FINEST_SHARE = 32
_TASK = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_FIRST_PROCESS = os.getpid()


def run_in_chunks(kernel: Callable[[int, int], object], count: int, smallest: int) -> None:
    """Call `kernel(first, last)` on ranges that cover `range(count)`, each a multiple of `smallest` long."""
    threads = min(torch.get_num_threads(), count // smallest)
    if threads <= 1:
        kernel(0, count)
        return
    # Ever shorter ranges let the threads finish together.
    ends, finest = [0], count // (threads * _FINEST_SHARE)
    while ends[-1] < count:
        size = max(finest, (count - ends[-1]) // (2 * threads))
        ends.append(min(count, ends[-1] + smallest * max(1, size // smallest)))
    ranges, failures = iter(list(pairwise(ends))), list[BaseException]()

    def work(_: object) -> None:
        try:
            for first, last in ranges:
                if not failures:
                    kernel(first, last)
        except BaseException as failure:  # No exception can pass through OpenMP.
            failures.append(failure)

    # Torch's idle threads spin for milliseconds, and would take the cores from any others.
    if os.getpid() == _FIRST_PROCESS and (on_torch_threads := _openmp_parallel()):
        on_torch_threads(_TASK(work), None, threads, 0)
    else:
        with ThreadPoolExecutor(threads) as pool:
            pool.map(work, range(threads))
    if failures:
        raise failures[0]


@cache
def _openmp_parallel() -> Any:
    """The entry to a parallel region of torch's OpenMP library, where it has one. A fork breaks it."""
    try:
        return ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (AttributeError, OSError):
        return None

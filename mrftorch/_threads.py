"""Runs compiled kernels on as many threads as torch is allowed.

The kernels release the GIL and run on plain Python threads. Numba's own thread pools are left alone: they
abort after a fork and ignore `torch.set_num_threads`.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import torch

_CHUNKS_PER_THREAD = 4


def run_in_chunks(kernel: Callable[[int, int], object], count: int, smallest: int) -> None:
    """Call `kernel(first, last)` on ranges that cover `range(count)`, each a multiple of `smallest` long."""
    threads = min(torch.get_num_threads(), count // smallest)
    if threads <= 1:
        kernel(0, count)
        return
    size = smallest * max(1, count // (smallest * threads * _CHUNKS_PER_THREAD))
    firsts = iter(range(0, count, size))

    def work() -> None:
        for first in firsts:
            kernel(first, min(first + size, count))

    helpers = [_pool(os.getpid()).submit(work) for _ in range(threads - 1)]
    work()
    for helper in helpers:
        helper.result()


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix=f"mrftorch-{process}")

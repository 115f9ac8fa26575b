"""The process in which the jobs of a sweep run.

A job that crashes, or that the system kills for its memory, ends only this process: the launcher records the
failure and starts another. Otherwise one worker serves job after job, so torch is imported once. Requests and
answers are pickles on the worker's own pipes.
"""

import atexit
import gc
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from mrftorch.app.config import Job
from mrftorch.app.failures import EXPECTED, describe

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")
_process: subprocess.Popen[bytes] | None = None


def run(job: Job, folder: Path, swept: dict[str, str], threads: int | None) -> str:
    """Run a job in the worker, and return why it failed, if it did. Jobs side by side have `threads`."""
    global _process
    if _process is None or _process.poll() is not None:
        stop()
        limits = dict.fromkeys(_THREAD_VARIABLES, str(threads)) if threads else {}
        command = [sys.executable, "-P", "-m", __name__]
        _process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=os.environ | limits
        )
    assert _process.stdin and _process.stdout
    try:
        _process.stdin.write(pickle.dumps((job, folder, swept, threads is None)))
        _process.stdin.flush()
        return pickle.load(_process.stdout)
    except (EOFError, BrokenPipeError):
        code = _process.wait()
    if code >= 0:
        return f"its process exited with status {code}"
    name = signal.Signals(-code).name
    return f"killed by {name}" + (", perhaps for lack of memory" if name == "SIGKILL" else "")


def stop() -> None:
    """End the worker, if there is one."""
    global _process
    if _process is not None:
        with suppress(BrokenPipeError), _process:
            _process.kill()
        _process = None


def load_run() -> Callable[..., Any]:
    """The function that runs a job, with torch and all else that it needs."""
    if is_first := "torch" not in sys.modules:
        # Modules last as long as the process. Searching them for garbage, now and at exit, takes a second.
        gc.disable()
    from mrftorch.app.run import run

    if is_first:
        gc.freeze()
        gc.enable()
        atexit.register(gc.freeze)
    return run


def _serve() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # Whatever a library prints must stay out of the answers.
    requests: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def listen() -> None:
        try:
            while True:
                requests.put(pickle.load(sys.stdin.buffer))
        finally:
            os._exit(0)  # The launcher is gone, so nobody waits for the job in hand.

    threading.Thread(target=listen, daemon=True).start()
    run = load_run()
    while True:
        job, folder, swept, alone = requests.get()
        failure = ""
        try:
            run(job, folder, swept=swept, talks=alone)
        except Exception as error:
            failure = describe(error)
            if not isinstance(error, EXPECTED):
                traceback.print_exc()
        answers.write(pickle.dumps(failure))
        answers.flush()


if __name__ == "__main__":
    try:
        _serve()
    except BaseException:
        traceback.print_exc()
        os._exit(1)  # An orderly exit would wait for the thread that reads the requests.

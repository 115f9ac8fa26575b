"""Turns every way in which a damaged file can fail into an `InputError`.

One wrong byte can make the HDF5 library or SciPy's MATLAB reader crash, spin or ask for all the memory. On
Linux they therefore run in a forked process with limits. Elsewhere forking is unsafe or missing, and only
exceptions are caught.
"""

import faulthandler
import math
import os
import pickle
import signal
import sys
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import psutil

from mrftorch._runtime.memory import require_memory
from mrftorch.errors import InputError

Result = TypeVar("Result")

_PIPE_BYTES = 2**20
_SPARE_BYTES = 2**29
# Deflate shrinks data by a factor of 1,032 at most, and a reader may hold a few copies.
_EXPANSION = 4096
_SPARE_SECONDS = 3
_SLOWEST_BYTES_PER_SECOND = 2e5


def existing_file(path: str | Path, setting: str) -> Path:
    """`path`, which the user gave as `setting`, if it is a file with something in it."""
    file = Path(os.path.expanduser(path))  # noqa: PTH111  (Path.expanduser raises on an unknown user)
    try:
        if file.is_dir():
            raise InputError(f"{setting}: {file} is a folder. Name a file in it.")
        if not file.is_file():
            raise InputError(f"{setting}: there is no file {file.absolute()}.")
        with file.open("rb") as stream:
            start = stream.read(64)
    except OSError as error:
        raise InputError(f"{setting}: cannot open {file}: {error.strerror}.") from None
    if not start:
        raise InputError(f"{setting}: {file} is empty (0 bytes). Copy or export it again.")
    if start.startswith(b"version https://git-lfs"):
        raise InputError(f"{setting}: {file} is a Git LFS pointer, not the data. Run `git lfs pull`.")
    return file


def require_room(path: Path, shape: Sequence[int], itemsize: int) -> None:
    """Refuse an array that does not fit in memory twice: once as stored, once in our layout."""
    require_memory(
        2 * itemsize * math.prod(shape),
        f"Reading an array of shape {tuple(shape)} from {path}",
        "Save a part of it, such as one slice. If that shape is not what you saved, the file is damaged.",
    )


def guarded(read: Callable[..., Result], path: Path, *arguments: object) -> Result:
    """`read(path, *arguments)` in a child process, without torch: its threads do not survive a fork."""
    if sys.platform != "linux":
        return explained(read, path, *arguments)
    import fcntl

    receiver, sender = os.pipe()
    with suppress(OSError):  # on a busy machine, each refill of the pipe waits for the scheduler
        fcntl.fcntl(sender, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)
    with os.fdopen(receiver, "rb") as incoming, os.fdopen(sender, "wb") as outgoing:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # about threads, which the child leaves alone
            child = os.fork()
        if child == 0:
            try:
                incoming.close()
                _limit_resources(path.stat().st_size)
                try:
                    outcome: Any = explained(read, path, *arguments)
                except InputError as error:
                    outcome = error
                pickle.dump(outcome, outgoing, protocol=5)  # which streams arrays without a copy
                outgoing.flush()
            finally:
                os._exit(0)
        try:
            outgoing.close()
            outcome = pickle.load(incoming)
        except (EOFError, pickle.UnpicklingError):
            outcome = _damaged(path, "the format's library crashed or stalled on it")
        finally:
            os.kill(child, signal.SIGKILL)
            os.waitpid(child, 0)
    if isinstance(outcome, InputError):
        raise outcome
    return outcome


def explained(read: Callable[..., Result], path: Path, *arguments: object) -> Result:
    """`read(path, *arguments)` in this process, for readers that fail only by raising."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return read(path, *arguments)
    except InputError:
        raise
    except MemoryError:
        raise _damaged(path, "it asks for more memory than its size explains or the machine has") from None
    except Exception as error:  # the libraries raise a dozen types on damaged files
        raise _damaged(path, " ".join(str(error).split())[:160] or type(error).__name__) from None


def _damaged(path: Path, cause: str) -> InputError:
    return InputError(
        f"Cannot read {path}: it is truncated, damaged or in another format ({cause}). "
        "Copy or export it again."
    )


def _limit_resources(file_size: int) -> None:
    import resource

    faulthandler.disable()
    for kind, limit in (
        (resource.RLIMIT_AS, psutil.Process().memory_info().vms + _SPARE_BYTES + _EXPANSION * file_size),
        # Processor time, so that a slow disk or a busy machine does not count.
        (resource.RLIMIT_CPU, _SPARE_SECONDS + int(file_size / _SLOWEST_BYTES_PER_SECOND)),
        (resource.RLIMIT_CORE, 0),
    ):
        current = resource.getrlimit(kind)[0]
        if current == resource.RLIM_INFINITY or limit < current:
            resource.setrlimit(kind, (limit, limit))

"""Decorators for compiled CPU kernels. Each is compiled once and then read from Numba's cache."""

import hashlib
import logging
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile, NullCache
from numba.core.runtime import rtsys
from numpy.typing import NDArray

Array = NDArray[Any]

njit: Any = numba.njit  # Its stubs lack some of the options.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_PACKAGE = Path(__file__).parents[1]
_IMPORTS = re.compile(rb"^from mrftorch\.([\w.]+) import (\([^)]*|.*)", re.MULTILINE)
logger = logging.getLogger(__name__)


class _Cache(NullCache):
    """Numba's cache, but stale once any source of the kernel changes, and never a cause of failure.

    Numba itself watches only the kernel's own file, and raises an error where it cannot write.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):  # Damage can surface as almost any error of pickle.
            # The public form would first import the whole compiler and SciPy, a third of a second.
            rtsys.initialize(context)
            found = self._files()._load_overload(signature, context)
            # Two processes that save at once can leave the code for one signature under another.
            if found is not None and found.signature.args == signature:
                return found
        _say_once(logging.INFO, "Compiling kernels for this processor; later runs reuse them.")
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            try:
                self._files().save_overload(signature, compiled)
            except Exception:  # The index may be damaged.
                self._files().flush()
                self._files().save_overload(signature, compiled)
        except (OSError, RuntimeError):
            _say_once(
                logging.WARNING,
                "Cannot store the compiled kernels, so each run compiles them again; "
                "set NUMBA_CACHE_DIR to a folder that can be written.",
            )

    def _files(self) -> Any:
        files: Any = FunctionCache(self.function)
        stamp = _digest(Path(self.function.__code__.co_filename))
        files._cache_file = IndexDataCacheFile(files.cache_path, files._impl.filename_base, stamp)
        return files


@cache
def _say_once(level: int, message: str) -> None:
    logger.log(level, message)


@cache
def _source(file: Path) -> tuple[bytes, list[Path]]:
    """The text of `file`, and the package's modules that it imports."""
    text, imported = file.read_bytes(), []
    for module, names in _IMPORTS.findall(text):
        path = _PACKAGE.joinpath(*module.decode().split("."))
        imported += [path, *(path / name for name in re.findall(r"\w+", names.decode()))]
    return text, [file for path in imported if (file := path.with_suffix(".py")).is_file()]


def _digest(file: Path) -> bytes:
    files = [file]
    for each in files:
        files += [other for other in dict.fromkeys(_source(each)[1]) if other not in files]
    return hashlib.sha256(b"".join(_source(each)[0] for each in files)).digest()


def _cached(function: Callable[..., Any], **options: Any) -> Any:
    dispatcher = njit(function, **_OPTIONS, **options)
    dispatcher._cache = _Cache(function)
    with suppress(OSError):  # Read now: by the first call, the files may no longer be the code that runs.
        _digest(Path(function.__code__.co_filename))
    return dispatcher


kernel: Any = _cached
# Kernels that allocate nothing need no reference counting, which is slow to compile and to run.
lean_kernel: Any = partial(_cached, _nrt=False)
# Sums may be reordered, which lets them use vector instructions.
summing_kernel: Any = partial(lean_kernel, fastmath={"reassoc", "contract"})
# Part of other kernels, and cached with them. Python must not call it: it has no entry from there.
inner_kernel = njit(**_OPTIONS, _nrt=False, forceinline=True, no_cpython_wrapper=True)

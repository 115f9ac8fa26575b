"""Which failures get a short message in place of a traceback."""

import errno

from mrftorch.errors import DivergenceError, InputError

EXPECTED = (InputError, DivergenceError, OSError, MemoryError)
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def describe(error: BaseException) -> str:
    """The cause of `error` in words."""
    if isinstance(error, KeyboardInterrupt):
        return "interrupted"
    if isinstance(error, OSError) and error.filename:
        remedy = ". Make room there, or choose another folder." if error.errno in _NO_ROOM else ""
        return f"{error.filename}: {error.strerror}{remedy}"
    if isinstance(error, InputError | DivergenceError):
        return str(error)
    return ": ".join([type(error).__name__, *str(error).splitlines()[:1]])

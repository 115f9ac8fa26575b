"""Which failures get a short message in place of a traceback."""

from mrftorch.errors import DivergenceError, InputError

EXPECTED = (InputError, DivergenceError, OSError, MemoryError)


def describe(error: BaseException) -> str:
    """The cause of `error` in words."""
    if isinstance(error, KeyboardInterrupt):
        return "interrupted"
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    if isinstance(error, InputError | DivergenceError):
        return str(error)
    return ": ".join([type(error).__name__, *str(error).splitlines()[:1]])

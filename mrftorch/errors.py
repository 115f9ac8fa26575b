"""The two failures that a user can mend. The command prints them without a traceback."""


class InputError(ValueError):
    """An argument, setting or file is wrong. The message names it, the cause and the remedy."""


class DivergenceError(RuntimeError):
    """The iterations moved away from the data."""

"""The two failures that a user can mend. The command prints them without a traceback."""


class InputError(ValueError):
    """An argument, setting or file is wrong. The message names it, the cause and the remedy.

    >>> import mrftorch as mrf
    >>> mrf.parameter_grid()
    Traceback (most recent call last):
    mrftorch.errors.InputError: The grid is empty: it has no parameter. Give at least one, such as t1.
    """


class DivergenceError(RuntimeError):
    """The iterations moved away from the data. A shorter step mends that.

    >>> import torch, mrftorch as mrf
    >>> project = mrf.ConeProjection(mrf.Dictionary(torch.ones(1, 4), {"t1": torch.ones(1)}))
    >>> operator = mrf.EPI.lattice((4, 4), frames=4, ratio=1)
    >>> mrf.IPG(project, step=5.0)(operator(torch.ones(4, 4, 4)), operator)  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    mrftorch.errors.DivergenceError: IPG diverged: ...
    """

"""The continuous set of signals that a dictionary samples, and its derivatives."""

from collections.abc import Callable, Mapping
from itertools import combinations
from typing import NamedTuple

import torch
from torch import Tensor

from mrftorch._runtime.tensors import in_precision_of
from mrftorch.dictionary.dictionary import Dictionary
from mrftorch.errors import InputError
from mrftorch.physics.models import SignalModel

_VALUES_AT_ONCE = 2**22


class Patch(NamedTuple):
    """The manifold around some points, in the dictionary's subspace."""

    atoms: Tensor  # (points, rank)
    tangents: Tensor  # (points, free, rank)
    curvatures: Tensor | None = None  # (points, free, free, rank)


def require_model(dictionary: Dictionary, purpose: str) -> Callable[..., Tensor]:
    if dictionary.model is None:
        raise InputError(
            f"{purpose} needs the signal model, and this dictionary has only atoms, as one read from a file "
            "does. Simulate the dictionary from its schedule, give it `model=`, or do without."
        )
    return dictionary.model


class Chart:
    """Coordinates for the parameters that a fit may move: those that vary and are not `held`.

    A parameter that is positive throughout is charted by its logarithm, any other as a share of its range.
    """

    def __init__(self, dictionary: Dictionary, held: str | None = None) -> None:
        table = torch.stack(list(dictionary.values.values()), dim=1).detach().double()
        if (table == 0).any():
            # Entries that give no signal, such as T1 = 0, must not widen the bounds.
            table = table[dictionary.atoms.detach().ne(0).any(dim=1)]
        ranges = zip(dictionary.values, table.amin(dim=0).tolist(), table.amax(dim=0).tolist(), strict=True)
        self.ranges = {name: (low, high) for name, low, high in ranges if low < high and name != held}
        self.names = tuple(self.ranges)

    def coordinates(self, values: Mapping[str, Tensor]) -> Tensor:
        """(..., free) for values (...)."""
        ranges, first = self.ranges.items(), next(iter(values.values()))
        columns = [
            values[name].log() if low > 0 else values[name] / (high - low) for name, (low, high) in ranges
        ]
        return torch.stack(columns, dim=-1) if columns else first.new_zeros(*first.shape, 0)

    def values(self, coordinates: Tensor) -> dict[str, Tensor]:
        columns = zip(self.ranges.items(), coordinates.unbind(-1), strict=True)
        return {name: u.exp() if low > 0 else u * (high - low) for (name, (low, high)), u in columns}

    def bounded_values(self, coordinates: Tensor) -> dict[str, Tensor]:
        """`values`, without the rounding error that would put them beyond a bound."""
        values = self.values(coordinates).items()
        return {
            name: value.detach().clamp(*self.ranges[name]) + (value - value.detach())
            for name, value in values
        }

    def slopes(self, values: Mapping[str, Tensor]) -> dict[str, Tensor | float]:
        """The derivative of each value by its coordinate."""
        return {name: values[name] if low > 0 else high - low for name, (low, high) in self.ranges.items()}

    def bounds(self, like: Tensor) -> Tensor:
        """The lowest and highest coordinates, (2, free)."""
        return self.coordinates({name: like.new_tensor(limits) for name, limits in self.ranges.items()})


class Manifold:
    """Evaluates a dictionary's model between the atoms.

    Derivatives are finite differences, in double precision if the model allows. These run on the compiled
    path, and pass on whatever gradients the model gives.
    """

    def __init__(self, dictionary: Dictionary, chart: Chart, purpose: str) -> None:
        self.chart = chart
        self._model = require_model(dictionary, purpose)
        self._basis = None if dictionary.basis is None else dictionary.basis.detach()
        self._frames, self._encode = dictionary.frames, dictionary.encode
        self._real = not dictionary.atoms.is_complex()
        self._sample = {name: value[-1:].detach() for name, value in dictionary.values.items()}
        self._precision = self._best_precision()

    def is_trained(self) -> bool:
        """Whether the model has anything that requires grad."""
        return self._signals(self._sample).requires_grad

    def patch(
        self, coordinates: Tensor, fixed: Mapping[str, Tensor], *, order: int = 1, rough: bool = False
    ) -> Patch:
        """The atoms at `coordinates` (points, free) and their derivatives up to `order`, as doubles.

        `fixed` holds the other parameters, each (points,). `rough` settles for six-digit tangents.
        """
        free, precise = coordinates.shape[1], self._precision == torch.float64
        rough = rough and precise
        step = 1e-6 if rough else 1e-4 if precise else 1e-2
        axes = torch.eye(free).to(coordinates)
        pairs = list(combinations(range(free), 2)) if order == 2 else []
        ahead = torch.cat([axes, *((axes[p] + axes[q])[None] for p, q in pairs)])
        stencil = torch.cat([axes.new_zeros(1, free), ahead, *([] if rough else [-ahead])])
        values = self.chart.values(coordinates[:, None] + step * stencil)
        values |= {name: value[:, None].expand(-1, len(stencil)) for name, value in fixed.items()}
        signals = self._signals({name: value.flatten() for name, value in values.items()})
        signals = in_precision_of(signals, coordinates).unflatten(0, (-1, len(stencil)))

        centre, forward, backward = (
            signals[:, :1],
            signals[:, 1 : 1 + len(ahead)],
            signals[:, 1 + len(ahead) :],
        )
        tangents = (forward - centre) / step if rough else (forward - backward)[:, :free] / (2 * step)
        # At a bound the stencil reaches a little beyond it, where a model may not be defined.
        tangents = torch.where(tangents.isfinite(), tangents, 0)
        if order == 1:
            return Patch(centre[:, 0], tangents)
        second = (forward + backward - 2 * centre).detach() / step**2
        curvatures = torch.diag_embed(second[:, :free].mT, dim1=1, dim2=2)
        for number, (p, q) in enumerate(pairs, start=free):
            curvatures[:, p, q] = curvatures[:, q, p] = (second[:, number] - second[:, p] - second[:, q]) / 2
        return Patch(centre[:, 0], tangents, curvatures)

    def _best_precision(self) -> torch.dtype:
        if isinstance(self._model, SignalModel):
            return torch.float64
        try:
            with torch.no_grad():
                return self._model(
                    **{name: value.double() for name, value in self._sample.items()}
                ).real.dtype
        except RuntimeError:
            # A network with weights in single precision refuses doubles.
            return torch.float32

    def _signals(self, values: Mapping[str, Tensor]) -> Tensor:
        values = {name: value.to(self._precision) for name, value in values.items()}
        if isinstance(self._model, SignalModel):
            signals = self._model.encoded(self._basis, **values)
        else:
            pieces = zip(
                *(value.split(1 + _VALUES_AT_ONCE // self._frames) for value in values.values()), strict=True
            )
            signals = torch.cat(
                [self._encode(self._model(**dict(zip(values, p, strict=True)))) for p in pieces]
            )
        return signals.real if self._real else signals

"""What the scanner plays: a train of pulses, and the preparations between them."""

import math
import operator
from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from mrftorch.errors import InputError
from mrftorch.physics._values import as_real, is_readable


@dataclass(frozen=True)
class Inversion:
    """An inversion `time` seconds before the pulse of `frame`.

    It multiplies the longitudinal magnetisation by `-efficiency` and spoils the transverse, whatever B1 is.
    A slow pulse also holds it in the plane for `transverse` seconds, where it decays with T2.

    >>> Schedule([0.2, 0.3], tr=0.01, preparations=[Inversion(0, time=0.02, efficiency=0.95)])
    Schedule(frames=2, preparations=[Inversion@0])
    """

    frame: int
    time: float | Tensor
    efficiency: float | Tensor = 1.0
    transverse: float | Tensor | None = None


@dataclass(frozen=True)
class T2Prep:
    """A T2 preparation of `duration` seconds before the pulse of `frame`.

    It multiplies the longitudinal magnetisation by exp(−duration / T2), and by any `efficiency`, and spoils
    the transverse. Composite pulses hold it along z for `longitudinal` seconds of that time, where T1 rules.

    >>> Schedule([0.2, 0.3], tr=0.01, preparations=[T2Prep(1, duration=0.04)])
    Schedule(frames=2, preparations=[T2Prep@1])
    """

    frame: int
    duration: float | Tensor
    efficiency: float | Tensor | None = None
    longitudinal: float | Tensor | None = None


@dataclass(frozen=True)
class Delay:
    """`duration` seconds of relaxation and precession, with no gradient, before the pulse of `frame`.

    >>> Schedule([0.2, 0.3], tr=0.01, preparations=[Delay(1, duration=0.5)])
    Schedule(frames=2, preparations=[Delay@1])
    """

    frame: int
    duration: float | Tensor


@dataclass(frozen=True)
class Pulse:
    """A TR of the train that is not read, such as a dummy or a half-angle pulse, before that of `frame`.

    `flip` and `rf_phase` are in radians, and `tr` in seconds.

    >>> Schedule([0.6, 0.6], tr=0.01, preparations=[Pulse(0, flip=0.3, tr=0.005)])
    Schedule(frames=2, preparations=[Pulse@0])
    """

    frame: int
    flip: float | Tensor
    tr: float | Tensor
    rf_phase: float | Tensor = 0.0


Preparation = Inversion | T2Prep | Delay | Pulse


class Schedule(nn.Module):
    """A train of instantaneous pulses, one for each frame, that starts from equilibrium.

    Every quantity may require grad or be a `Parameter`, and is then kept as it was given.

    Args:
        flip: (frames,) flip angles in radians.
        tr: Seconds from each pulse to the next, or to the preparations of the next; a scalar or (frames,).
        te: Seconds from each pulse to its echo; a scalar or (frames,). Half of `tr` by default.
        rf_phase: Phase of each pulse in radians; a scalar or (frames,).
        inversion_time: Short for a leading `Inversion(0, inversion_time)`.
        preparations: Those of one frame act in the order given, once the previous frame's TR has ended.
        pause: For a train that is repeated, as for each partition: the seconds of rest after it. The signal
            is then that of the steady state.

    >>> schedule = Schedule(torch.linspace(0.1, 1.0, 500), tr=0.012, te=0.002, inversion_time=0.02)
    >>> schedule.frames
    500
    """

    flip: Tensor
    tr: Tensor
    fixed_te: Tensor | None
    rf_phase: Tensor
    pause: Tensor | None

    def __init__(
        self,
        flip: Tensor | ArrayLike,
        *,
        tr: Tensor | ArrayLike,
        te: Tensor | ArrayLike | None = None,
        rf_phase: Tensor | ArrayLike = 0.0,
        inversion_time: Tensor | float | None = None,
        preparations: Iterable[Preparation] = (),
        pause: Tensor | float | None = None,
    ) -> None:
        super().__init__()
        flip = as_real("flip", flip)
        if flip.ndim != 1 or len(flip) == 0:
            raise InputError(f"flip has shape {tuple(flip.shape)}; give one angle for each frame, in 1-D.")
        self._keep("flip", flip)
        self._keep("tr", self._per_frame("tr", tr))
        self._keep("fixed_te", None if te is None else self._per_frame("te", te))
        self._keep("rf_phase", self._per_frame("rf_phase", rf_phase))
        self._keep("pause", None if pause is None else self._checked(Delay(0, pause)).duration)
        self._check_train()

        leading = [] if inversion_time is None else [Inversion(0, inversion_time)]
        checked = [self._checked(preparation) for preparation in (*leading, *preparations)]
        checked.sort(key=lambda preparation: preparation.frame)
        self._layout = tuple((type(preparation), preparation.frame) for preparation in checked)
        for number, preparation in enumerate(checked):
            for name in _quantities(type(preparation)):
                self._keep(f"preparation{number}_{name}", getattr(preparation, name))

    @property
    def frames(self) -> int:
        return len(self.flip)

    @property
    def te(self) -> Tensor:
        return self.tr / 2 if self.fixed_te is None else self.fixed_te

    @property
    def preparations(self) -> tuple[Preparation, ...]:
        """All preparations in the order played, that of `inversion_time` included, holding tensors."""
        return tuple(
            kind(frame, *(getattr(self, f"preparation{number}_{name}") for name in _quantities(kind)))
            for number, (kind, frame) in enumerate(self._layout)
        )

    def _unrolled(self) -> tuple["Schedule", list[int] | None]:
        """The same with a frame for every pulse that is played, and which of those are read, if not all."""
        if self.pause is None and all(kind is not Pulse for kind, _ in self._layout):
            return self, None
        leads: dict[int, list[Preparation]] = {}
        for preparation in self.preparations:
            leads.setdefault(preparation.frame, []).append(preparation)
        rows = [torch.stack(torch.broadcast_tensors(self.flip, self.tr, self.te, self.rf_phase), dim=1)]
        order: list[int] = []
        preparations: list[Preparation] = []
        for playing in range(self._playings()):
            preparations += [Delay(len(order), self.pause)] if playing and self.pause is not None else []
            read = []
            for frame in range(self.frames):
                for each in leads.get(frame, []):
                    if isinstance(each, Pulse):
                        order.append(self.frames + len(rows) - 1)
                        values = (each.flip, each.tr, each.tr, each.rf_phase)
                        rows.append(torch.stack([torch.as_tensor(value).reshape(1) for value in values], 1))
                    else:
                        preparations.append(replace(each, frame=len(order)))
                read.append(len(order))
                order.append(frame)
        flip, tr, te, rf_phase = torch.cat(rows)[order].T
        return Schedule(flip, tr=tr, te=te, rf_phase=rf_phase, preparations=preparations), read

    def _playings(self) -> int:
        """Enough for a tissue with a long T1 to forget how the first began."""
        if self.pause is None:
            return 1
        if not is_readable(self.flip):
            return 2
        seconds = self.tr.expand(self.frames).sum() + self.pause
        return 1 + min(math.ceil(4 / (seconds / 2 + self.flip.square().sum() / 4).item()), 7)

    def extra_repr(self) -> str:
        played = ", ".join(f"{kind.__name__}@{frame}" for kind, frame in self._layout)
        return f"frames={self.frames}, preparations=[{played}]"

    def _keep(self, name: str, value: Tensor | None) -> None:
        if isinstance(value, nn.Parameter):
            self.register_parameter(name, value)
        else:
            self.register_buffer(name, value if value is None or value.requires_grad else value.clone())

    def _beside_flip(self, name: str, value: Tensor | ArrayLike) -> Tensor:
        tensor = as_real(name, value).to(self.flip.device)
        return tensor if isinstance(value, Tensor) else tensor.to(self.flip.dtype)

    def _per_frame(self, name: str, value: Tensor | ArrayLike) -> Tensor:
        tensor = self._beside_flip(name, value)
        if tensor.shape not in ((), (1,), (self.frames,)):
            raise InputError(
                f"{name} has shape {tuple(tensor.shape)}, but flip has {self.frames} frames; "
                "give one value, or one for each frame."
            )
        return (
            tensor if tensor.requires_grad or isinstance(tensor, nn.Parameter) else tensor.expand(self.frames)
        )

    def _check_train(self) -> None:
        train = {"flip": self.flip, "tr": self.tr, "te": self.te, "rf_phase": self.rf_phase}
        if not all(is_readable(value) for value in train.values()):
            return
        for name, value in train.items():
            if not value.isfinite().all():
                raise InputError(f"{name} holds NaN or infinity; give a finite value for every frame.")
        flip, tr, te, _ = torch.broadcast_tensors(*(value.detach() for value in train.values()))
        if (largest := flip.abs().max()) > 2 * math.pi + 1e-6:
            raise InputError(f"flip reaches {largest:.4g}, more than a full turn; give radians, not degrees.")
        if tr.min() <= 0:
            raise InputError(f"tr is {tr.min():.4g} at frame {tr.argmin()}; give positive times in seconds.")
        outside = (te < 0) | (te > tr * (1 + 1e-6))
        if outside.any():
            frame = int(outside.nonzero()[0])
            raise InputError(
                f"te is {te[frame]:.4g} at frame {frame}, where tr is {tr[frame]:.4g}; "
                "give both in seconds, with te between 0 and tr."
            )

    def _checked(self, preparation: Preparation) -> Any:
        if not isinstance(preparation, Preparation):
            raise InputError(f"preparations holds {preparation!r}; give Inversion, T2Prep or Delay objects.")
        kind = type(preparation).__name__
        if not hasattr(preparation.frame, "__index__") or not 0 <= preparation.frame < self.frames:
            raise InputError(
                f"{kind} is at frame {preparation.frame!r}; give a whole number from 0 to {self.frames - 1}."
            )
        values: dict = {"frame": operator.index(preparation.frame)}
        for name in _quantities(type(preparation)):
            if getattr(preparation, name) is None and getattr(type(preparation), name, 0) is None:
                continue
            value = values[name] = self._beside_flip(f"{kind} {name}", getattr(preparation, name))
            if value.numel() != 1:
                raise InputError(f"{kind} {name} has shape {tuple(value.shape)}; give one number.")
            limit, remedy = (
                (1, "a fraction from 0 to 1") if name == "efficiency" else (math.inf, "seconds ≥ 0")
            )
            if is_readable(value) and not (value.isfinite() and 0 <= value <= limit):
                raise InputError(f"{kind} {name} is {value.item():.4g}; give {remedy}.")
        return replace(preparation, **values)


def _quantities(kind: type[Preparation]) -> list[str]:
    return [field.name for field in fields(kind) if field.name != "frame"]

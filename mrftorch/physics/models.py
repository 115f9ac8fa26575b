"""The signal models: tissue parameters in, fingerprints out."""

import math
from functools import reduce
from numbers import Integral

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from mrftorch._runtime.tensors import in_precision_of, is_tracked
from mrftorch.errors import InputError
from mrftorch.physics import graph, kernel
from mrftorch.physics._values import as_real, is_readable
from mrftorch.physics.schedule import Schedule
from mrftorch.physics.timeline import Tissues, build_timeline

Value = Tensor | ArrayLike
_SHORTEST_TIME = 1e-9


class SignalModel(nn.Module):
    """What the models share. Without gradients they run compiled, on the CPU; with them, in torch."""

    slice_profile: Tensor

    def __init__(self, schedule: Schedule, *, slice_profile: Value | None = None) -> None:
        super().__init__()
        if not isinstance(schedule, Schedule):
            raise InputError(f"schedule is a {type(schedule).__name__}; give a Schedule(flip, tr=...).")
        self.schedule = schedule
        profile = (
            schedule.flip.new_ones(1) if slice_profile is None else as_real("slice_profile", slice_profile)
        )
        if profile.ndim != 1 or len(profile) == 0 or (is_readable(profile) and not profile.isfinite().all()):
            raise InputError("slice_profile must be 1-D and finite: the relative flip at each position.")
        if is_readable(profile) and not 0 < (peak := profile.detach().abs().max()) <= 2:
            raise InputError(f"slice_profile peaks at {peak:.4g}; give fractions of the nominal flip angle.")
        if isinstance(profile, nn.Parameter):
            self.slice_profile = profile
        else:
            self.register_buffer("slice_profile", profile.to(schedule.flip.device))

    def forward(self, t1: Value, t2: Value, df: Value | None = None, b1: Value | None = None) -> Tensor:
        """Complex signals (..., frames) for unit proton density; precision and device follow the input.

        The arguments broadcast. `t1` and `t2` are in seconds, and the signal is 0 where either is. `df` is
        the off-resonance in hertz, and `b1` the factor on the flip angles.
        """
        return self.encoded(None, t1=t1, t2=t2, df=df, b1=b1)

    def encoded(
        self, basis: Tensor | None, *, t1: Value, t2: Value, df: Value | None = None, b1: Value | None = None
    ) -> Tensor:
        """`signals @ basis.conj()`, real if both are; the compiled path stores no signals. Internal."""
        # Tracing would unroll every frame.
        simulate = torch.compiler.disable(self._simulate) if torch.compiler.is_compiling() else self._simulate
        given = {"t1": t1, "t2": t2, "df": df, "b1": b1}
        return simulate(basis, {name: value for name, value in given.items() if value is not None})

    def _states(self, schedule: Schedule, r2: Tensor) -> Tensor | None:
        """The number of orders of the phase graph for each atom; None if the sequence is balanced."""
        return None

    def _simulate(self, basis: Tensor | None, given: dict[str, Value]) -> Tensor:
        schedule, read = self.schedule._unrolled()
        if read is None:
            return self._play(schedule, basis, given)
        if basis is None:
            return self._play(schedule, None, given)[..., read]
        padded = basis.new_zeros(schedule.frames, basis.shape[1])
        return self._play(
            schedule, padded.index_copy(0, torch.tensor(read, device=basis.device), basis), given
        )

    def _play(self, schedule: Schedule, basis: Tensor | None, given: dict[str, Value]) -> Tensor:
        tissues, shape = _tissues(given, schedule.flip)
        like, df = tissues.r1, tissues.df
        on_resonance = "df" not in given or (is_readable(df) and not is_tracked(df) and not df.any())
        timeline = build_timeline(schedule, like, on_resonance=on_resonance)
        profile, states = self.slice_profile.to(like), self._states(schedule, tissues.r2)
        basis = None if basis is None else in_precision_of(basis, like)

        inputs = [*tissues, *timeline.tensors, profile, *([] if basis is None else [basis])]
        if like.is_meta or len(like) == 0 or any(is_tracked(value) for value in inputs):
            most = None if states is None else int(states.max()) if len(states) else 1
            result = graph.simulate(timeline, tissues, profile, most, basis)
            result = result.to(like.dtype.to_complex()) if basis is None else result
        elif basis is None:
            result = torch.view_as_complex(kernel.simulate(timeline, tissues, profile, states, None))
        elif timeline.real and not basis.is_complex():
            result = kernel.simulate(timeline, tissues, profile, states, basis)
        else:
            weights = basis.to(like.dtype.to_complex()).conj().resolve_conj()
            if not timeline.real:
                weights = torch.stack([weights, 1j * weights], dim=1).flatten(0, 1)
            parts = kernel.simulate(
                timeline, tissues, profile, states, torch.view_as_real(weights).flatten(1)
            )
            result = torch.view_as_complex(parts.unflatten(1, (-1, 2)))
        return result.reshape(*shape, result.shape[-1])


class BalancedSSFP(SignalModel):
    """Balanced steady-state free precession (TrueFISP), by the Bloch equations.

    Args:
        schedule: The pulses and preparations.
        slice_profile: (positions,) flip angles, as fractions of the nominal one, at evenly spaced positions
            across the slice. The signal is their mean.

    >>> model = BalancedSSFP(Schedule([0.5] * 100, tr=0.005, rf_phase=math.pi * torch.arange(100)))
    >>> model(t1=1.0, t2=0.1, df=torch.tensor([0.0, 20.0])).shape
    torch.Size([2, 100])
    """


class FISP(SignalModel):
    """Gradient-spoiled steady-state free precession, by extended phase graphs.

    Each TR ends with a gradient that dephases the voxel by one cycle.

    Args:
        schedule: The pulses and preparations.
        tolerance: The error allowed in each sample, where the magnetisation at equilibrium is 1. It sets the
            number of states for each atom, from its T2.
        states: A fixed number of orders of the graph, in place of `tolerance`.
        slice_profile: As for `BalancedSSFP`.

    >>> model = FISP(Schedule(torch.tensor([math.pi / 2]), tr=0.2, te=0.1))
    >>> model(t1=1.0, t2=0.1).abs()  # One T2 after a right angle
    tensor([0.3679])
    """

    def __init__(
        self,
        schedule: Schedule,
        *,
        tolerance: float = 1e-6,
        states: int | None = None,
        slice_profile: Value | None = None,
    ) -> None:
        super().__init__(schedule, slice_profile=slice_profile)
        if not 0 < tolerance < 1:
            raise InputError(f"tolerance is {tolerance}; give a number between 0 and 1, such as 1e-6.")
        if states is not None and not (isinstance(states, Integral) and states >= 1):
            raise InputError(f"states is {states!r}; give a whole number ≥ 1, or leave it to the tolerance.")
        self.tolerance = tolerance
        self.states = states

    def extra_repr(self) -> str:
        return f"tolerance={self.tolerance}" if self.states is None else f"states={self.states}"

    def _states(self, schedule: Schedule, r2: Tensor) -> Tensor:
        # No pathway that is read within the train gets further than this.
        most = (schedule.frames + 1) // 2
        if self.states is not None or not (is_readable(r2) and is_readable(schedule.tr)):
            return torch.tensor(min(self.states or most, most), device="cpu").expand(len(r2))
        # A pathway that reaches order k and comes back has spent at least 2k TR decaying with T2.
        shortest = schedule.tr.detach().min().item()
        needed = -math.log(self.tolerance) / (2 * shortest) / r2.detach()
        # Few distinct numbers make full blocks in the kernel.
        return (4 * (needed / 4).ceil()).clamp(1, most).long()


def _tissues(given: dict[str, Value], default: Tensor) -> tuple[Tissues, torch.Size]:
    """The checked parameters, flattened, and the shape that they broadcast to."""
    values = {name: as_real(name, value) for name, value in given.items()}
    arrays = [values[name] for name, value in given.items() if not isinstance(value, int | float)] or [
        default
    ]
    dtype = reduce(torch.promote_types, (array.dtype for array in arrays))
    device = next((array.device for array in arrays if array.device.type != "cpu"), arrays[0].device)
    for name, value in values.items():
        if not is_readable(value):
            continue
        if name in ("t1", "t2") and not (value >= 0).all():
            raise InputError(f"{name} holds negative or NaN values; give seconds, with 0 for empty voxels.")
        if name in ("df", "b1") and not value.isfinite().all():
            raise InputError(f"{name} holds NaN or infinity; give finite values.")
    filled = {"df": torch.tensor(0.0), "b1": torch.tensor(1.0)} | values
    try:
        t1, t2, df, b1 = torch.broadcast_tensors(
            *(filled[n].to(device, dtype) for n in ("t1", "t2", "df", "b1"))
        )
    except RuntimeError as error:
        shapes = ", ".join(f"{name} {tuple(value.shape)}" for name, value in values.items())
        raise InputError(
            f"The shapes of {shapes} do not broadcast; give paired values, or add axes."
        ) from error
    empty = (t1 <= 0) | (t2 <= 0)
    r1, r2 = (time.clamp_min(_SHORTEST_TIME).reciprocal() for time in (t1, t2))
    return Tissues(*(value.flatten() for value in (r1, r2, df, b1.masked_fill(empty, 0)))), t1.shape

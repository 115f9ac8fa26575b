"""What was understood of a sequence, in a few lines for its author to check."""

import numpy as np
from torch import Tensor

from mrftorch.io.arrays import listing
from mrftorch.io.pulseq.layout import Layout, stated_fov
from mrftorch.physics.models import FISP, SignalModel
from mrftorch.physics.schedule import Inversion, Preparation, Pulse, T2Prep


def summary(layout: Layout, model: SignalModel | None, fat_saturations: int) -> str:
    blocks, readouts, encoding = layout.blocks, layout.readouts, layout.encoding
    slices, shots, frames = layout.pulses.shape
    first = next(layout.frames())
    adc = blocks.adc(readouts.places[first[0]])
    lines = {"frames": "1, a plain image" if frames == 1 else f"{frames:,}"}
    if model is not None:
        schedule = model.schedule
        lines["frames"] = f"{frames:,}, {'spoiled (FISP)' if isinstance(model, FISP) else 'balanced'}"
        if schedule.pause is not None:
            lines["frames"] += f", played {shots} times with pauses of {_span(1e3 * schedule.pause)} ms"
        lines["pulses"] = (
            f"{_span(schedule.flip.rad2deg())}°, RF phase {_span(schedule.rf_phase.rad2deg())}°, "
            f"TR {_span(1e3 * schedule.tr)} ms, TE {_span(1e3 * schedule.te)} ms"
        )
        played: dict[str, list[int]] = {}
        for each in schedule.preparations:
            played.setdefault(preparation_name(each), []).append(each.frame)
        named = [f"{name} before frame {listing(map(str, at))}" for name, at in played.items() if name]
        named += [f"{fat_saturations} fat saturations, which leave water alone"] if fat_saturations else []
        lines["preparations"] = "\n".join(named) or "none"
    if len(triggers := blocks.waiting_for("trigger")) > 1:
        apart = f"{_span(1e3 * np.diff(blocks.starts[triggers]))} ms apart"
        lines["triggers"] = f"{len(triggers)}, {apart if np.ndim(blocks.waiting) else 'at unknown times'}"
    lines["readouts"] = (
        f"{len(first):,} in each frame, of {len(adc.times):,} samples × {1e6 * adc.dwell:g} µs"
    )
    for name, count in (
        ("noise", readouts.noise.sum()),
        ("unused", (~readouts.noise & ~readouts.imaging).sum()),
    ):
        lines["readouts"] += f"; {count:,} {name}" if count else ""
    if stated_fov(blocks) is not None:
        fov = layout.fov()
        sizes = (" × ".join(f"{size:.4g}" for size in each) for each in (layout.matrix(fov), fov))
        lines["image"] = "{} in {} mm".format(*sizes)
    lines["excited"] = "everything"
    if encoding.thickness is not None:
        what = "slab" if len(encoding.reach) == 3 else "slice"
        lines["excited"] = f"{slices} {what}{'s' * (slices > 1)} of {1e3 * encoding.thickness:.3g} mm"
    if model is not None and len(model.slice_profile) > 1:
        lines["excited"] += f", with the profile {' '.join(f'{each:.2f}' for each in model.slice_profile)}"
    rows = (f"  {name:13}{text}".replace("\n", "\n" + 15 * " ") for name, text in lines.items())
    return "\n".join([f"Sequence {blocks.path}", *rows])


def preparation_name(preparation: Preparation) -> str:
    """Nothing for a mere delay."""
    if isinstance(preparation, Inversion):
        kind = "inversion" if preparation.efficiency > 0.1 else "saturation"
        return f"{kind} {_span(1e3 * preparation.time)} ms"
    if isinstance(preparation, T2Prep):
        kind = "spoiler" if preparation.efficiency is None else "partial saturation"
        return f"T2 preparation of {_span(1e3 * preparation.duration)} ms" if preparation.duration else kind
    return "unread pulse" if isinstance(preparation, Pulse) else ""


def _span(values: Tensor | np.ndarray | float) -> str:
    low, high = (f"{round(float(each(np.asarray(values))), 2):g}" for each in (np.min, np.max))
    return low if low == high else f"{low} to {high}"

"""A Pulseq file, understood."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mrftorch.errors import InputError
from mrftorch.io._guard import existing_file, explained
from mrftorch.io.pulseq import raw, waiting
from mrftorch.io.pulseq.blocks import Blocks
from mrftorch.io.pulseq.file import load_blocks
from mrftorch.io.pulseq.layout import Layout, depth
from mrftorch.io.pulseq.readouts import Encoding, find_encoding, sort_readouts
from mrftorch.io.pulseq.summary import summary
from mrftorch.io.pulseq.train import Train
from mrftorch.io.scan_parts import chosen_slices
from mrftorch.physics.models import SignalModel
from mrftorch.scan import Scan

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Pulseq:
    """What `read_pulseq` understood of a sequence; `print` it to see.

    Attributes:
        model: The signal model, with the schedule and the slice profile. None for a single frame.

    >>> print(read_pulseq("mrf.seq"))  # doctest: +SKIP
    """

    model: SignalModel | None
    _layout: Layout = field(repr=False)
    _fat_saturations: int = field(repr=False, default=0)

    def __str__(self) -> str:
        return summary(self._layout, self.model, self._fat_saturations)

    def blank_scan(
        self, *, shape: Sequence[int] | None = None, fov_mm: Sequence[float] | None = None
    ) -> Scan:
        """A scan of zeros with this trajectory and these sample times, whose `operator()` can simulate one.

        Samples beyond a smaller `shape` are left out. `fov_mm` overrides the file's field of view.
        """
        return raw.blank_scan(self._layout, shape, fov_mm)

    def read_scan(self, path: str | Path, **options: Any) -> Scan:
        """The data that this sequence acquired, from a Siemens, an ISMRMRD or an array file.

        Readouts are tied to the sequence by their order alone. Spatial axes are the sequence's x, y and z.
        The `options` are `shape`, `fov_mm`, `coil_maps` and `noise`; `measurement` and `virtual_coils`, as in
        `read_twix`; `group`, as in `read_ismrmrd`; and `variable` and `axes`, as in `read_kspace`.
        """
        return raw.read_scan(self._layout, path, **options)

    def draw(self, path: str | Path) -> None:
        """Save a picture of the pulses, some fingerprints and the trajectory."""
        from mrftorch.io.pulseq.drawing import draw

        draw(Path(path), self._layout, self.model)

    def missing_timing(self) -> str | None:
        """Says so if the model depends on waits for triggers that nothing has given."""
        blocks = self._layout.blocks
        triggers, first = (
            blocks.waiting_for("trigger"),
            np.argmax(blocks.each(lambda block: block.rf is not None)),
        )
        matter = (first < triggers) & (triggers < self._layout.pulses.max())
        if self.model is None or np.ndim(blocks.waiting) or not matter.any():
            return None
        return (
            f"{blocks.path} waits for {len(triggers)} triggers, so it does not hold the time between beats."
        )


def read_pulseq(
    path: str | Path,
    *,
    frames: int | None = None,
    slices: Sequence[int] | None = None,
    heartbeat: float | Sequence[float] | None = None,
    timed_by: str | Path | None = None,
) -> Pulseq:
    """Read a Pulseq .seq file. A block that the signal model cannot represent is refused.

    A frame is an RF pulse with a readout after it. A train that is played again for each partition shares its
    frames.

    Args:
        frames: Keep only the first so many. With 1, all readouts make one plain image.
        slices: Which slices to keep, in their order in space.
        heartbeat: Seconds between the triggers that the sequence waits for: one value, or each interval.
        timed_by: A Siemens or ISMRMRD file, whose time stamps give those intervals. With neither, the model
            has no waiting, and a warning says so.

    >>> sequence = read_pulseq("mrf.seq")  # doctest: +SKIP
    >>> maps = mrftorch.reconstruct(sequence.read_scan("meas.dat"), sequence.model).maps  # doctest: +SKIP
    """
    sequence = read_sequence(path, frames, slices, heartbeat, timed_by)
    if problem := sequence.missing_timing():
        logger.warning("%s The model has no waiting; give heartbeat or timed_by.", problem)
    return sequence


def read_sequence(
    path: str | Path,
    frames: int | None,
    slices: Sequence[int] | None,
    heartbeat: ArrayLike | None,
    timed_by: str | Path | None,
    atom_frames: int | None = None,
    **choice: Any,
) -> Pulseq:
    """`read_pulseq` without its warning. `choice` picks a part of `timed_by`.

    For a dictionary of `atom_frames` no model is made, so any pulses may be played.
    """
    blocks = explained(load_blocks, existing_file(path, "sequence.path"))
    readouts = sort_readouts(blocks)
    encoding = find_encoding(blocks, readouts)
    chosen = chosen_slices(slices, len(encoding.pulses), str(blocks.path))
    counts = {len(encoding.pulses[index]) for index in chosen}
    if len(counts) > 1:
        raise InputError(
            f"The slices of {blocks.path} differ in length. Take one at a time: data.slices=[0]."
        )
    if frames is not None and not 1 <= frames <= min(counts):
        raise InputError(f"sequence.frames is {frames}, but {blocks.path} has {min(counts)}. Leave it out.")
    pulses = np.stack([encoding.pulses[index] for index in chosen])
    layout = Layout(blocks, readouts, encoding, chosen, pulses[..., None])
    if frames == 1 or counts == {1}:
        return Pulseq(None, layout)
    if atom_frames is not None:
        if (count := frames or min(counts)) % atom_frames:
            raise InputError(f"{blocks.path} has {count} frames, but dictionary.path has {atom_frames}.")
        return Pulseq(None, replace(layout, pulses=pulses[:, :count].reshape(len(chosen), -1, atom_frames)))

    waits = None
    if heartbeat is not None:
        waits = waiting.from_heartbeat(blocks, heartbeat)
    elif timed_by is not None and len(blocks.waiting_for("trigger")) > 1:
        used = replace(layout, pulses=pulses[:, None, :frames])
        waits = waiting.from_time_stamps(blocks, *raw.time_stamps(used, timed_by, **choice))
    if waits is not None:
        blocks = replace(blocks, waiting=waits)
    if len(soft := blocks.waiting_for("soft delay")) and not len(blocks.waiting_for("trigger")):
        logger.warning(
            "Block %d of %s is a soft delay. The model has its default, so the maps are wrong if the "
            "operator changed it.",
            blocks.numbers[soft[0]],
            blocks.path,
        )
    train = Train(blocks, encoding, chosen[0], _voxel(blocks, encoding))
    model, shots = train.model(frames)
    _compare_slices(model, train, chosen, frames)
    pulses = pulses.reshape(len(chosen), len(shots), -1)[..., : shots.shape[1]]
    return Pulseq(
        train.with_profile(model), replace(layout, blocks=blocks, pulses=pulses), len(train.fat_saturations)
    )


def _voxel(blocks: Blocks, encoding: Encoding) -> np.ndarray:
    return np.append(0.5 / encoding.reach, depth(blocks, encoding))[:3]


def _compare_slices(model: SignalModel, train: Train, chosen: list[int], frames: int | None) -> None:
    """Slices share one model, though a later one may have felt the inversions of those before."""
    for index in chosen[1:]:
        other, _ = Train(train.blocks, train.encoding, index, train.player.voxel).model(frames)
        first, signal = (each(t1=1.0, t2=0.08) for each in (model, other))
        if first.shape != signal.shape or (first - signal).norm() > 0.03 * first.norm():
            raise InputError(
                f"Slices {chosen[0]} and {index} of {train.blocks.path} give different signals, since their "
                f"pulses or waits differ. Take one at a time: data.slices=[{index}]."
            )

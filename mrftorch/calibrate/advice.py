"""What the corrections did, and which of them a poorly fitted scan may need."""

from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from mrftorch.calibrate.coarse import Coarse, positions_of, strongest_slice
from mrftorch.calibrate.delay import rough_delay
from mrftorch.calibrate.motion import FEWEST_FRAMES, LEVELS, fitted_poses
from mrftorch.errors import InputError
from mrftorch.operators.paths import Path
from mrftorch.operators.poses import seen_by_object
from mrftorch.scan import Scan, voxel_of

# A correction is advised if it leaves less than this share of the residual.
_BETTER, _STEPS = 0.9, 16
# A frame with less than this weight is reported.
_DOUBTED, _MOST_NAMED = 0.5, 5


def corrections_made(given: Scan, scan: Scan) -> dict[str, Any]:
    """What lies between the two, as `metrics.json` has it. A place starts with its slice, if any."""
    made: dict[str, Any] = {}
    if scan.weights is not given.weights and (weights := scan.weights) is not None:
        if given.weights is not None:
            weights = torch.where(given.weights.to(weights) > 0, weights / given.weights.to(weights), 1)
        made["spikes"] = (weights[..., 0, :] == 0).nonzero().tolist()
        made["doubted_frames"] = (weights[..., 0, :].amax(-1) < _DOUBTED).nonzero().squeeze(-1).tolist()
    if scan.delay is not None:
        made["delay_samples"] = scan.delay.tolist()
    if scan.motion is not None:
        shifts, turns = scan.motion.tensor_split([len(scan.shape)], -1)
        made["largest_shift_voxels"] = float(shifts.norm(dim=-1).max())
        made["largest_turn_deg"] = float(turns.norm(dim=-1).max())
    return {name: value for name, value in made.items() if value != []}


def correction_warnings(made: dict[str, Any]) -> dict[str, str]:
    """Data that were left out, by the kind of warning."""

    def some(places: list[Any]) -> str:
        return ", ".join(map(str, places[:_MOST_NAMED])) + ", …" * (len(places) > _MOST_NAMED)

    warnings = {}
    if spikes := made.get("spikes"):
        axes = "slice, " * (len(spikes[0]) > 2) + "frame, sample"
        warnings["spikes"] = (
            f"Spikes were left out, {len(spikes)} in all, at [{axes}] {some(spikes)}. "
            "correct.spikes=false keeps them."
        )
    if frames := made.get("doubted_frames"):
        warnings["motion"] = (
            f"Frames that fit no pose, as after motion through the slice, were weighted down, {len(frames)} "
            f"in all: {some(frames)}."
        )
    return warnings


def needed_correction(scan: Scan, basis: Tensor | None) -> str | None:
    """The fault whose rough correction fits the centre of k-space clearly better, with its remedy."""
    if scan.frames < FEWEST_FRAMES or scan.sampling is not None or len(scan.shape) not in LEVELS:
        return None
    if scan.motion is not None or scan.positions(slice(1)) is None:
        return None
    scan, level = strongest_slice(scan), LEVELS[len(scan.shape)][0]
    coarse, everywhere = Coarse(scan, basis, level[0]), positions_of(scan)
    points, one = coarse.pick(everywhere), everywhere.new_ones(())

    def left(points: Tensor, factor: Tensor) -> float:
        return float(coarse.fit(points, factor, coarse.weights, _STEPS, None).residual.norm())

    poses, _ = fitted_poses(scan, basis, [level])
    trials = {
        "the subject moved. Try correct.motion=true": left(*seen_by_object(points, poses, voxel_of(scan)))
    }
    if scan.rows is None and scan.delay is None:
        with suppress(InputError):  # Samples in no order of time have no delay.
            path = Path(everywhere, scan.shape)
            delayed = path.delayed(rough_delay(coarse, path), coarse.pick(path.number))
            trials["the gradients came late or early. Try correct.delay=true"] = left(delayed, one)
    best = min(trials, key=trials.__getitem__)
    return best if trials[best] < _BETTER * left(points, one) else None

"""Whether maps can be trusted, judged from the data alone."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from mrftorch.dictionary.dictionary import Dictionary
from mrftorch.errors import InputError
from mrftorch.recon.explain import explain, prefers_opposite_field
from mrftorch.recon.misfit import misfit_of
from mrftorch.recon.result import Reconstruction
from mrftorch.scan import Scan, Series

# Above this share, explanations are tried. Good simulated scans leave about 1%.
_SUSPECT = 0.02
# The same for the dearer ones.
_VERY_SUSPECT = 0.025
# Above these, a fit is poor even without an explanation. Images carry the errors of whatever made them.
KSPACE_LIMIT, IMAGE_LIMIT = 0.05, 0.1
# Voxels fainter than this share of the bright ones hold little but noise.
_FAINT = 0.2
_MANY_AT_THE_EDGE, _MANY_HOLES = 0.3, 0.01
_CAUSES = (
    "Check the schedule (sequence.schedule), the inversion (sequence.inversion_ms), the kind of sequence, "
    "the order of the arms (data.trajectory) and the grid (dictionary.*)"
)


class Fit(NamedTuple):
    """The verdict of `check_fit`.

    Attributes:
        unexplained: The share of the signal, by root mean square, that neither the maps nor noise explain.
        by_frame: `(frames,)`, each frame's part of it as a share of the average frame's signal.
        warnings: From a kind of fault, "misfit", "b0" or "edge", to its message.
    """

    unexplained: float
    by_frame: Tensor
    warnings: dict[str, str]


@torch.no_grad()
def check_fit(
    scan: Scan | Series,
    estimate: Reconstruction,
    dictionary: Dictionary,
    *,
    limit: float | None = None,
    other_cause: Callable[[], str | None] | None = None,
) -> Fit:
    """Compare a scan with what its maps predict, and if they disagree, look for the cause.

    Args:
        scan: As it was reconstructed, with its coil maps.
        estimate: Its reconstruction. Outside a mask there must be no signal that is missing from it.
        dictionary: The one that it was matched to.
        limit: The unexplained share above which to warn even if no mistake can be named. By default 5% for
            k-space and 10% for images.
        other_cause: Asked for a cause, in words, if the fit is suspect and the model is not to blame.

    >>> import mrftorch as mrf
    >>> atoms = mrf.Dictionary(torch.eye(3, 20), {"t1": torch.tensor([1.0, 2.0, 3.0])})
    >>> series = mrf.Series((atoms.atoms[1] + 0.5 * torch.eye(20)[9])[:, None, None].expand(20, 8, 8))
    >>> fit = check_fit(series, mrf.match(series.images, atoms), atoms)
    >>> round(fit.unexplained, 1), int(fit.by_frame.argmax()), list(fit.warnings)
    (0.4, 9, ['misfit'])
    """
    misfit, warnings = misfit_of(scan, estimate), {}
    cause = explain(scan, estimate, dictionary) if misfit.total > _SUSPECT and scan.frames > 1 else None
    if cause is None and other_cause is not None and misfit.total > _VERY_SUSPECT:
        cause = other_cause()
    if limit is None:
        limit = IMAGE_LIMIT if isinstance(scan, Series) else KSPACE_LIMIT
    if cause or misfit.total > limit:
        advice = f"They fit much better if {cause}" if cause else _CAUSES
        if not cause and isinstance(scan, Series):
            advice += ", as do frames with aliasing, and magnitude images against atoms that change sign"
        warnings["misfit"] = (
            f"The maps do not fit the data: {misfit.total:.0%} of the signal is unexplained"
            f"{_where(misfit.by_frame)}. {advice}."
        )
    if isinstance(scan, Scan) and prefers_opposite_field(scan, dictionary.basis):
        warnings["b0"] = (
            "The data fit better with the opposite sign of data.b0_map. A sample taken t after the echo is "
            "expected to gain exp(−2πi Δf t); if yours gain the conjugate, negate the map."
        )
    if scan.frames > 1 and (edges := _edges(scan, estimate, dictionary)):
        warnings["edge"] = f"Many voxels lie at the edge of the grid: {edges}. Widen the dictionary's range."
    return Fit(misfit.total, misfit.by_frame, warnings)


def b1_warnings(scan: Scan | Series, estimate: Reconstruction, dictionary: Dictionary) -> dict[str, str]:
    """What is amiss in the object with the B1 map of `scan`, before its holes were filled."""
    if scan.b1 is None or not (b1 := scan.b1.to(estimate.index.device)[_bright(scan, estimate)]).numel():
        return {}
    low, high = dictionary.values["b1"].aminmax()
    holes = ~(b1.isfinite() & (b1 > 0))
    beyond = ~holes & ((b1 < 0.95 * low) | (b1 > 1.05 * high))
    found = []
    if (share := float(holes.float().mean())) > _MANY_HOLES:
        found.append(f"data.b1_map has no value in {share:.0%} of the object; the nearest one is used there.")
    if (share := float(beyond.float().mean())) > 0.05:
        found.append(f"{share:.0%} of data.b1_map lies beyond the atoms' B1; widen dictionary.b1.")
    return {"b1": " ".join(found)} if found else {}


def require_b1_fits(scan: Scan | Series, dictionary: Dictionary) -> None:
    """Refuse a B1 map that these atoms cannot follow."""
    if scan.b1 is None:
        return
    if "b1" not in dictionary.names:
        raise InputError(
            "data.b1_map needs atoms over B1, as with 'dictionary.b1={min:0.7,max:1.3,count:13}'."
        )
    measured = scan.b1[(scan.b1 > 0) & (True if scan.mask is None else scan.mask != 0)]
    low, high = map(float, dictionary.values["b1"].aminmax())
    if not 0.9 * low <= (typical := float(measured.median().nan_to_num())) <= 1.1 * high:
        raise InputError(
            f"data.b1_map has the median {typical:g}, but the atoms' B1 runs from {low:g} to {high:g}. "
            "Give the factor on the flip angles, 1 for nominal: not percent or degrees."
        )


def _where(by_frame: Tensor) -> str:
    """The few frames at which the misfit leaps, if there are such."""
    width = max(1, len(by_frame) // 100)
    padded = torch.nn.functional.pad(by_frame.cpu().square()[None], (width, width - 1), "replicate")[0]
    level = padded.unfold(0, width, 1).mean(1).sqrt()
    before, after = level[:-width], level[width:]
    leap = torch.where(after > 2 * before, after - before, 0)
    frames: list[int] = []
    while len(frames) < 3 and leap.max() > 1.5 * by_frame[by_frame > 0].median().nan_to_num():
        best = int(leap.argmax())
        rises = by_frame.cpu().diff(prepend=torch.zeros(1))[
            (first := max(best - width + 1, 0)) : best + width
        ]
        frames.append(first + int(rises.argmax()))
        leap[max(best - 4 * width, 0) : best + 4 * width] = 0
    words = ", ".join(map(str, sorted(frames)))
    return f", with a leap at frame{'s' * (len(frames) > 1)} {words}" if frames else ""


def _edges(scan: Scan | Series, estimate: Reconstruction, dictionary: Dictionary) -> str:
    bright, found = _bright(scan, estimate), []
    for name, values in dictionary.values.items():
        if name == estimate.held or len(values.unique()) < 5:
            continue
        for end, limit in zip(("lowest", "highest"), values.aminmax(), strict=True):
            share = float(
                estimate.maps[name][bright].isclose(limit.to(estimate.maps[name]), 1e-3).float().mean()
            )
            if share > _MANY_AT_THE_EDGE:
                found.append(f"{share:.0%} have its {end} {name}, {limit:g}")
    return "; ".join(found)


def _bright(scan: Scan | Series, estimate: Reconstruction) -> Tensor:
    energy = estimate.coefficients.select(estimate.frame_axis, 0).abs()
    energy = energy if estimate.basis is not None else estimate.maps["pd"].abs()
    energy = energy if scan.mask is None else energy * (scan.mask.to(energy.device) != 0)
    return energy > _FAINT * energy.square().sum() / energy.sum().clamp(min=1e-30)

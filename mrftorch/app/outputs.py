"""The maps in a run folder, as NIfTI files and as `maps.png`."""

import json
from importlib import metadata
from pathlib import Path

from torch import Tensor

from mrftorch.app import records
from mrftorch.app.figure import draw_maps
from mrftorch.app.panels import style_of
from mrftorch.app.problem import Problem
from mrftorch.app.settings import Settings, is_matched_as_it_is
from mrftorch.io import write_nifti
from mrftorch.recon.result import Reconstruction

_PICTURE = "maps.png"


def clear(folder: Path) -> None:
    """Remove what an earlier run wrote here, so that none of it passes for this run's. Other files stay."""
    for file in (folder / records.METRICS, folder / _PICTURE, *folder.glob("events.out.tfevents.*")):
        file.unlink(missing_ok=True)
    for sidecar in folder.glob("*map*.json"):
        try:
            is_ours = json.loads(sidecar.read_bytes())["GeneratedBy"][0]["Name"] == "mrftorch"
        except (OSError, ValueError, LookupError, TypeError):
            continue
        if is_ours:
            sidecar.with_suffix(".nii.gz").unlink(missing_ok=True)
            sidecar.unlink()


def write_maps(
    folder: Path,
    settings: Settings,
    problem: Problem,
    estimate: Reconstruction,
    residual: Tensor,
    deviations: dict[str, Tensor],
) -> list[str]:
    """Write every map, its standard deviation if given, and the picture. Returns the files' names."""
    maps = {name: problem.slices_last(image) for name, image in estimate.maps.items()}
    deviations = {name: problem.slices_last(image) for name, image in deviations.items()}
    images = {}
    for name, image in maps.items():
        style = style_of(name)
        images[f"{style.stem}map"] = (image.abs() if image.is_complex() else image, style.title, style.unit)
        if name in deviations:
            description = f"Cramér-Rao standard deviation of {style.title}"
            images[f"{style.stem}map_sd"] = (deviations[name], description, style.unit)
    if maps["pd"].is_complex():
        images["PDmap_phase"] = (maps["pd"].angle(), "Phase of PD", "rad")
    description = "What the fit leaves of each voxel's signal, as a fraction of that signal"
    images["residualmap"] = (problem.slices_last(residual), description, "1")

    origin = {
        "EstimationAlgorithm": _method(settings),
        "GeneratedBy": [{"Name": "mrftorch", "Version": metadata.version("mrftorch")}],
    }
    for stem, (image, description, unit) in images.items():
        sidecar = {"Description": description, "Units": unit} | origin
        write_nifti(folder / f"{stem}.nii.gz", image, affine=problem.affine, sidecar=sidecar)
    draw_maps(
        folder / _PICTURE,
        problem.for_picture(maps),
        truth=problem.for_picture(problem.truth),
        deviations=problem.for_picture(deviations),
        sliced=problem.sliced,
        title=f"{_subject(settings)}; {_method(settings)}",
    )
    return [_PICTURE, *(stem + suffix for stem in images for suffix in (".nii.gz", ".json"))]


def _subject(settings: Settings) -> str:
    parts = [Path(getattr(settings.data, "path", "Phantom")).name]
    if settings.sampling.ratio is not None and not is_matched_as_it_is(settings):
        name = {"epi": "EPI", "epi_random": "random EPI"}.get(settings.sampling.name, settings.sampling.name)
        parts.append(f"{name} {settings.sampling.ratio:g}:1")
    if (snr := getattr(settings.data, "snr_db", None)) is not None:
        parts.append(f"SNR {snr:g} dB")
    return ", ".join(parts)


def _method(settings: Settings) -> str:
    search = (
        "exhaustive search" if settings.search.name == "exhaustive" else f"ε = {settings.search.epsilon:g}"
    )
    names = {
        "ipg": f"IPG, {search}",
        "template": f"template matching, {search}",
        "network": "unrolled network",
    }
    method = (
        f"dictionary matching, {search}" if is_matched_as_it_is(settings) else names[settings.solver.name]
    )
    return method if settings.refine.name == "none" else f"{method}, Gauss-Newton refinement"

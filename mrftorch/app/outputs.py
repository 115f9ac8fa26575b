"""The files of a run folder: the maps as NIfTI and as a picture, and a simulated scan as labs keep it."""

import json
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from mrftorch import io
from mrftorch._runtime.atomic import atomic_path
from mrftorch.app import records
from mrftorch.app.config import Job
from mrftorch.app.figure import draw_maps
from mrftorch.app.panels import STYLES, as_pictures, style_of
from mrftorch.errors import InputError
from mrftorch.io.regions import write_regions
from mrftorch.physics.schedule import Schedule
from mrftorch.recon.result import Result
from mrftorch.scan import Scan, Series, has_slices, slices_last

_PICTURE = "maps.png"
_DRAWING, _REGIONS, _DICOM_FILES = "sequence.png", "regions.csv", "dicom/*/[0-9][0-9][0-9][0-9].dcm"
_MOTION = ("motion.csv", "motion.png")
_SAVED = ("scan.npz", "schedule.csv", "truth.npz")


def require_inputs_safe(folder: Path, job: Job, parameters: Sequence[str]) -> None:
    """Refuse a run that would replace or remove one of its own inputs."""
    names = [*(STYLES if job.options.checkpoint else parameters), "pd"]
    stems = [f"{style_of(name).stem}map{end}" for name in names for end in ("", "_sd")]
    written = [f"{stem}.nii.gz" for stem in (*stems, "PDmap_phase", "residualmap")]
    written += _SAVED if getattr(job.data, "save", False) else ()
    written += [
        file.relative_to(folder).as_posix() for file in folder.glob(_DICOM_FILES) if job.command.dicom
    ]
    at_risk = [file for file in (*(folder / name for name in written), *_earlier(folder)) if file.exists()]
    for key, path in job.inputs:
        for file in at_risk:
            is_within = file.suffix == ".dcm" and file.resolve().is_relative_to(path.resolve())
            if path.samefile(file) or is_within or (path.samefile(folder) and file.name.endswith(".nii.gz")):
                raise InputError(
                    f"{key} reads {file}, which this run would replace. Choose another hydra.run.dir, or "
                    "move the file."
                )


def clear(folder: Path) -> None:
    """Remove what an earlier run wrote here, so that none of it passes for this run's. Other files stay."""
    for file in _earlier(folder):
        file.unlink(missing_ok=True)


def file_shape(scan: Scan | Series) -> tuple[int, ...]:
    """The shape of the maps in files, with slices last."""
    return (*scan.map_shape[1:], scan.map_shape[0]) if has_slices(scan) else scan.map_shape


def write_maps(
    folder: Path, job: Job, scan: Scan | Series, result: Result, truth: dict[str, Tensor]
) -> list[str]:
    """Write every map, its standard deviation if known, and the picture. Returns the files' names."""
    images = {}
    for name, image in result.maps.items():
        style = style_of(name)
        images[f"{style.stem}map"] = (image.abs() if image.is_complex() else image, style.title, style.unit)
        if name in result.std:
            images[f"{style.stem}map_sd"] = (
                result.std[name],
                f"Standard deviation of {style.title}",
                style.unit,
            )
    if result.maps["pd"].is_complex():
        images["PDmap_phase"] = (result.maps["pd"].angle(), "Phase of PD", "rad")
    images["residualmap"] = (
        result.residual,
        "What the fit leaves of each voxel's signal, as a fraction",
        "1",
    )

    origin = {
        "EstimationAlgorithm": _method(job),
        "GeneratedBy": [{"Name": "mrftorch", "Version": metadata.version("mrftorch")}],
    }
    for stem, (image, description, unit) in images.items():
        sidecar = {"Description": description, "Units": unit} | origin
        file, image = folder / f"{stem}.nii.gz", slices_last(scan, image)
        io.write_nifti(file, image, affine=scan.affine, oriented=scan.oriented, sidecar=sidecar)
    maps, truth_maps, deviations = (as_pictures(scan, each) for each in (result.maps, truth, result.std))
    title = f"{_subject(job)}; {_method(job)}"
    draw_maps(folder / _PICTURE, maps, truth=truth_maps, deviations=deviations, title=title)
    return [_PICTURE, *(stem + suffix for stem in images for suffix in (".nii.gz", ".json"))]


def write_extras(
    folder: Path,
    job: Job,
    scan: Scan | Series,
    result: Result,
    labels: Tensor | None,
    pulseq: "io.Pulseq | None",
) -> list[str]:
    """Write those that apply of the sequence's picture, the motion, the regions' table and DICOM."""
    files = []
    if pulseq is not None:
        pulseq.draw(folder / _DRAWING)
        files.append(_DRAWING)
    if result.motion is not None:
        from mrftorch.app.motion import write_motion  # Matplotlib is slow to load.

        write_motion(folder / _MOTION[0], folder / _MOTION[1], result.motion)
        files += _MOTION
    if labels is not None:
        write_regions(folder / _REGIONS, result.maps, labels, scan.mask)
        files.append(_REGIONS)
    if job.command.dicom:
        maps = {name: slices_last(scan, image) for name, image in result.maps.items()}
        source = getattr(job.data, "path", None)
        io.write_dicom(folder / "dicom", maps, affine=scan.affine, oriented=scan.oriented, source=source)
        files += sorted(file.relative_to(folder).as_posix() for file in folder.glob(_DICOM_FILES))
    return files


def write_scan(folder: Path, scan: Scan, schedule: Schedule, truth: dict[str, Tensor]) -> list[str]:
    """Write k-space with its trajectory, the schedule, and the true maps. Returns the files' names."""
    points = scan.positions()
    assert points is not None
    raw: dict[str, Any] = {"kspace": scan.kspace, "trajectory": points.float(), "shape": scan.shape}
    maps: dict[str, Any] = {
        f"{name}_ms" if name in ("t1", "t2") else name: 1e3 * image if name in ("t1", "t2") else image
        for name, image in truth.items()
    }
    maps |= {} if scan.b0 is None else {"b0_hz": scan.b0}
    for name, arrays in ((_SAVED[0], raw), (_SAVED[2], maps)):
        with atomic_path(folder / name) as path:
            np.savez(path, **arrays)
    columns = [schedule.flip.rad2deg(), 1e3 * schedule.tr, 1e3 * schedule.te, schedule.rf_phase.rad2deg()]
    with atomic_path(folder / _SAVED[1]) as path:
        np.savetxt(
            path,
            np.column_stack(columns),
            "%.9g",
            ",",
            header="flip_deg,tr_ms,te_ms,rf_phase_deg",
            comments="",
        )
    return list(_SAVED)


def _earlier(folder: Path) -> list[Path]:
    """An earlier run's results. A saved scan is no result: it is there to be read."""
    files = [folder / records.METRICS, folder / _PICTURE, *folder.glob("events.out.tfevents.*")]
    extras = {*(folder / name for name in (_DRAWING, _REGIONS, *_MOTION)), *folder.glob(_DICOM_FILES)}
    files += extras & {folder / str(name) for name in records.read_metrics(folder).get("files", ())}
    for sidecar in folder.glob("*map*.json"):
        try:
            if json.loads(sidecar.read_bytes())["GeneratedBy"][0]["Name"] == "mrftorch":
                files += [sidecar.with_suffix(".nii.gz"), sidecar]
        except (OSError, ValueError, LookupError, TypeError):
            continue
    return files


def _subject(job: Job) -> str:
    parts = [Path(getattr(job.data, "path", "Phantom")).name.encode(errors="replace").decode()]
    if job.sampling.ratio is not None and not job.matched:
        name = {"epi": "EPI", "epi_random": "random EPI"}.get(job.sampling.name, job.sampling.name)
        parts.append("your operator" if job.sampling.operator else f"{name} {job.sampling.ratio:g}:1")
    if (snr := getattr(job.data, "snr_db", None)) is not None:
        parts.append(f"SNR {snr:g} dB")
    return ", ".join(parts)


def _method(job: Job) -> str:
    options = job.options
    search = "exhaustive search" if options.search == "exhaustive" else f"ε = {options.epsilon:g}"
    names = {
        "ipg": f"IPG, {search}",
        "template": f"template matching, {search}",
        "network": "unrolled network",
    }
    method = f"dictionary matching, {search}" if job.matched else names[options.solver]
    return method if options.refine == "none" else f"{method}, Gauss-Newton refinement"

"""The settings that say what to reconstruct. Those that say how are in `mrftorch.options`.

Each is defined here and nowhere else: Hydra's schema, the checks, `--help` and the manual all follow.
"""

from dataclasses import dataclass
from typing import Any

from mrftorch._runtime.settings import (
    FRACTION,
    NOT_NEGATIVE,
    POSITIVE,
    REQUIRED,
    Derived,
    Lookup,
    follows,
    setting,
)
from mrftorch.options import Grid


def source(help: str, default: Any = None) -> Any:
    """A setting that names a file, or an array as "FILE:NAME", or as "NAME" in the main file."""
    return setting(default, help, file=True)


@dataclass(frozen=True)
class Command:
    seed: int = setting(0, "Of simulated noise and random sampling", limits=(0, 2**32))
    skip_finished: bool = setting(True, "In a sweep, keep the jobs that are already done")
    regions: str | None = source("A label image. regions.csv then has each map's statistics for each label.")
    dicom: bool = setting(False, "Also write T1, T2 and PD as DICOM series, in dicom/", key="output.dicom")


@dataclass(frozen=True)
class Data:
    mask: str | None = source("Maps are left empty where this image is 0")
    b1_map: str | None = source("Measured B1, to which each voxel is held. A phantom is simulated with it.")


@dataclass(frozen=True)
class FieldData(Data):
    b0_map: str | None = source("Off-resonance in Hz: a sample t after the echo gains exp(−2πi Δf t)")
    dwell_us: float | None = setting(
        None, "The time between samples, for off-resonance, if no file gives it", limits=(0.01, 10**4)
    )


@dataclass(frozen=True)
class PhantomData(FieldData):
    shape: list[int] | None = setting(None, "Two or three sizes; by default [256,256], or that of the labels")
    labels: str | None = source("A label image, in place of the built-in brain")
    tissues: Any = setting(
        None, "As in [{label:1,t1_ms:810,t2_ms:77,pd:0.8}]; by default the built-in brain's, or BrainWeb's"
    )
    on_grid: bool = setting(False, "Move each tissue to the nearest (T1, T2) of the dictionary")
    snr_db: float | None = setting(None, "Root mean square of the samples over that of the noise")
    coils: int = setting(1, "Simulated coils; the solver is given their maps", limits=POSITIVE)
    b0_hz: float = setting(0.0, "The peak of a simulated field, in place of data.b0_map")
    spikes: int = setting(0, "How many samples get a spike as large as the largest", limits=(0, 1000))
    delay: list[float] | None = setting(None, "How late each axis's gradient comes, in samples")
    motion: list[float] | None = setting(None, "A movement: voxels along each axis, then 1 or 3 angles in °")
    motion_at: float | None = setting(
        0.625, "The share of the scan that comes before it; null for a steady drift", limits=FRACTION
    )
    save: bool = setting(False, "Also write the scan as scan.npz, schedule.csv and truth.npz")


@dataclass(frozen=True)
class MeasuredData(Data):
    path: str = source("The file, or the folder of DICOM images", REQUIRED)
    slices: Any = setting(None, "A slice's number from 0, or a list; by default all")
    truth: str | None = source(
        "Maps to score against: a run's folder, or a file with t1_ms, t2_ms and any mask"
    )
    truth_unit: str | None = setting(None, "Of true maps called just t1 and t2", choices=(None, "s", "ms"))


@dataclass(frozen=True)
class SeriesData(MeasuredData):
    variable: str | None = setting(None, "The array that holds the images")
    frame_axis: int | None = setting(None, "The axis of the frames, from 0")


@dataclass(frozen=True)
class DicomData(MeasuredData):
    frame_tag: str | None = setting(None, "The DICOM keyword that sorts the frames, such as EchoTime")


@dataclass(frozen=True)
class RawData(MeasuredData, FieldData):
    trajectory: str | None = source("The trajectory, if it is not found in the file")
    trajectory_unit: str | None = setting(
        None, "cycles_per_voxel, radians_per_voxel, cycles_per_fov or cycles_per_m"
    )
    shape: list[int] | None = setting(None, "The image matrix, if the file does not give it")
    fov_mm: list[float] | None = setting(None, "The field of view, if the file does not give it")
    coil_maps: str | None = source("Sensitivities; by default estimated from the scan")
    noise: str | None = source("A noise scan, if it is not found in the file")


@dataclass(frozen=True)
class KspaceData(RawData):
    variable: str | None = setting(None, "The array that holds the k-space")
    axes: list[str] | None = setting(None, "The names of its axes, in order")
    trajectory_axes: list[str] | None = setting(None, "The names of the trajectory's axes, in order")
    arm_order: Any = source("The arm that each readout takes, if not in turn: a list to repeat, or an array")


@dataclass(frozen=True)
class CountedData(RawData):
    frame_counter: str | None = setting(
        None, "The counter that holds the frame, such as repetition; or order"
    )
    select: Any = setting(None, "Counter values to read, as in {contrast:0}")


@dataclass(frozen=True)
class IsmrmrdData(CountedData):
    group: str | None = setting(None, "The HDF5 group")


@dataclass(frozen=True)
class TwixData(CountedData):
    measurement: int = setting(-1, "Which of the file's measurements to read, from 0; -1 is the last")


@dataclass(frozen=True)
class Train:
    """The arguments of `read_schedule`."""

    schedule: str | None = source("A table with columns such as flip_deg, tr_ms, te_ms and rf_phase_deg")
    frames: int | None = setting(None, "Use only the first frames; 1 makes a plain image", limits=(1, 10**6))
    skip: int | None = setting(None, "Entries to leave out at the start, such as an inversion with no image")
    flip_deg: Any = source("A number, a list to repeat, a column's name or a file, in place of the table's")
    flip_rad: Any = source("Likewise")
    tr_ms: Any = source("Likewise")
    tr_s: Any = source("Likewise")
    te_ms: Any = source("Likewise")
    te_s: Any = source("Likewise")
    rf_phase_deg: Any = source("Likewise")
    rf_phase_rad: Any = source("Likewise")
    nominal_flip_deg: float | None = setting(None, "The flip angle of which the file holds fractions")
    base_tr_ms: float | None = setting(None, "Added to the file's TR")
    base_te_ms: float | None = setting(None, "Added to the file's TE")


@dataclass(frozen=True)
class Sequence(Train):
    name: str = setting(
        "bssfp",
        "The signal model, and its built-in train; pulseq takes all from sequence.path",
        choices=("bssfp", "fisp", "pulseq"),
    )
    path: str | None = source("The .seq file of sequence=pulseq")
    heartbeat_ms: Any = setting(
        None,
        "The time between its triggers, or a list of each interval; by default from the data's time stamps",
    )
    inversion_ms: float | None = setting(
        follows("sequence.name", 0.0, fisp=20.0),
        "From an inversion to the first pulse; null for no inversion",
        limits=NOT_NEGATIVE,
    )
    inversion_efficiency: float = setting(1.0, "Of every inversion", limits=FRACTION)
    preparations: list[Any] = setting(
        [], "Played before a frame's pulse, in order: [{frame:[47,94],delay_ms:500},{frame:94,t2prep_ms:30}]"
    )
    slice_profile: Any = source("Flips across the slice as fractions of the nominal one: a list or a file")
    model: Any = setting(None, "Your own signal model, as {_target_:...}; it may ask for the schedule")


@dataclass(frozen=True)
class LabDictionary:
    """The arguments of `read_dictionary`."""

    path: str = source("Your own atoms, with a table of their parameters", REQUIRED)
    columns: list[str] | None = setting(None, "The table's columns with their units, as in [t1_ms,t2_ms,b1]")
    atoms: str | None = setting(None, "The array that holds the atoms")
    table: Any = source("The table, or a list of one vector for each column")
    atom_axis: int | None = setting(None, "The axis that counts the atoms, if they are square")


def _usual_ratio(get: Lookup) -> float | None:
    kind = CHOICES["data"][get("data.name")]
    is_played = kind is PhantomData and (get("sequence.name"), get("sampling.name")) == ("pulseq", "epi")
    if issubclass(kind, RawData) or is_played:
        return None
    return 1.0 if kind is not PhantomData and get("sampling.name").startswith("epi") else 16.0


@dataclass(frozen=True)
class Sampling:
    name: str = setting(
        "epi",
        "For a phantom or a series; epi is a shifting lattice of rows",
        choices=("epi", "epi_random", "spiral", "radial"),
    )
    ratio: float | None = setting(
        Derived("16, but 1 for a series with EPI", _usual_ratio),
        "Undersampling. A series with EPI at 1 is matched as it is. Without it, a phantom follows the "
        "trajectory of a Pulseq file.",
        limits=POSITIVE,
    )
    operator: Any = setting(
        None, "Your own operator, as {_target_:...}; it may ask for shape, frames and the built-in operator"
    )


# The groups in which each choice has settings of its own. The first choice is the default.
CHOICES: dict[str, dict[str, type]] = {
    "data": {
        "phantom": PhantomData,
        "series": SeriesData,
        "kspace": KspaceData,
        "ismrmrd": IsmrmrdData,
        "twix": TwixData,
        "dicom": DicomData,
    },
    "dictionary": {"grid": Grid, "file": LabDictionary},
}

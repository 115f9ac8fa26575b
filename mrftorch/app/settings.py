"""The names and types of the settings. Their values are in `conf/`, and their meanings in docs/command.md."""

from dataclasses import dataclass
from typing import Any

Source = str | None
"""An array, as "FILE", "FILE:NAME", or the "NAME" of a variable in the main file."""


@dataclass
class Data:
    name: str
    mask: Source
    b1_map: Source


@dataclass
class PhantomData(Data):
    shape: list[int] | None
    labels: Source
    tissues: Any
    on_grid: bool
    snr_db: float | None
    coils: int


@dataclass
class MeasuredData(Data):
    path: str
    slices: Any
    truth: str | None
    truth_unit: str | None


@dataclass
class SeriesData(MeasuredData):
    variable: str | None
    frame_axis: int | None


@dataclass
class RawData(MeasuredData):
    trajectory: Source
    trajectory_unit: str | None
    shape: list[int] | None
    fov_mm: list[float] | None
    coil_maps: Source
    noise: Source
    demodulate: bool
    prewhiten: bool
    virtual_coils: int | None


@dataclass
class KspaceData(RawData):
    variable: str | None
    axes: list[str] | None
    trajectory_axes: list[str] | None


@dataclass
class IsmrmrdData(RawData):
    frame_counter: str | None
    select: Any
    group: str | None


@dataclass
class Sequence:
    name: str
    schedule: str | None
    frames: int | None
    flip_deg: Any
    flip_rad: Any
    tr_ms: Any
    tr_s: Any
    te_ms: Any
    te_s: Any
    rf_phase_deg: Any
    rf_phase_rad: Any
    nominal_flip_deg: float | None
    base_tr_ms: float | None
    base_te_ms: float | None
    inversion_ms: float | None
    inversion_efficiency: float
    preparations: list[Any]
    slice_profile: Any


@dataclass
class Axis:
    min: float | None
    max: float | None
    count: int | None
    spacing: str
    points: list[float] | None


@dataclass
class Atoms:
    name: str
    rank: int | None
    tolerance: float | None


@dataclass
class GridAtoms(Atoms):
    t1_ms: Axis
    t2_ms: Axis
    df_hz: Axis
    b1: Axis
    t2_below_t1: bool


@dataclass
class FileAtoms(Atoms):
    path: str
    columns: list[str] | None
    atoms: str | None
    table: Any
    atom_axis: int | None


@dataclass
class Sampling:
    name: str
    ratio: float | None


@dataclass
class Search:
    name: str
    epsilon: float
    stop: str


@dataclass
class Solver:
    name: str
    density: str
    iterations: int
    tolerance: float
    step: Any
    momentum: bool | None
    precondition: bool
    prior: str
    prior_strength: float
    checkpoint: str | None


@dataclass
class Refine:
    name: str
    iterations: int


@dataclass
class Settings:
    preset: str
    device: str
    seed: int
    cache: str | None
    skip_finished: bool
    uncertainty: bool
    data: Data
    sequence: Sequence
    dictionary: Atoms
    sampling: Sampling
    search: Search
    solver: Solver
    refine: Refine


def is_matched_as_it_is(settings: Settings) -> bool:
    """Whether the data are images that need no operator."""
    is_whole = settings.sampling.ratio == 1 and settings.sampling.name in ("epi", "epi_random")
    return settings.data.name == "series" and is_whole and settings.solver.name != "network"

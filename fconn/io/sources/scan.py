"""What is asked for, the scans that are found, and the runs that are read from them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import permutations
from pathlib import Path
from typing import Any

import numpy as np

from fconn.atlas import Atlas
from fconn.curves.own_samples import OwnSamples
from fconn.errors import InputError, check_choice
from fconn.io.formats.arrays import ARRAY_EXTENSIONS
from fconn.io.formats.text import path_safe
from fconn.io.sources.bids import RUN_ENTITIES, Name, parse_name

# A folder's files of the rarer formats are taken for scans only if it has none of the usual.
USUAL_TABLES = (".1d", ".tsv", ".csv", ".txt", ".npy", ".mat", ".xlsx", ".ptseries.nii", ".netts")
USUAL_VOLUMES = (".nii", ".nii.gz", ".mgz", ".img")
USUAL = (*USUAL_TABLES, *USUAL_VOLUMES, ".dtseries.nii")
SURFACES = (".gii", ".gii.gz", ".func.gii", ".func.gii.gz")
VOLUMES = (*USUAL_VOLUMES, ".nii.bz2", ".img.gz", ".mgh", ".head", ".mnc")
EXTENSIONS = frozenset({*USUAL, *VOLUMES, *SURFACES, *ARRAY_EXTENSIONS, ".tsv.gz", ".csv.gz"})
AXES = ("subjects", "time", "regions")
ORDERS = tuple(map(",".join, permutations(AXES)))
LAYOUTS = ("auto", "regions-in-columns", "regions-in-rows", *ORDERS)


@dataclass(frozen=True)
class ReadRequest:
    """Which scans to read, and how to read a table. See `read_curves`."""

    atlas: Atlas | None = None
    filters: Mapping[str, Any] | None = None
    id_pattern: str | None = None
    layout: str = "auto"
    variable: str | None = None
    sheet: str | None = None
    columns: str | Sequence[str | int] | None = None

    def __post_init__(self) -> None:
        check_choice("layout", self.layout, LAYOUTS)

    @property
    def atlas_sizes(self) -> set[int]:
        """How many regions a table may have: those that were chosen, or all."""
        return {len(self.atlas), len(self.atlas.whole)} if self.atlas else set()


@dataclass(eq=False)
class Scan:
    path: Path
    subject: str
    entities: dict[str, str] = field(default_factory=dict)
    image: Any = None  # if the user passed one that is already in memory
    source: str = "plain files"
    volumes: tuple[Path, ...] = ()  # if each volume is a file; `path` is the first
    member: int | None = None  # its place in a file that holds a whole cohort
    numbered: bool = False  # its subject is a position in a list, and not an ID
    given_t_r: float | None = None  # the repetition time, if the user gave it

    @property
    def kind(self) -> str:
        if self.image is not None:
            return "volume" if hasattr(self.image, "affine") else "cifti"
        return kind_of(self.path)

    @property
    def name(self) -> Name:
        """The name that its companions know it by, which lacks the letters of SPM's steps."""
        return parse_name(self.path.name.removeprefix(self.entities.get("prefix", "")))


def kind_of(path: Path) -> str:
    extension = parse_name(path).extension
    if extension == ".dtseries.nii":
        return "cifti"
    if extension.endswith(SURFACES):
        return "surface"
    return "volume" if extension in VOLUMES else "table"


@dataclass
class ScanTiming:
    """When a scan's volumes were acquired, as far as its pipeline has recorded it."""

    t_r: float | None = None
    t_r_origin: str = "the sidecar"
    kept: np.ndarray | None = None  # False at censored volumes, which the file may or may not hold
    kept_origin: Path | None = None
    removed: int = 0  # dummy volumes that the pipeline took off the start
    delay: float = 0  # seconds from a volume's onset to the moment that its values stand for
    uneven: str = ""  # why no repetition time describes the scan
    doubt: str = ""  # why volume k may not have been acquired k repetition times in
    lost: bool = False  # it certainly was not
    starts: tuple[int, ...] = (0,)  # the volumes at which runs begin, if the pipeline joined any
    notes: list[str] = field(default_factory=list)  # warnings that hold with events or without

    def mark_scrubbed(self, pipeline: str, way_out: str) -> None:
        self.doubt = f"{pipeline} scrubbed volumes out of them, and does not say which"
        self.lost = True
        self.notes.append(
            f"{pipeline} scrubbed volumes out of these scans without saying which, so later "
            "volumes are at the wrong times: correlations hold, but lags, filters and time "
            f"courses do not. {way_out}"
        )

    def stored(self, n_volumes: int) -> np.ndarray:
        """Which volumes of the run, counted after the removed ones, are a file's `n_volumes`."""
        if self.kept is None or n_volumes == len(self.kept):
            return np.ones(n_volumes, dtype=bool)
        if n_volumes != self.kept.sum():
            raise InputError(
                f"it has {n_volumes} volumes, but {self.kept_origin} keeps {self.kept.sum()} of "
                f"{len(self.kept)}."
            )
        return self.kept

    def place(self, values: np.ndarray) -> np.ndarray:
        """A file's volumes at their true positions, with NaN at the censored ones."""
        if self.kept is None:
            return values
        placed = np.full((len(self.kept), values.shape[1]), np.nan, values.dtype)
        placed[self.stored(len(values))] = values
        placed[~self.kept] = np.nan
        return placed


@dataclass
class Run:
    scan: Scan
    values: np.ndarray  # (n_times, n_regions)
    regions: tuple[str, ...]
    t_r: float | None = None
    modules: tuple[str, ...] | None = None
    coords: np.ndarray | None = None
    coverage: np.ndarray | None = None
    motion: float = np.nan
    notes: list[str] = field(default_factory=list)  # warnings, gathered over the cohort
    unusable: str = ""  # why, if so
    processing: list[dict[str, Any]] = field(default_factory=list)  # each pass's options
    starts: tuple[float, ...] = (0,)  # the volumes at which its runs begin, if it holds several
    event_file: Path | None = None
    t_r_origin: str = ""
    timing: ScanTiming = field(default_factory=ScanTiming)
    facts: dict[str, str] = field(default_factory=dict)  # how it was read, by topic
    censoring: list[str] = field(default_factory=list)  # the rules that censored its volumes
    displacement: np.ndarray | None = None  # framewise, at each volume of `values`
    own: OwnSamples | None = None  # if `values` were resampled
    is_stand_in: bool = False  # Its image is unread: only the shape and the censoring are real.
    # One per start, if it was joined from several files:
    labels: tuple[str, ...] = ()
    joined_events: tuple[Path | None, ...] = ()

    @property
    def events(self) -> tuple[Path | None, ...]:
        """For each start, the table of events that was found."""
        return self.joined_events or (self.event_file,) * len(self.starts)

    @property
    def run_labels(self) -> tuple[str, ...]:
        """For each start, the entities that say which run it is."""
        own = self.scan.entities
        parts = (f"{key}-{path_safe(own[key], '')}" for key in ("sub", *RUN_ENTITIES) if key in own)
        return self.labels or ("_".join(parts),) * len(self.starts)

    @property
    def is_task(self) -> bool:
        return any(self.events) or "rest" not in self.scan.entities.get("task", "rest").lower()

    def restore_start(self) -> None:
        """Put removed dummy volumes back as censored, so that a task's onsets stay true.

        A resting scan has no clock to keep, and stays as its pipeline wrote it.
        """
        if not (count := self.timing.removed):
            return
        if self.is_task:
            self.values = np.pad(self.values, ((count, 0), (0, 0)), constant_values=np.nan)
            if self.displacement is not None:
                self.displacement = np.pad(self.displacement, (count, 0), constant_values=np.nan)
        else:
            self.timing.doubt = "their dummy volumes were removed, and their names give no task"
            self.timing.lost = True

"""A scan, which is a file that holds a time series, and a run, which is what was read from it."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from fconn.io.sources.bids import parse_name

TABLE_EXTENSIONS = (".1d", ".tsv", ".csv", ".txt", ".npy", ".mat", ".xlsx", ".ptseries.nii")
VOLUME_EXTENSIONS = (".nii", ".nii.gz", ".mgz", ".img")


@dataclass(eq=False)
class Scan:
    path: Path
    subject: str
    entities: dict[str, str] = field(default_factory=dict)
    image: Any = None  # if the user passed one that is already in memory

    @property
    def kind(self) -> str:
        if self.image is not None:
            return "volume" if hasattr(self.image, "affine") else "cifti"
        return kind_of(self.path)


def kind_of(path: Path) -> str:
    extension = parse_name(path).extension
    if extension == ".dtseries.nii":
        return "cifti"
    return "volume" if extension in VOLUME_EXTENSIONS else "table"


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
    events: tuple[Path | None, ...] = (None,)  # one per start
    clock_doubt: str = ""  # why volume k may not have been acquired k repetition times in
    clock_lost: bool = False  # it certainly was not
    facts: dict[str, str] = field(default_factory=dict)  # how it was read, by topic

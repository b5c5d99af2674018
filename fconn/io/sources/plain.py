"""Plain files, and the questions that every source answers."""

import re
from collections.abc import Callable
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fconn.errors import InputError
from fconn.io.formats.matrices import Matrix, read_matrix
from fconn.io.formats.tables import read_table
from fconn.io.sources.bids import Neighbours, Sidecar, file_pattern, without_hash
from fconn.io.sources.events import find_events
from fconn.io.sources.repetition import from_sidecar, resolve_t_r
from fconn.io.sources.scan import ReadRequest, Run, Scan, ScanTiming
from fconn.io.sources.stacks import read_member

MOTION = ["trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z"]
UNRECORDED_DUMMIES = "{} may have removed first volumes, and none are assumed"
_NOT_SIGNALS = re.compile(
    r"^(\.|~\$|readme|license)|participants|phenotyp|confounds|_(physio|stim)\.tsv|"
    r"(mask|T1w|T2w|dseg|boldref|sbref|outliers|(?<!e)motion|events|relmat|scans|sessions)\.",
    re.IGNORECASE,
)


class Source:
    """Files from no known pipeline. A pipeline overrides the answers that differ for it.

    Sources keep no state: what is learned about a folder is kept by `near`.
    """

    name = "plain files"
    motion_files: tuple[str, ...] = ()  # patterns for their names, as in a glob
    motion_key = ""  # the sidecar's key for the mean framewise displacement
    cleans_confounds = False  # Its table of confounds is filtered and regressed too.
    saved_from_zero = False  # A study's `curves.npz` begins with the dummy volumes, as NaN.

    # Which files are scans, and whose

    def claims(self, path: Path, near: Neighbours) -> bool:
        """Whether the file's name or place shows that this pipeline wrote it."""
        return False

    def signed(self, sidecar: Sidecar) -> bool:
        """Whether the sidecar shows that, whatever the file is called now."""
        return False

    def is_scan(self, path: Path) -> bool:
        """False for what a folder holds besides its time series."""
        return not _NOT_SIGNALS.search(path.name)

    def identify(self, path: Path, near: Neighbours) -> dict[str, str]:
        """The entities that a BIDS name would have.

        A "stem" is a name that holds the ID, as a path from the file's folder.
        """
        return {}

    def is_certain(self, scan: Scan) -> bool:
        """Whether the name marks it as a time series. A folder's other files then give way."""
        return scan.name.is_series

    def choose(self, scans: list[Scan], wanted: set[str]) -> list[Scan]:
        """A folder's scans without this pipeline's spare variants; the user has chosen `wanted`."""
        return scans

    # What a scan holds, and at what times

    def matrix(self, scan: Scan, near: Neighbours, request: ReadRequest) -> Matrix:
        """A table's numbers, with whatever the pipeline fixes about its axes."""
        if scan.member is not None:
            return read_member(scan, near, request)
        return read_matrix(scan.path, request.variable, request.sheet)

    def space(self, scan: Scan) -> str | None:
        """The template or native space that an image's name gives."""
        return scan.entities.get("space")

    def timing(self, scan: Scan, near: Neighbours, sidecar: Sidecar) -> ScanTiming:
        return from_sidecar(sidecar)

    def annotate(self, run: Run, near: Neighbours, sidecar: Sidecar, request: ReadRequest) -> None:
        """Add what else the pipeline recorded about a table."""

    # What lies beside it

    def confounds(self, scan: Scan, near: Neighbours) -> Path | None:
        return None

    def name_motion(self, numbers: np.ndarray) -> pd.DataFrame:
        """A motion file's columns under fMRIPrep's names, in mm and radians."""
        return pd.DataFrame(numbers, columns=MOTION if numbers.shape[1] == 6 else None)

    def mask(self, scan: Scan, near: Neighbours) -> Path | None:
        return None

    def events(self, scan: Scan, near: Neighbours) -> Path | None:
        return find_events(scan, near)

    # The same for all

    def is_motion_file(self, name: str) -> bool:
        return any(fnmatchcase(name, pattern) for pattern in self.motion_files)

    def start_run(self, scan: Scan, near: Neighbours, sidecar: Sidecar, t_r: float | None) -> Run:
        """A run that still lacks its values. `t_r` is the one in the file's header."""
        timing = self.timing(scan, near, sidecar)
        run = Run(scan, np.empty((0, 0)), (), starts=timing.starts, timing=timing)
        run.t_r, run.t_r_origin, run.notes = resolve_t_r(scan.given_t_r, timing, t_r)
        run.event_file, run.facts = self.events(scan, near), {"Source": self.name}
        if timing.kept_origin:
            run.censoring.append(f"by {file_pattern(timing.kept_origin)}")
        if isinstance(motion := sidecar.get(self.motion_key), int | float):
            run.motion = float(motion)
        return run

    def best_variant(self, scans: list[Scan], key: str, rank: Callable[[str], Any]) -> list[Scan]:
        """Of this pipeline's scans, only those with the highest-ranking value of an entity."""
        own = [scan for scan in scans if scan.source == self.name]
        best = max(sorted({scan.entities.get(key, "") for scan in own}), key=rank, default="")
        return [s for s in scans if s.source != self.name or s.entities.get(key, "") == best]


def commonest_of(scans: list[Scan], key: str, choices: tuple[str, ...]) -> list[Scan]:
    """The scans with whichever choice the most subjects have; all, if nobody has any."""

    def having(choice: str) -> list[Scan]:
        return [scan for scan in scans if scan.entities.get(key) == choice]

    best = max(choices, key=lambda choice: len({s.entities.get("sub") for s in having(choice)}))
    return having(best) or scans


def stated_count(value: object) -> int | None:
    """A number of volumes, however a record spells it; None if it is not one."""
    whole = re.fullmatch(r"(\d{1,4})(\.0*)?", str(value).strip())
    return int(whole[1]) if whole else None


def read_flags(path: Path, heading: str = "") -> np.ndarray:
    """The column with this heading, else the first, which must hold only ones and zeros."""
    table = read_table(path)
    names = list(map(without_hash, table.header or ()))
    flags = table.numbers([names.index(heading) if heading and heading in names else 0])[:, 0]
    if not np.isin(flags, (0, 1)).all():
        raise InputError(f"{path} should hold 0 or 1 for each volume, and holds other values.")
    return flags == 1

"""AFNI: BRIK/HEAD pairs, afni_proc.py's results folder, and 3dNetCorr's .netts tables."""

import re
from itertools import accumulate
from pathlib import Path

import numpy as np
import pandas as pd

from fconn.errors import InputError
from fconn.io.formats.matrices import Matrix
from fconn.io.formats.text import read_text
from fconn.io.sources.bids import Neighbours, Sidecar, parse_name
from fconn.io.sources.plain import UNRECORDED_DUMMIES, Source, read_flags, stated_count
from fconn.io.sources.scan import ReadRequest, Scan, ScanTiming

_RESIDUALS = re.compile(
    r"errts\.(?P<stem>.+?)(?:\.(?P<desc>tproject|f?anaticor)|_(?P<reml>REML))?(?:\+\w+)?"
)
_REMOVED = (
    "afni_proc.py removed the first volumes of each run, and onsets are taken to count from the "
    "first that is left, as those of its timing files do"
)
SINGLE_REGIONS = re.compile(r"[^/]+_\d{3}_INDIV")  # a folder with a file for each row of a .netts


class Afni(Source):
    name = "AFNI"
    motion_files = ("dfile_rall.1D",)

    def claims(self, path: Path, near: Neighbours) -> bool:
        return parse_name(path).extension in (".head", ".netts")

    def is_scan(self, path: Path) -> bool:
        return not SINGLE_REGIONS.fullmatch(path.parent.name)

    def identify(self, path: Path, near: Neighbours) -> dict[str, str]:
        stem = parse_name(path).stem
        entities = {"space": "orig"} if stem.endswith(("+orig", "+acpc")) else {}
        if residuals := _RESIDUALS.fullmatch(stem):
            stem = residuals["stem"]
            entities["desc"] = residuals["desc"] or residuals["reml"] or "errts"
        elif path.suffix == ".netts" and (network := re.fullmatch(r"(.+)_(0\d\d)", stem)):
            stem, entities["net"] = network.groups()
        stem = re.sub(r"\+(orig|acpc|tlrc)$", "", stem)
        return parse_name(Path(f"{stem}.HEAD")).entities | entities | {"stem": stem}

    def is_certain(self, scan: Scan) -> bool:
        return scan.path.suffix == ".netts" or scan.path.name.startswith("errts.")

    def matrix(self, scan: Scan, near: Neighbours, request: ReadRequest) -> Matrix:
        matrix = super().matrix(scan, near, request)
        matrix.regions_in, matrix.layout_origin = "rows", "as 3dNetCorr writes them"
        # It leaves out the regions that a subject lacks, so only labels show which rows are which.
        labels = matrix.index
        if listed := near.file(scan.path.parent, f"{scan.path.stem}.netcc"):
            labels = _listed_labels(listed, len(matrix.values))
            if labels is None:
                labels = matrix.index
            elif np.array_equal(matrix.values[:, 0], labels):
                matrix.values = matrix.values[:, 1:]
        if labels is not None:
            matrix.rows = [f"{'Label_' if request.atlas else ''}{label:.0f}" for label in labels]
        return matrix

    def timing(self, scan: Scan, near: Neighbours, sidecar: Sidecar) -> ScanTiming:
        timing = super().timing(scan, near, sidecar)
        timing.doubt = UNRECORDED_DUMMIES.format("AFNI")
        if residuals := _RESIDUALS.fullmatch(parse_name(scan.path).stem):
            own = residuals["stem"]
            names = f"censor_{own}_combined_2.1D", f"motion_{own}_censor.1D"
            if censor := near.file(scan.path.parent, *names):
                timing.kept, timing.kept_origin = read_flags(censor), censor
            if review := near.file(scan.path.parent, f"out.ss_review.{own}.txt"):
                _read_review(review, timing)
        return timing

    def confounds(self, scan: Scan, near: Neighbours) -> Path | None:
        is_own = scan.source == self.name and scan.path.parent.name.endswith(".results")
        return near.file(scan.path.parent, "dfile_rall.1D") if is_own else None

    def name_motion(self, numbers: np.ndarray) -> pd.DataFrame:
        """Roll, pitch and yaw in degrees, then the shifts upward, leftward and backward in mm."""
        if numbers.shape[1] != 6:
            return pd.DataFrame(numbers)
        return super().name_motion(np.c_[numbers[:, [4, 5, 3]], np.radians(numbers[:, [1, 2, 0]])])


def _listed_labels(path: Path, count: int) -> np.ndarray | None:
    """The label values in a .netcc's header: the last row before the first matrix's name."""
    text = "\n".join(read_text(path).splitlines())
    header = re.match(r"(?:#.*\n)+(?:[^#].*\n)?([ \t\d]+)\n#", text)
    if header and len(header[1].split()) != count:
        raise InputError(
            f"it has {count} regions, but {path.name} lists {len(header[1].split())}. They are "
            "from different runs of 3dNetCorr."
        )
    return np.array(header[1].split(), dtype=float) if header else None


def _read_review(path: Path, timing: ScanTiming) -> None:
    """afni_proc.py's summary says where its joined runs begin, and what it took off each."""
    lines = (line.partition(":") for line in read_text(path).splitlines())
    counts = {name.strip(): list(map(stated_count, text.split())) for name, _, text in lines}
    if (lengths := counts.get("num TRs per run")) and all(lengths):
        timing.starts = (0, *accumulate(filter(None, lengths[:-1])))
    if (removed := counts.get("TRs removed (per run)")) and None not in removed:
        timing.doubt = _REMOVED if any(removed) else ""

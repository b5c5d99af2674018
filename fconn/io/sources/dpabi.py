"""DPABI and DPARSF: ROISignals files among the results, or a FunImg folder for every step."""

import re
from pathlib import Path

from fconn.io.formats.matrices import Matrix, read_matrix
from fconn.io.formats.nifti import open_image
from fconn.io.formats.tables import read_table
from fconn.io.sources.bids import Neighbours, Sidecar, parse_name
from fconn.io.sources.plain import UNRECORDED_DUMMIES, Source
from fconn.io.sources.scan import ReadRequest, Scan, ScanTiming, kind_of

_SIGNALS = "ROISignals_"
_STEP_FOLDER = re.compile(r"(?:S(\d+)_)?Fun(?:Img|Raw)([A-Za-z]*)")
NUISANCE_FOLDER = re.compile(r"(?:S\d+_)?Fun(?:Img|Raw|Volu|Surf)[A-Za-z]*Covs")


class Dpabi(Source):
    name = "DPABI"

    def claims(self, path: Path, near: Neighbours) -> bool:
        if kind_of(path) == "table":
            return path.name.startswith(_SIGNALS)
        return bool(_STEP_FOLDER.fullmatch(path.parent.parent.name))

    def is_scan(self, path: Path) -> bool:
        if NUISANCE_FOLDER.fullmatch(path.parent.name):
            return False
        return not path.name.startswith(("ROICorrelation_", "ROI_OrderKey_", "ROI_CenterOfMass_"))

    def identify(self, path: Path, near: Neighbours) -> dict[str, str]:
        if step := _STEP_FOLDER.fullmatch(path.parent.parent.name):
            entities = {"sub": path.parent.name.removeprefix("sub-"), "desc": step[2] or "raw"}
            return entities | ({"ses": step[1] or "1"} if _has_sessions(path, near) else {})
        stem = parse_name(path).stem.removeprefix(_SIGNALS)
        entities = parse_name(Path(stem + path.suffix)).entities | {"stem": stem}
        if _SIGNALS in path.parent.name:  # Its folders of results never tell people apart.
            entities["desc"] = path.parent.name.partition(_SIGNALS)[2]
            is_in_results = path.parent.parent.name.endswith("Results")
            entities["stem"] = f"../../{stem}" if is_in_results else f"../{stem}"
        if _has_sessions(path, near):
            later = (re.match(r"S(\d+)_", folder.name) for folder in path.parents[:3])
            entities["ses"] = next((match[1] for match in later if match), "1")
        return entities

    def is_certain(self, scan: Scan) -> bool:
        return True

    def choose(self, scans: list[Scan], wanted: set[str]) -> list[Scan]:
        if scans[0].kind == "table":  # It writes the same numbers as .mat and as .txt.
            binary = {scan.path for scan in scans if scan.path.suffix == ".mat"}
            return [
                s for s in scans if s.path in binary or s.path.with_suffix(".mat") not in binary
            ]
        if "desc" in wanted:
            return scans
        scans = [s for s in scans if "sym" not in s.entities.get("desc", "")] or scans
        last = max((s.entities.get("desc", "") for s in scans), key=lambda d: ("W" in d, len(d)))
        steps = {last[:length] or "raw" for length in range(len(last))}
        return [scan for scan in scans if scan.entities.get("desc") not in steps - {last}]

    def matrix(self, scan: Scan, near: Neighbours, request: ReadRequest) -> Matrix:
        matrix = super().matrix(scan, near, request)
        matrix.regions_in, matrix.layout_origin = "columns", "as DPABI writes them"
        key = near.file(scan.path.parent, f"ROI_OrderKey_{_own_id(scan)}.tsv")
        # The key shows which regions a subject lacks, where the count alone shows only that one is.
        atlas, width = request.atlas, matrix.values.shape[1]
        if key and atlas and request.columns is None and width < len(atlas.whole):
            rows = read_table(key, labelled=True).rows
            is_one_atlas = len({tuple(row[2:]) for row in rows}) == 1 and len(rows[0]) == 3
            if is_one_atlas and len(rows) == width and all(row[1].isdigit() for row in rows):
                matrix.columns = [f"Label_{row[1]}" for row in rows]
        return matrix

    def timing(self, scan: Scan, near: Neighbours, sidecar: Sidecar) -> ScanTiming:
        timing = super().timing(scan, near, sidecar)
        timing.doubt = UNRECORDED_DUMMIES.format("DPABI")
        steps = re.sub("^.*Fun(Img|Raw|Volu|Surf)", "", scan.entities.get("desc", ""))
        if "B" in steps and not self._has_every_volume(scan, near):
            timing.mark_scrubbed(self.name, "Use the output of the step before B")
        if "sym" in steps:
            timing.notes.append(
                "DPABI warps its `sym` images to a symmetric template, for VMHC alone"
            )
        if NUISANCE_FOLDER.fullmatch(scan.path.parent.name):
            timing.notes.append(
                "DPABI's `Covs` folders hold the nuisance signals that it regressed out, and not "
                "regions: those are under Results"
            )
        root = near.once(_working_folder, scan.path.parent.parent)
        if timing.t_r is None and root and (table := near.file(root, "TRInfo.tsv")):
            row = near.once(_rows_by_id, table).get(_own_id(scan), {})
            stated = row.get(_session(scan) + "TR", "").replace(",", ".")
            if re.fullmatch(r"\d+\.?\d*([eE][-+]?\d+)?", stated):
                timing.t_r, timing.t_r_origin = float(stated), table.name
        return timing

    def _has_every_volume(self, scan: Scan, near: Neighbours) -> bool:
        """Scrubbing may interpolate instead of cutting, or find nothing to cut."""
        if not (motion := self.confounds(scan, near)):
            return False
        if scan.kind == "table":
            count = len(read_matrix(scan.path).values)
        else:
            count = open_image(scan.volumes or scan.path).shape[-1]
        return count == len(read_table(motion).lines)

    def confounds(self, scan: Scan, near: Neighbours) -> Path | None:
        root = scan.source == self.name and near.once(_working_folder, scan.path.parent.parent)
        if not root:
            return None
        folder = root / "RealignParameter" / _own_id(scan)
        start = _session(scan) + "rp_"
        found = [n for n in near.files(folder) if n.startswith(start) and n.endswith(".txt")]
        return folder / found[0] if len(found) == 1 else None


def _own_id(scan: Scan) -> str:
    return scan.name.stem.removeprefix(_SIGNALS) if scan.kind == "table" else scan.path.parent.name


def _session(scan: Scan) -> str:
    """What DPABI puts before the names of a second or later session."""
    number = scan.entities.get("ses", "1")
    return "" if number == "1" else f"S{number}_"


def _working_folder(folder: Path) -> Path | None:
    marks = ("RealignParameter", "TRInfo.tsv", "S2_Results", "S2_Fun*")
    above = (folder, *folder.parents[:2])
    return next((f for f in above if any(any(f.glob(mark)) for mark in marks)), None)


def _has_sessions(path: Path, near: Neighbours) -> bool:
    root = near.once(_working_folder, path.parent.parent)
    return root is not None and near.once(_holds_sessions, root)


def _holds_sessions(root: Path) -> bool:
    return any(root.glob("S2_*"))


def _rows_by_id(path: Path) -> dict[str, dict[str, str]]:
    table = read_table(path, labelled=True)
    names = [name.upper() for name in table.header or ()]
    rows = [dict(zip(names, row, strict=False)) for row in table.rows]
    return {row.get("SUBJECT ID", row[names[0]]): row for row in rows}

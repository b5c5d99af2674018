"""CONN: results/preprocessing/ROI_Subject001_Condition000.mat, a cell per region or covariate."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from fconn.errors import InputError, listing
from fconn.io.formats.arrays import read_arrays
from fconn.io.formats.matrices import Matrix, checked
from fconn.io.sources.bids import Neighbours, Sidecar
from fconn.io.sources.plain import UNRECORDED_DUMMIES, Source
from fconn.io.sources.scan import ReadRequest, Scan, ScanTiming

_FILE = re.compile(r"ROI_(Subject\d+)_(Condition|Session)(\d+)\.mat")
_NOT_REGIONS = re.compile(
    r"Gr[ae]y Matter|White Matter|CSF( Matter)?|Effect of .*|realignment|scrubbing|QC_.*|QA_.*"
)


class Conn(Source):
    name = "CONN"

    def claims(self, path: Path, near: Neighbours) -> bool:
        return bool(_FILE.fullmatch(path.name))

    def identify(self, path: Path, near: Neighbours) -> dict[str, str]:
        subject, kind, number = _FILE.findall(path.name)[0]
        # Condition 0 is the whole denoised scan; the files by session are from before denoising.
        part = {"ses": number} if kind == "Session" else {"condition": number}
        return part | {"sub": subject, "numbered": "yes"}

    def is_certain(self, scan: Scan) -> bool:
        return True

    def choose(self, scans: list[Scan], wanted: set[str]) -> list[Scan]:
        if "condition" in wanted:
            return scans
        return [scan for scan in scans if scan.entities.get("condition") == "000"] or scans

    def matrix(self, scan: Scan, near: Neighbours, request: ReadRequest) -> Matrix:
        arrays = read_arrays(scan.path)
        data, names = arrays.get("data"), arrays.get("names")
        if not (isinstance(data, list) and isinstance(names, list) and len(data) == len(names)):
            raise InputError("it lacks CONN's cell arrays `data` and `names`.")
        # A cell's first column is the region's mean, and any others are its principal components.
        signals = {
            str(name): np.reshape(cell, (len(cell), -1))[:, 0]
            for name, cell in zip(names, data, strict=True)
            if isinstance(cell, np.ndarray) and cell.size > 1
        }
        if request.columns is None:
            signals = {name: signals[name] for name in _regions(list(signals), request)}
        if len({len(signal) for signal in signals.values()}) != 1:
            raise InputError("its cells are not region signals of one length.")
        matrix = Matrix(np.column_stack(list(signals.values())).astype(float), list(signals))
        matrix.regions_in, matrix.layout_origin = "columns", "as CONN writes them"
        sessions = _sessions(arrays, scan, near, len(matrix.values))
        if "conditionweights" in arrays:
            sessions = _keep_condition(matrix, arrays, sessions)
        if sessions is not None:
            matrix.starts = (0, *(np.flatnonzero(np.diff(sessions)) + 1).tolist())
        return checked(matrix, scan.path)

    def timing(self, scan: Scan, near: Neighbours, sidecar: Sidecar) -> ScanTiming:
        timing = super().timing(scan, near, sidecar)
        timing.doubt = UNRECORDED_DUMMIES.format("CONN")
        return timing


def _sessions(arrays: dict[str, Any], scan: Scan, near: Neighbours, count: int) -> Any:
    """Each volume's session, which only the file of condition 0 records; or None."""
    whole = near.file(scan.path.parent, re.sub(r"Condition\d+", "Condition000", scan.path.name))
    if whole and whole != scan.path:
        arrays = read_arrays(whole)
    sessions = np.ravel(arrays.get("data_sessions", []))
    return sessions if len(sessions) == count else None


def _keep_condition(matrix: Matrix, arrays: dict[str, Any], sessions: Any) -> Any:
    """Every condition's file holds all sessions, and its first weights mark its own volumes.

    Sessions without any are dropped, and the other volumes censored. Returns the sessions left.
    """
    weights, name = arrays["conditionweights"], f"condition {arrays.get('conditionname', '')}"
    is_cell = isinstance(weights, list) and weights
    own = np.ravel(weights[0] if is_cell else weights) > 0
    if len(own) != len(matrix.values) or not own.any():
        raise InputError(f"its weights give {name} none of its {len(matrix.values)} volumes.")
    if sessions is None:
        kept = np.maximum.accumulate(own) & np.maximum.accumulate(own[::-1])[::-1]
    else:
        kept = np.isin(sessions, sessions[own])
    matrix.values, matrix.part = np.where(own[:, None], matrix.values, np.nan)[kept], name.strip()
    if not own[kept].all():
        matrix.censoring = f"the volumes outside CONN's {name.strip()}"
    if sessions is None and (not own[0] or np.any(arrays.get("crop", 0))):
        matrix.lost = "CONN's file of one condition does not say where its sessions begin"
    return None if sessions is None else sessions[kept]


def _regions(names: list[str], request: ReadRequest) -> list[str]:
    """CONN names a region after its atlas, as in `atlas.FP r` and `networks.DefaultMode.PCC`."""
    names = [name for name in names if not _NOT_REGIONS.fullmatch(name)]
    sets: dict[str, list[str]] = {}
    for name in names:
        sets.setdefault(name.partition(".")[0] + ".*" if "." in name else "", []).append(name)
    if len(sets) > 1 and request.atlas is None:
        found = (f"{key or listing(members, 3)} ({len(members)})" for key, members in sets.items())
        raise InputError(
            f"it holds several sets of regions, which may overlap: {listing(found)}. Choose with "
            f'columns (--columns "{max(sets, key=lambda key: len(sets[key])) or "NAME"}").'
        )
    return names

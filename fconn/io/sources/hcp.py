"""The Human Connectome Project: ID/MNINonLinear/Results/rfMRI_REST1_LR/, a folder per run."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from fconn.io.sources.bids import Neighbours, parse_name
from fconn.io.sources.plain import MOTION, Source
from fconn.io.sources.scan import Scan, kind_of

_TREE = "MNINonLinear"
_RUN = re.compile(
    r"(?:^|_)[rt]fMRI_(?P<task>[A-Z]+)(?P<run>\d+[a-z]?)?(?:_7T)?(?:_(?P<dir>LR|RL|AP|PA))?"
    r"(?:_(?P<desc>.+))?$"
)
_STEP = re.compile(r"Atlas|MSMAll|MSMSulc|hp\d+|[rt]?clean|1\.6mm")


class Hcp(Source):
    name = "HCP"
    motion_files = ("*Movement_Regressors.txt",)

    def claims(self, path: Path, near: Neighbours) -> bool:
        return bool(_RUN.search(parse_name(path).stem))

    def is_scan(self, path: Path) -> bool:
        if path.name.lower().startswith("movement_"):
            return False
        run = _RUN.search(parse_name(path).stem)
        if not run or _TREE not in path.parts:
            return True
        if kind_of(path) == "table":
            return not re.search(r"(^|_)(WM|CSF|Physio|stats)(_|$)", run["desc"] or "")
        return not run["desc"] or all(map(_STEP.fullmatch, run["desc"].split("_")))

    def identify(self, path: Path, near: Neighbours) -> dict[str, str]:
        run = _RUN.search(parse_name(path).stem)
        entities = {key: value for key, value in (run.groupdict() if run else {}).items() if value}
        entities["task"] = entities["task"].replace("REST", "rest")
        entities["desc"] = entities.get("desc", "minimal")
        if _TREE in path.parts:
            entities["sub"] = path.parts[path.parts.index(_TREE) - 1].removeprefix("sub-")
        return entities

    def is_certain(self, scan: Scan) -> bool:
        is_image = scan.name.extension.endswith((".nii", ".nii.gz"))  # Its text files are logs.
        return (is_image and scan.path.parts[-4:-2] == (_TREE, "Results")) or scan.name.is_series

    def choose(self, scans: list[Scan], wanted: set[str]) -> list[Scan]:
        """Single runs rather than their concatenation, and the fullest cleaning of them."""
        if not all(map(self.is_certain, scans)):
            return scans
        scans = [scan for scan in scans if "dir" in scan.entities] or scans
        if "desc" in wanted or scans[0].kind == "table":
            return scans
        return self.best_variant(
            scans, "desc", lambda desc: (desc.count("clean"), "MSMAll" in desc, -len(desc))
        )

    def confounds(self, scan: Scan, near: Neighbours) -> Path | None:
        in_own_folder = scan.path.name.startswith(scan.path.parent.name)
        if scan.source != self.name or not in_own_folder:
            return None
        return near.file(scan.path.parent, "Movement_Regressors.txt")

    def name_motion(self, numbers: np.ndarray) -> pd.DataFrame:
        """Three shifts in mm and three turns in degrees, then the derivatives of those six."""
        if numbers.shape[1] not in (6, 12):
            return pd.DataFrame(numbers)
        names = [*MOTION, *(f"{name}_change" for name in MOTION)][: numbers.shape[1]]
        turns = np.char.startswith(names, "rot")
        return pd.DataFrame(np.where(turns, np.radians(numbers), numbers), columns=names)

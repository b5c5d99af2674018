"""AFNI: BRIK/HEAD pairs, afni_proc.py's results folder, and 3dNetCorr's .netts tables."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fconn.io.formats.matrices import Matrix
from fconn.io.sources.bids import Neighbours, parse_name
from fconn.io.sources.plain import UNRECORDED_DUMMIES, Source, read_flags
from fconn.io.sources.scan import Request, Scan, Timing

_RESIDUALS = re.compile(
    r"errts\.(?P<stem>.+?)(?:\.(?P<desc>tproject|f?anaticor)|_(?P<reml>REML))?(?:\+\w+)?"
)


class Afni(Source):
    name = "AFNI"

    def claims(self, path: Path, near: Neighbours) -> bool:
        return parse_name(path).extension in (".head", ".netts")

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

    def matrix(self, scan: Scan, near: Neighbours, request: Request) -> Matrix:
        matrix = super().matrix(scan, near, request)
        matrix.regions_in, matrix.layout_origin = "rows", "as 3dNetCorr writes them"
        return matrix

    def timing(self, scan: Scan, near: Neighbours, sidecar: dict[str, Any]) -> Timing:
        timing = super().timing(scan, near, sidecar)
        timing.doubt = UNRECORDED_DUMMIES.format("AFNI")
        if residuals := _RESIDUALS.fullmatch(parse_name(scan.path).stem):
            own = residuals["stem"]
            names = f"censor_{own}_combined_2.1D", f"motion_{own}_censor.1D"
            if censor := near.file(scan.path.parent, *names):
                timing.kept, timing.kept_origin = read_flags(censor), censor
        return timing

    def confounds(self, scan: Scan, near: Neighbours) -> Path | None:
        is_own = scan.source == self.name and scan.path.parent.name.endswith(".results")
        return near.file(scan.path.parent, "dfile_rall.1D") if is_own else None

    def is_motion_file(self, name: str) -> bool:
        return name == "dfile_rall.1D"

    def name_motion(self, numbers: np.ndarray) -> pd.DataFrame:
        """Roll, pitch and yaw in degrees, then the shifts upward, leftward and backward in mm."""
        if numbers.shape[1] != 6:
            return pd.DataFrame(numbers)
        return super().name_motion(np.c_[numbers[:, [4, 5, 3]], np.radians(numbers[:, [1, 2, 0]])])

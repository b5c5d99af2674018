"""Plain files, and the questions that every source answers."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fconn.io.sources.bids import Neighbours, parse_name
from fconn.io.sources.scan import Run

MOTION = ["trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z"]
_NOT_SIGNALS = re.compile(
    r"^(\.|~\$|readme|license)|participants|phenotyp|confounds|"
    r"(mask|T1w|T2w|dseg|boldref|sbref|outliers|motion|events|relmat|scans|sessions)\.",
    re.IGNORECASE,
)


class Source:
    """Files from no known pipeline. A pipeline overrides the answers that differ for it."""

    def is_scan(self, path: Path) -> bool:
        return not _NOT_SIGNALS.search(path.name)

    def choose(self, paths: list[Path], kind: str, wanted: Mapping[str, list[str]]) -> list[Path]:
        """Which of a folder's variants to read."""
        return paths

    def censoring(self, path: Path, near: Neighbours) -> Path | None:
        return None

    def confounds(self, path: Path, near: Neighbours) -> Path | None:
        return None

    def is_motion_file(self, path: Path) -> bool:
        return False

    def name_motion(self, numbers: np.ndarray) -> pd.DataFrame:
        """A motion file's columns under fMRIPrep's names, in mm and radians."""
        return pd.DataFrame(numbers, columns=MOTION if numbers.shape[1] == 6 else None)

    def mask(self, path: Path, near: Neighbours) -> Path | None:
        return None

    def annotate(self, run: Run, sidecar: dict[str, Any]) -> Run:
        return run


def first_available(paths: list[Path], key: str, choices: tuple[str, ...]) -> list[Path]:
    """The files with whichever choice the most subjects have."""
    entities = [parse_name(path).entities for path in paths]
    best = max(choices, key=lambda c: len({e.get("sub") for e in entities if e.get(key) == c}))
    return [path for path, e in zip(paths, entities, strict=True) if e.get(key) == best] or paths

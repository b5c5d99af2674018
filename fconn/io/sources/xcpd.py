"""XCP-D: denoised tables and images, from which high-motion volumes may have been cut."""

from collections.abc import Mapping
from pathlib import Path

from fconn.io.sources.bids import Neighbours
from fconn.io.sources.plain import Source


class Xcpd(Source):
    def choose(self, paths: list[Path], kind: str, wanted: Mapping[str, list[str]]) -> list[Path]:
        if kind == "table" and any(path.suffix == ".tsv" for path in paths):
            return [path for path in paths if path.suffix != ".nii"]  # It writes both.
        return paths

    def censoring(self, path: Path, near: Neighbours) -> Path | None:
        return near.companion(path, ("_outliers.tsv",))

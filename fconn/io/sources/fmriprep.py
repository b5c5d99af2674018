"""fMRIPrep: preprocessed images in several spaces, with a confounds table and a brain mask."""

from collections.abc import Mapping
from pathlib import Path

from fconn.io.sources.bids import Neighbours, parse_name
from fconn.io.sources.plain import Source, first_available

PREFERRED_SPACES = ("MNI152NLin6Asym", "MNI152NLin2009cAsym")
_CONFOUNDS = ("-confounds_timeseries.tsv", "-confounds_regressors.tsv", "_confounds.tsv")


class Fmriprep(Source):
    def choose(self, paths: list[Path], kind: str, wanted: Mapping[str, list[str]]) -> list[Path]:
        if kind == "volume" and "desc" not in wanted:
            paths = first_available(paths, "desc", ("preproc",))
        if kind == "volume" and "space" not in wanted:
            paths = first_available(paths, "space", PREFERRED_SPACES)
        return paths

    def confounds(self, path: Path, near: Neighbours) -> Path | None:
        return near.companion(path, _CONFOUNDS)

    def mask(self, path: Path, near: Neighbours) -> Path | None:
        found = near.companion(path, ("desc-brain_mask.nii.gz", "desc-brain_mask.nii"))
        space = parse_name(path).entities.get("space")
        return found if found and (not space or f"_space-{space}_" in found.name) else None

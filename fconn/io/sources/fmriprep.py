"""fMRIPrep: preprocessed images in several spaces, with a confounds table and a brain mask."""

import re
from pathlib import Path

from fconn.io.sources.bids import Neighbours, parse_name, without_hash
from fconn.io.sources.plain import MOTION, Source, commonest_of
from fconn.io.sources.scan import Scan

_CONFOUNDS = ("_desc-confounds_timeseries.tsv", "_desc-confounds_regressors.tsv", "_confounds.tsv")
_MASKS = tuple(
    f"{mask}.nii{gz}" for mask in ("_desc-brain_mask", "_brainmask") for gz in (".gz", "")
)
_OLD_NAMES = {
    **dict(zip(["X", "Y", "Z", "RotX", "RotY", "RotZ"], MOTION, strict=True)),
    "stdDVARS": "std_dvars",
    "non-stdDVARS": "dvars",
    "CSF": "csf",
}


class Fmriprep(Source):
    name = "fMRIPrep"

    def claims(self, path: Path, near: Neighbours) -> bool:
        # The second form is that of version 1.1 and before.
        return bool(
            re.match(
                r"sub-.*(desc-preproc_bold|_bold_.*preproc|k_bold\.dtseries|_bold\.func)\.",
                path.name,
            )
        )

    def is_scan(self, path: Path) -> bool:
        return not re.search(r"_desc-(aroma|melodic)_timeseries\.", path.name, re.IGNORECASE)

    def identify(self, path: Path, near: Neighbours) -> dict[str, str]:
        name = parse_name(path)
        return {"desc": name.entities.get("variant", "preproc")} if name.suffix == "preproc" else {}

    def is_certain(self, scan: Scan) -> bool:
        return True

    def choose(self, scans: list[Scan], wanted: set[str]) -> list[Scan]:
        return scans if "desc" in wanted else commonest_of(scans, "desc", ("preproc",))

    def space(self, scan: Scan) -> str | None:
        return scan.entities.get("space", "func" if "task" in scan.entities else None)

    def confounds(self, scan: Scan, near: Neighbours) -> Path | None:
        # It writes a table for every run, so one with a shorter name is another run's.
        sharing = "never" if scan.source == self.name else "alone"
        return near.companion(scan.path.parent, scan.name, _CONFOUNDS, sharing=sharing)

    def mask(self, scan: Scan, near: Neighbours) -> Path | None:
        if scan.entities.get("prefix"):  # Its mask is in the space from before SPM's steps.
            return None
        found = near.companion(scan.path.parent, scan.name, _MASKS, sharing="always")
        same_space = found and parse_name(found).entities.get("space") == scan.entities.get("space")
        return found if same_space else None


def modern_name(name: str) -> str:
    """fMRIPrep's names before version 1.2, such as WhiteMatter and aCompCor00, as they are now."""
    name = without_hash(name)
    name = re.sub(r"CompCor(\d)", r"CompCor_\1", _OLD_NAMES.get(name, name).replace(" ", "_"))
    return re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower()

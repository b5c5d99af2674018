"""The known sources, and the questions that are put to all of them."""

import re
from pathlib import Path

from fconn.io.sources.bids import Neighbours, parse_name
from fconn.io.sources.fmriprep import Fmriprep
from fconn.io.sources.fsl import Fsl
from fconn.io.sources.hcp import Hcp
from fconn.io.sources.own import Own
from fconn.io.sources.plain import Source
from fconn.io.sources.scan import kind_of
from fconn.io.sources.spm import Spm
from fconn.io.sources.xcpd import Xcpd

SOURCES = (Own(), Xcpd(), Fmriprep(), Fsl(), Hcp(), Spm(), Source())


def beside(question: str, path: Path, near: Neighbours) -> Path | None:
    """The first file that any source gives as this scan's confounds, censoring or mask."""
    return next(filter(None, (getattr(source, question)(path, near) for source in SOURCES)), None)


def motion_source(path: Path) -> Source | None:
    return next((source for source in SOURCES if source.is_motion_file(path)), None)


def find_confounds(scan: Path, neighbours: Neighbours) -> Path | None:
    """fMRIPrep's table, or an SPM, FSL or HCP motion file that can only be this scan's."""
    if found := beside("confounds", scan, neighbours):
        return found
    own = parse_name(scan)
    files = neighbours.in_folder(scan.parent, own.entities.get("sub"))
    motion = {path: name.stem.removeprefix("rp_") for path, name in files if motion_source(path)}
    named = [
        path
        for path, stem in motion.items()
        if re.fullmatch(
            rf"[a-z]{{0,5}}{re.escape(stem)}", own.stem
        )  # SPM prefixes a letter per step.
        or re.fullmatch(rf"{re.escape(own.stem)}(_mcf)?(\.nii(\.gz)?)?", stem)
    ]
    series = [p for p, n in files if n.extension == own.extension and kind_of(p) == kind_of(scan)]
    candidates = named or (list(motion) if len(series) == 1 else [])
    return candidates[0] if len(candidates) == 1 else None

"""The known sources, and the questions that are put to all of them."""

import re
from collections import Counter
from pathlib import Path
from typing import Any

from fconn.io.sources.afni import Afni
from fconn.io.sources.bids import Neighbours, Sidecar
from fconn.io.sources.conn import Conn
from fconn.io.sources.dcan import Dcan
from fconn.io.sources.dpabi import Dpabi
from fconn.io.sources.extracted import Extracted
from fconn.io.sources.fmriprep import Fmriprep
from fconn.io.sources.fsl import Fsl
from fconn.io.sources.giga import Giga
from fconn.io.sources.halfpipe import Halfpipe
from fconn.io.sources.hcp import Hcp
from fconn.io.sources.plain import Source
from fconn.io.sources.scan import Scan
from fconn.io.sources.spm import Spm
from fconn.io.sources.xcpd import Xcpd

# A file belongs to the first that claims it.
_IN_ORDER = (
    Extracted,
    Giga,
    Fmriprep,
    Xcpd,
    Conn,
    Dpabi,
    Afni,
    Hcp,
    Spm,
    Halfpipe,
    Fsl,
    Dcan,
    Source,
)
SOURCES = {source.name: source() for source in _IN_ORDER}


def is_scan(path: Path) -> bool:
    return all(source.is_scan(path) for source in SOURCES.values())


def claimant(path: Path, near: Neighbours) -> Source:
    claiming = (source for source in SOURCES.values() if source.claims(path, near))
    return next(claiming, SOURCES[Source.name])


def source_of(scan: Scan, near: Neighbours) -> tuple[Source, Sidecar]:
    """The scan's source, on which a sidecar has the last word; and that sidecar."""
    sidecar = {} if scan.image is not None else near.sidecar(scan.path, scan.name)
    signers = (source for source in SOURCES.values() if source.signed(sidecar))
    return next(signers, SOURCES[scan.source]), sidecar


def motion_source(name: str) -> Source | None:
    name = re.sub(r"^S\d+_(?=rp_)|_dt(?=\.txt)", "", name)  # a later session's; a detrended one
    return next((source for source in SOURCES.values() if source.is_motion_file(name)), None)


def find_mask(scan: Scan, near: Neighbours) -> Path | None:
    return next(filter(None, (source.mask(scan, near) for source in SOURCES.values())), None)


def find_confounds(scan: Scan, near: Neighbours) -> Path | None:
    """A pipeline's table of confounds, or a motion file that can only be this scan's.

    Every source is asked, since labs run one tool on another's output.
    """
    sources = (SOURCES[scan.source], *SOURCES.values())
    if found := next(filter(None, (source.confounds(scan, near) for source in sources)), None):
        return found
    folder = scan.path.parent
    by_stem, by_subject, series = near.once(_motion_files, folder, near)
    stem = near.files(folder).get(scan.path.name, scan.name).stem
    steps = re.match(r"[a-z]{0,5}", stem)  # SPM prefixes a letter per step.
    starts = {*range(steps.end() + 1 if steps else 1), len(scan.entities.get("prefix", ""))}
    named = [path for start in sorted(starts) for path in by_stem.get(stem[start:], ())]
    subject = scan.name.entities.get("sub")
    alike = sum(series[owner, scan.name.extension] for owner in {None, subject})
    if not named and alike <= max(1, len(scan.volumes)):
        named = [path for owner in {None, subject} for path in by_subject.get(owner, ())]
    return named[0] if len(named) == 1 else None


def _motion_files(folder: Path, near: Neighbours) -> tuple[Any, Any, Counter[Any]]:
    """Motion files by the image that they name and by subject; and how many scans each has."""
    by_stem: dict[str, list[Path]] = {}
    by_subject: dict[str | None, list[Path]] = {}
    files = near.files(folder)
    for file, name in files.items():
        if any(source.is_motion_file(file) for source in SOURCES.values()):
            stem = name.stem.removeprefix("rp_")
            for image in {stem, re.sub(r"(_mcf)?(\.nii(\.gz)?)?$", "", stem)}:
                by_stem.setdefault(image, []).append(folder / file)
            by_subject.setdefault(name.entities.get("sub"), []).append(folder / file)
    scans = (name for file, name in files.items() if by_stem and is_scan(folder / file))
    return by_stem, by_subject, Counter((n.entities.get("sub"), n.extension) for n in scans)

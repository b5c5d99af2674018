"""From files, globs and folders to a list of scans."""

import glob
import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from fconn.errors import InputError, MissingFileError, listing, warn
from fconn.io.formats.surfaces import hemispheres, is_surface
from fconn.io.formats.text import missing_file, read_json
from fconn.io.sources import stacks
from fconn.io.sources.afni import SINGLE_REGIONS
from fconn.io.sources.bids import Neighbours, parse_name
from fconn.io.sources.dpabi import NUISANCE_FOLDER
from fconn.io.sources.extracted import SKIPPED, Extracted
from fconn.io.sources.plain import commonest_of
from fconn.io.sources.registry import SOURCES, claimant, is_scan
from fconn.io.sources.scan import EXTENSIONS, USUAL, ReadRequest, Scan
from fconn.io.sources.series import group_volumes, series_stem
from fconn.io.sources.subjects import plain_label, run_tokens, spelled_twice, subject_ids
from fconn.io.store.folder import STATE

PREFERRED_SPACES = ("MNI152NLin6Asym", "MNI152NLin2009cAsym")
_ENTITY_NAMES = {"participant": "sub", "subject": "sub", "session": "ses"}
_SKIPPED_FOLDERS = re.compile(r"\..*|sourcedata|figures|logs?|anat|fmap|code|__MACOSX")
# What a wide glob catches beside the scans. They are read only if nothing else was found.
_COMPANIONS = re.compile(
    r"[/_](events|participants|outliers|confounds(_\w+)?|desc-confounds_\w+)\.(tsv|csv)$|"
    rf"\.netcc$|motion_mask\.mat$|/({SINGLE_REGIONS.pattern}|{NUISANCE_FOLDER.pattern})/[^/]+$"
)
_HALVES = {".hdr": ".img", ".hdr.gz": ".img.gz"}
_HALVES |= dict.fromkeys((".brik", ".brik.gz", ".brik.bz2"), ".HEAD")


@dataclass
class FoundScans:
    scans: list[Scan] = field(default_factory=list)
    near: Neighbours = field(default_factory=Neighbours)
    passed_over: list[Path] = field(default_factory=list)  # files of a readable type
    lacking: dict[str, str] = field(default_factory=dict)  # who has only other variants, and which


def as_list(inputs: Any) -> list[Any]:
    single = isinstance(inputs, str | os.PathLike) or hasattr(inputs, "dataobj")
    return [inputs] if single or not isinstance(inputs, Iterable) else list(inputs)


def find_scans(
    inputs: Any, request: ReadRequest, *, prefer: str = "table", not_these: Iterable[Any] = ()
) -> FoundScans:
    """Scans in the order given.

    `prefer` settles which kind to take from a folder of several: "table", "volume", "cifti" or
    "surface"; or "table only", for a caller that cannot read images.
    """
    items = as_list(inputs)
    if items and all(hasattr(item, "dataobj") for item in items):
        return FoundScans(
            [Scan(Path(f"image {i}"), str(i), image=item) for i, item in enumerate(items)]
        )
    if not items or not all(isinstance(item, str | os.PathLike) for item in items):
        raise InputError("Give files, globs or folders, or else only images. Arrays go to Curves.")
    search = _Search(request, prefer, not_these)
    scans, found = search.scans(_matches(items)), search.found
    if not scans:
        others = listing(path.name for path in found.passed_over)
        seen = f" Passed over: {others}." if others else ""
        raise InputError(f"Found no BOLD images or region tables in {listing(items)}.{seen}")
    scans = stacks.expand(scans, search.near, request)
    _name_subjects(scans, request.id_pattern)
    for key, labels in search.wanted.items():
        scans = _filtered(scans, key, labels)
    if twice := spelled_twice(scan.subject for scan in scans):
        raise InputError(f"These IDs are ambiguous, and may be one subject: {listing(twice)}.")
    found.scans, present = scans, {scan.subject for scan in scans}
    found.lacking = {s: why for s, why in found.lacking.items() if s not in present}
    if "sub" in search.wanted or request.id_pattern:
        found.lacking = {}
    return found


def expand_glob(item: str | os.PathLike[str]) -> list[Path]:
    """A folder that exists is taken literally, even if its name has brackets: `study [v2]/*`."""
    given = Path(item).expanduser()
    if os.path.lexists(given):
        return [given]
    if os.path.lexists(header := Path(f"{given}.HEAD")):  # AFNI's own commands leave it off.
        return [header]
    root = next((folder for folder in given.parents if folder.is_dir()), Path())
    pattern = os.path.join(glob.escape(str(root)), given.relative_to(root))  # noqa: PTH118
    literal = re.sub(r"\[(?!\[\])", "[[]", pattern)  # if the brackets come after a wildcard
    return sorted(
        map(Path, glob.glob(pattern, recursive=True) or glob.glob(literal, recursive=True))
    )


def _matches(items: list[Any]) -> list[Path]:
    matches = [expand_glob(item) for item in items]
    if missing := [item for item, paths in zip(items, matches, strict=True) if not paths]:
        if any(folder.is_symlink() and not folder.exists() for folder in Path(missing[0]).parents):
            raise missing_file(Path(missing[0]))
        raise MissingFileError(f"No such file or folder, and no match: {listing(missing)}.")
    # Not resolved: links keep their names.
    return [Path(os.path.abspath(path)) for paths in matches for path in paths]  # noqa: PTH100


class _Search:
    def __init__(self, request: ReadRequest, prefer: str, not_these: Iterable[Any]) -> None:
        self.atlas, self.prefer, self.found = request.atlas, prefer, FoundScans()
        self.near = self.found.near
        self.wanted = {
            _ENTITY_NAMES.get(key, key): [str(v).removeprefix(f"{key}-") for v in as_list(values)]
            for key, values in (request.filters or {}).items()
            if values is not None
        }
        paths = [Path(path) for path in not_these if isinstance(path, str | os.PathLike)]
        paths += request.atlas.files if request.atlas else ()
        self.others = {path.resolve() for path in paths}

    def scans(self, matches: list[Path]) -> list[Scan]:
        files = [_main_half(path) for path in matches if not path.is_dir()]
        given = [p for p in files if p.suffix.lower() != ".json" and not self._is_other(p)]
        series = [path for path in given if not _COMPANIONS.search(path.as_posix())]
        if not series and len(files) == len(matches):
            series = given
        named = {scan.path: [scan] for scan in self._identified(list(dict.fromkeys(series)))}
        self.found.passed_over += sorted(set(files) - set(series))
        scans: dict[Path, Scan] = {}
        for path in matches:
            for scan in self._in_folder(path) if path.is_dir() else named.get(_main_half(path), ()):
                scans.setdefault(scan.path, scan)
        return list(scans.values())

    def _is_other(self, path: Path) -> bool:
        return bool(self.others) and path.resolve() in self.others

    def _walk(self, top: Path) -> Iterator[Path]:
        for root, folders, files in os.walk(top, followlinks=True):
            here = Path(root)
            if here != top and here.is_symlink() and any(map(here.samefile, here.parents)):
                folders.clear()  # The link leads back up.
                continue
            folders[:] = sorted(
                name
                for name in folders
                if not _SKIPPED_FOLDERS.fullmatch(name)
                and not self._is_other(Path(root, name))
                and not Path(root, name, STATE, "run").exists()
            )
            for path in (Path(root, name) for name in sorted(files) if name[0] != "."):
                if parse_name(path).extension in EXTENSIONS and not self._is_other(path):
                    yield path

    def _identified(self, paths: list[Path]) -> list[Scan]:
        scans = []
        for path, volumes in group_volumes(paths).items():
            source = claimant(path, self.near)
            entities = run_tokens(path) | parse_name(path).entities
            entities |= source.identify(path, self.near)
            if is_surface(path):  # The first hemisphere stands for both.
                entities.pop("hemi", None)
            if prefix := entities.get("prefix"):
                entities.pop(f"{prefix}sub", None)
            if volumes:
                entities["stem"] = series_stem(entities.get("stem", parse_name(path).stem))
                entities = run_tokens(Path(f"x_{path.parent.name}")) | entities
            numbered = bool(entities.pop("numbered", False))
            subject = entities.get("sub", "")
            scans.append(Scan(path, subject, entities, None, source.name, volumes, None, numbered))
        return scans

    def _in_folder(self, folder: Path) -> list[Scan]:
        paths = list(self._walk(folder))
        scans = self._identified(list(dict.fromkeys(map(_main_half, filter(is_scan, paths)))))
        for key, labels in self.wanted.items():
            if key != "sub":
                scans = _having(scans, key, labels) or scans
        if scans := self._of_one_kind(scans, folder):
            scans = self._of_one_variant(scans)
        used = {path for scan in scans for path in scan.volumes or [scan.path]}
        self.found.passed_over += [path for path in paths if _main_half(path) not in used]
        return scans

    def _of_one_kind(self, scans: list[Scan], folder: Path) -> list[Scan]:
        has_image = bool(self.atlas and self.atlas.reads != "table" and self.prefer != "table only")
        has_image |= self.prefer in ("volume", "cifti", "surface")  # as for a masker
        extracted = [scan for scan in scans if scan.source == Extracted.name]
        if extracted and has_image and any(scan.kind != "table" for scan in scans):
            warn(
                f"{folder} holds both images and tables from `fconn extract`, such as "
                f"{extracted[0].path}. The images are read; for the tables, give their own folder.",
                "info",
            )
            scans = [scan for scan in scans if scan.source != Extracted.name]
        if not has_image and any(scan.name.extension in USUAL for scan in scans):
            scans = [s for s in scans if s.kind == "table" or s.name.extension in USUAL]
        on_cortex = [self.prefer, "cifti", "surface"] if self.prefer in ("cifti", "surface") else []
        if certain := [scan for scan in scans if SOURCES[scan.source].is_certain(scan)]:
            scans, first = certain, ["table", *on_cortex] if on_cortex else [self.prefer]
        else:
            first = on_cortex or ["volume"]
        scans = [s for s in scans if s.name.extension in USUAL or s.kind in on_cortex] or scans
        kinds = {scan.kind for scan in scans}
        kind = min(kinds, key=[*first, "table", "volume", "cifti", "surface"].index, default=None)
        scans = [scan for scan in scans if scan.kind == kind]
        if kind == "table" and any(scan.path.suffix == ".tsv" for scan in scans):
            return [scan for scan in scans if scan.path.suffix != ".nii"]  # the same, as CIFTI
        return scans

    def _of_one_variant(self, scans: list[Scan]) -> list[Scan]:
        everyone = {_person(scan): scan for scan in scans}
        for source in SOURCES.values():
            if any(scan.source == source.name for scan in scans):
                scans = source.choose(scans, set(self.wanted))
        if scans[0].kind in ("volume", "surface") and "space" not in self.wanted:
            own = self.atlas and self.atlas.space
            available = own and any(scan.entities.get("space") == own for scan in scans)
            scans = commonest_of(scans, "space", (own,) if own and available else PREFERRED_SPACES)
        for person in sorted(everyone.keys() - set(map(_person, scans))):
            self.found.lacking[person] = (
                f"has {everyone[person].path.name}, but no scan like {scans[0].path.name}"
            )
        return scans


def _person(scan: Scan) -> str:
    """Enough to tell whose a scan is among the variants in a folder, before IDs are settled."""
    return scan.subject or scan.entities.get("stem") or scan.name.stem


def _main_half(path: Path) -> Path:
    """Of an image in two files, the one that stands for it."""
    if is_surface(path):
        return hemispheres(path)[0]
    name = parse_name(path)
    other = _HALVES.get(name.extension)
    return path.with_name(name.stem + other) if other else path


def _name_subjects(scans: list[Scan], pattern: str | None) -> None:
    unnamed = [s for s in scans if s.member is None and (pattern is not None or not s.subject)]
    paths = [scan.path for scan in unnamed]
    if pattern is None:
        # Series of 3D files in folders of their own are known by those folders.
        apart = len({scan.path.parent for scan in unnamed if scan.volumes}) > 1
        for index, scan in enumerate(unnamed):
            if scan.volumes and apart:
                paths[index] = Path(f"{scan.path.parent}.nii")
            elif "stem" in scan.entities:
                paths[index] = Path(
                    os.path.normpath(scan.path.parent / f"{scan.entities['stem']}.nii")
                )
    for scan, subject in zip(unnamed, subject_ids(paths, pattern), strict=True):
        scan.subject = scan.entities["sub"] = subject
    for scan in scans:
        scan.entities.pop("stem", None)


def _having(scans: list[Scan], key: str, labels: list[str]) -> list[Scan]:
    wanted = set(map(plain_label, labels))
    return [scan for scan in scans if plain_label(scan.entities.get(key, "")) in wanted]


def _filtered(scans: list[Scan], key: str, labels: list[str]) -> list[Scan]:
    present = sorted({scan.entities[key] for scan in scans if key in scan.entities})
    known = set(map(plain_label, present))
    if absent := [label for label in labels if plain_label(label) not in known]:
        raise InputError(
            f"No scan has {key} {listing(absent)}. Found: {listing(present) or 'none'}."
        )
    return _having(scans, key, labels)


def subjects_without_scans(inputs: list[str], found: FoundScans) -> dict[str, str]:
    """Who has a folder of their own under the inputs or another variant, but no scan; and why."""
    present, reasons = {scan.subject for scan in found.scans}, dict(found.lacking)
    folders = [child for item in inputs for child in sorted(Path(item).glob("sub-?*/"))]
    folders += [t.parent for item in inputs for t in sorted(Path(item).glob("*/MNINonLinear/"))]
    for folder in folders:
        if (label := parse_name(folder).entities.get("sub", folder.name)) not in present:
            record = read_json(folder / SKIPPED) if (folder / SKIPPED).is_file() else {}
            reasons[label] = record.get("Reason", f"no matching scan in {folder}")
    return reasons

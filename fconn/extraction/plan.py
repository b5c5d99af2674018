"""Everything about a scan that can be checked before its voxels are read."""

import hashlib
import json
import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

import fconn
from fconn.atlas import Atlas
from fconn.errors import InputError, check_number
from fconn.extraction.cifti import match_grayordinates
from fconn.extraction.cleaning import Cleaning
from fconn.extraction.confounds import Nuisance, load_nuisance
from fconn.extraction.volumes import LabelGrid, check_space, template_of
from fconn.io.formats.nifti import header_t_r, open_image, reading
from fconn.io.sources.bids import Neighbours, check_t_r, resolve_t_r
from fconn.io.sources.discovery import Scan
from fconn.io.sources.known import beside, find_confounds
from fconn.resources import check_memory

MAX_GRIDS = 8


@dataclass
class Settings:
    """See `extract_curves`. `confounds` and `mask` are as the user gave them."""

    atlas: Any = None  # an Atlas, a masker, or None for tables
    cleaning: Cleaning = field(default_factory=Cleaning)
    t_r: float | None = None
    confounds: Any = None
    mask: Any = None
    min_coverage: float = 0.5
    assume_aligned: bool = False
    layout: str = "auto"
    _grids: dict[Any, LabelGrid] = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        check_number("min_coverage", self.min_coverage, 0, 1)
        if self.t_r is not None:
            check_t_r(self.t_r, "t_r")

    def grid(self, scan: Scan, image: Any) -> LabelGrid:
        """The atlas is resampled once per grid, which for most studies is once."""
        key = (
            template_of(image, scan.entities.get("space")),
            image.shape[:3],
            image.affine.tobytes(),
        )
        grid = self._grids.get(key) or LabelGrid(self.atlas, *key[:2], image.affine)
        if len(self._grids) < MAX_GRIDS:
            self._grids[key] = grid
        return grid

    @property
    def description(self) -> dict[str, Any]:
        return {
            "atlas": getattr(self.atlas, "name", None),
            **asdict(self.cleaning),
            "own_confounds": self.confounds is not None,
            "min_coverage": self.min_coverage,
        }

    @cached_property
    def atlas_digest(self) -> str:
        if not isinstance(self.atlas, Atlas):
            return ""
        atlas = self.atlas
        coords = None if atlas.coords is None else atlas.coords.tolist()
        digest = hashlib.sha256(repr((atlas.regions, atlas.labels, atlas.modules, coords)).encode())
        for image in atlas._images.values():
            digest.update(image.read_bytes() if isinstance(image, Path) else image.to_bytes())
        return digest.hexdigest()


@dataclass
class Plan:
    scan: Scan
    t_r: float | None
    nuisance: Nuisance
    notes: list[str]
    mask: Any = None
    destination: Path | None = None
    keep_values: bool = True

    def fingerprint(self, settings: Settings) -> str:
        """Changes whenever the result could: with the inputs, the options or fconn itself."""
        files = [Path(path) for path in (self.scan.path, self.mask) if path is not None]
        stamps = [(str(path), path.stat().st_size, path.stat().st_mtime_ns) for path in files]
        facts = [fconn.__version__, stamps, settings.description, settings.atlas_digest]
        digest = hashlib.sha256(
            json.dumps([*facts, self.t_r, self.notes, self.nuisance.motion]).encode()
        )
        for array in (self.nuisance.kept, self.nuisance.regressors):
            digest.update(b"" if array is None else array.tobytes())
        return digest.hexdigest()


def per_scan(name: str, given: Any, scans: list[Scan]) -> list[Any]:
    """One item per scan, from a list, a mapping by subject, or a path holding {subject}."""
    if isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.ndim == 3):
        if len(given) != len(scans):
            raise InputError(f"{name} has {len(given)} entries, for {len(scans)} scans.")
        return list(given)
    if isinstance(given, Mapping):
        if absent := [scan.subject for scan in scans if scan.subject not in given]:
            raise InputError(f"{name} has no entry for subject {absent[0]}.")
        return [given[scan.subject] for scan in scans]
    if isinstance(given, str | os.PathLike) and "{subject}" in str(given):
        return [str(given).replace("{subject}", scan.subject) for scan in scans]
    if name == "confounds" and given is not None and len(scans) > 1:
        raise InputError(
            "Each scan needs its own confounds: give a list, or a path holding {subject}."
        )
    return [given] * len(scans)


def plan_cleaning(
    scan: Scan,
    n_volumes: int,
    t_r: float | None,
    confounds: Any,
    settings: Settings,
    neighbours: Neighbours,
) -> Plan:
    cleaning, given = settings.cleaning, confounds is not None
    cleaning.check_run(t_r, n_volumes)
    source = confounds if given or scan.image is not None else find_confounds(scan.path, neighbours)
    nuisance = load_nuisance(source, given, n_volumes, cleaning)
    n_confounds = 0 if nuisance.regressors is None else nuisance.regressors.shape[1]
    notes = cleaning.notes(nuisance.kept, n_confounds, t_r)
    if source is not None and not n_confounds and scan.entities.get("desc") == "preproc":
        notes.append("No confounds were removed from fMRIPrep's images: see --denoise")
    return Plan(scan, t_r, nuisance, notes)


def plan_image(
    scan: Scan, confounds: Any, mask: Any, settings: Settings, neighbours: Neighbours
) -> Plan:
    image, atlas = open_image(scan.image or scan.path), settings.atlas
    if atlas is None:
        raise InputError("an image needs an atlas: give --atlas.")
    is_cifti = isinstance(image, nibabel.Cifti2Image)
    if is_cifti != (isinstance(atlas, Atlas) and isinstance(atlas.image(), nibabel.Cifti2Image)):
        raise InputError("a CIFTI series needs a dlabel atlas, and a NIfTI image a NIfTI atlas.")
    notes = []
    with reading(scan.path):
        if is_cifti:
            match_grayordinates(image, atlas)
        else:
            _check_volume_series(image)
            if not isinstance(atlas, Atlas):
                check_memory(24.0 * np.prod(image.shape), "A masker on this image", "Use an atlas.")
            elif not settings.assume_aligned:
                native = (
                    "func"
                    if scan.entities.get("desc") == "preproc" and "task" in scan.entities
                    else None
                )
                notes = check_space(
                    image, scan.entities.get("space", native), atlas, settings.grid(scan, image)
                )
        sidecar = {} if scan.image is not None else neighbours.sidecar(scan.path)
        t_r, doubts = resolve_t_r(scan.path, settings.t_r, sidecar, header_t_r(image))
    if t_r is None:
        doubts.append(
            "The repetition time (TR) is unknown, so times count volumes: give t_r (--t-r)"
        )
    plan = plan_cleaning(
        scan, image.shape[0 if is_cifti else 3], t_r, confounds, settings, neighbours
    )
    plan.notes += notes + doubts
    if not is_cifti:
        plan.mask = (
            mask
            if mask is not None or scan.image is not None
            else beside("mask", scan.path, neighbours)
        )
        if isinstance(plan.mask, str | os.PathLike):
            plan.mask = Path(plan.mask).absolute()  # A cluster's workers start elsewhere.
        if plan.mask is not None and np.prod(open_image(plan.mask).shape[3:]) > 1:
            raise InputError(f"its mask {plan.mask} is not a 3D image.")
    return plan


def _check_volume_series(image: Any) -> None:
    if len(image.shape) != 4 or image.shape[3] < 2:
        kind = "3D" if np.prod(image.shape[3:]) == 1 else f"{len(image.shape)}D"
        raise InputError(f"it is a {kind} image of shape {image.shape}, not a 4D time series.")
    if not np.isfinite(image.affine).all() or np.linalg.det(image.affine) == 0:
        raise InputError("its affine is singular, so its voxels have no position.")

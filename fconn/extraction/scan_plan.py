"""Everything about a scan that can be checked before its voxels are read."""

import hashlib
import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

import fconn
from fconn.atlas import Atlas
from fconn.errors import InputError, listing
from fconn.extraction.cifti import match_grayordinates
from fconn.extraction.confounds import Nuisance, load_nuisance
from fconn.extraction.settings import ExtractionSettings, digest_of
from fconn.extraction.volumes import check_space
from fconn.io.formats.nifti import count_volumes, header_t_r, image_files, open_image, reading_image
from fconn.io.formats.surfaces import hemispheres, is_surface, open_series
from fconn.io.sources.bids import Neighbours, file_pattern
from fconn.io.sources.registry import SOURCES, find_confounds, find_mask, source_of
from fconn.io.sources.scan import Run, Scan
from fconn.io.sources.series import check_complete
from fconn.resources import check_memory


@dataclass
class ScanPlan:
    run: Run  # a table's own; for an image, all that is known of it but the values
    nuisance: Nuisance
    mask: Any = None
    destination: Path | None = None
    keep_values: bool = True
    compact: bool = False  # hand the values back in single precision
    atlas_digest: str = ""  # of the subject's own atlas, if each has one

    def fingerprint(self, settings: ExtractionSettings) -> str:
        """Changes whenever the result could: with the inputs, the options or fconn itself."""
        run, timing = self.run, self.run.timing
        files = [
            *data_files(run.scan),
            *(image_files(self.mask) if isinstance(self.mask, Path) else []),
        ]
        stamps = [(str(path), path.stat().st_size, path.stat().st_mtime_ns) for path in files]
        atlas = self.atlas_digest or settings.atlas_digest
        inputs = fconn.__version__, stamps, settings.description, atlas
        records = run.notes, run.motion, run.events
        facts = [*inputs, run.t_r, *records, timing.removed, timing.doubt, timing.delay]
        digest = hashlib.sha256(json.dumps(facts, default=str).encode())
        for array in (self.nuisance.kept, self.nuisance.regressors):
            digest.update(b"" if array is None else array.tobytes())
        if self.mask is not None and not isinstance(self.mask, Path):
            digest.update(np.asarray(self.mask.dataobj).tobytes() + self.mask.affine.tobytes())
        return digest.hexdigest()


def plan_cleaning(
    run: Run, n_volumes: int, confounds: Any, settings: ExtractionSettings, near: Neighbours
) -> ScanPlan:
    scan, cleaning, given = run.scan, settings.cleaning, confounds is not None
    cleaning.check_run(run.t_r, n_volumes)
    source = confounds if given or scan.image is not None else find_confounds(scan, near)
    nuisance = load_nuisance(source, given, n_volumes, cleaning, run.starts)
    run.notes += nuisance.notes
    by_motion = cleaning.fd_threshold or cleaning.denoise == "scrubbing"
    if by_motion and not given and SOURCES[scan.source].cleans_confounds:
        run.notes.append(
            f"{scan.source} cleans its table of confounds as it does the images, so that table may "
            "no longer show which volumes moved. To censor them, start from the images before that"
        )
    if nuisance.displacement is not None:
        run.displacement = nuisance.displacement
        run.motion = float(np.nanmean(run.displacement))
    run.processing = [*run.processing, settings.description]
    if run.timing.kept is not None:
        nuisance.kept &= run.timing.kept
    n_confounds = nuisance.n_confounds
    run.notes += cleaning.notes(nuisance.kept, n_confounds, run.t_r)
    if len(run.starts) > 1 and (cleaning.dummy_scans or cleaning.detrend or cleaning.filters):
        run.notes.append(
            f"{scan.source} joined several runs into one file, which is cleaned as one run: dummy "
            "scans come only from its start, and a trend or filter spans the joins"
        )
    if source is not None and not n_confounds and scan.entities.get("desc") == "preproc":
        run.notes.append("No confounds were removed from fMRIPrep's images: see --denoise")
    where = file_pattern(Path(source)) if isinstance(source, str | os.PathLike) else "those given"
    if n_confounds:
        which = f"the {cleaning.denoise} strategy's" if cleaning.denoise else "all"
        run.facts["Confounds"] = f"{which} columns of {where} are regressed out"
    elif nuisance.displacement is not None:
        run.facts["Confounds"] = f"none are regressed out; head motion is from {where}"
    causes = [
        cleaning.dummy_scans and f"the first {cleaning.dummy_scans} as dummy scans",
        cleaning.fd_threshold and f"by a displacement over {cleaning.fd_threshold:g} mm",
        cleaning.denoise and f"by the {cleaning.denoise} strategy",
    ]
    run.censoring += [str(cause) for cause in causes if cause]
    return ScanPlan(run, nuisance)


def plan_image(
    scan: Scan, confounds: Any, mask: Any, settings: ExtractionSettings, near: Neighbours
) -> ScanPlan:
    check_complete(scan.volumes)
    image, atlas = open_scan(scan), settings.atlas_of(scan)
    is_cifti = isinstance(image, nibabel.Cifti2Image)
    _check_kind(atlas, is_cifti)
    source, sidecar = source_of(scan, near)
    with reading_image(scan.path):
        check = _check_surfaces if is_cifti else _check_volumes
        doubts, t_r = check(scan, image, atlas, settings), header_t_r(image)
    run = source.start_run(scan, near, sidecar, t_r)
    run.notes = doubts + run.notes
    if run.t_r is None:
        run.notes.append(
            "The repetition time (TR) is unknown, so times count volumes: give t_r (--t-r)"
        )
    space = f" in space {scan.entities['space']}" if "space" in scan.entities else ""
    layout = "CIFTI series" if is_cifti else "3D images" if scan.volumes else "4D images"
    run.facts["Layout"] = ("GIFTI series" if is_surface(scan.path) else layout) + space
    run.facts["Regions"] = (
        f"{len(atlas)}, of atlas {atlas.name}" if settings.named else "the masker's"
    )
    n_volumes = len(run.timing.stored(count_volumes(image)))
    plan = plan_cleaning(run, n_volumes, confounds, settings, near)
    if atlas is not settings.atlas:
        plan.atlas_digest = digest_of(atlas)
    if not is_cifti:
        plan.mask = mask if mask is not None or scan.image is not None else find_mask(scan, near)
        if isinstance(plan.mask, str | os.PathLike):
            plan.mask = Path(plan.mask).absolute()  # A cluster's workers start elsewhere.
            run.facts["Mask"] = file_pattern(plan.mask)
        if plan.mask is not None and np.prod(open_image(plan.mask).shape[3:]) > 1:
            raise InputError(f"its mask {plan.mask} is not a 3D image.")
    return plan


def data_files(scan: Scan) -> list[Path]:
    """The files that hold a scan, with both halves of an image that has two."""
    if scan.image is not None:
        return []
    if is_surface(scan.path):
        return hemispheres(scan.path)
    return [file for path in scan.volumes or [scan.path] for file in image_files(path)]


def open_scan(scan: Scan) -> Any:
    if is_surface(scan.path):
        return open_series(scan.path)
    return open_image(scan.image or scan.volumes or scan.path)


def _check_kind(atlas: Any, is_cifti: bool) -> None:
    if atlas is None:
        raise InputError("an image needs an atlas: give --atlas.")
    if (reads := getattr(atlas, "reads", "volume")) == "table":
        advice = (
            "" if atlas.coords is None else " For spheres around its coordinates, give --radius."
        )
        raise InputError(
            f"atlas {atlas.name} has no label image, so it can only name tables.{advice}"
        )
    if is_cifti == (reads == "volume"):
        raise InputError(
            "a CIFTI series needs a dlabel atlas, GIFTI a surface atlas, and a NIfTI image a NIfTI "
            "atlas."
        )


def _check_surfaces(scan: Scan, image: Any, atlas: Any, settings: ExtractionSettings) -> list[str]:
    match_grayordinates(image, atlas)
    if atlas.kind == "surface" and len(atlas.files) < len(hemispheres(scan.path)):
        return [f"Atlas {atlas.name} has a file for only one of the hemispheres"]
    return []


def _check_volumes(scan: Scan, image: Any, atlas: Any, settings: ExtractionSettings) -> list[str]:
    """Refuse what is no time series in the atlas's space; return any doubts about the space."""
    if len(image.shape) != 4 or image.shape[3] < 2:
        kind = "3D" if np.prod(image.shape[3:]) == 1 else f"{len(image.shape)}D"
        advice = (
            " If its fifth axis is time, rewrite it with AFNI's 3dTcat." if kind == "5D" else ""
        )
        raise InputError(
            f"it is a {kind} image of shape {image.shape}, not a 4D time series.{advice}"
        )
    if not np.isfinite(image.affine).all() or np.linalg.det(image.affine) == 0:
        raise InputError("its affine is singular, so its voxels have no position.")
    if not isinstance(atlas, Atlas):
        check_memory(24.0 * np.prod(image.shape), "A masker on this image", "Use an atlas.")
        return []
    grid, space = settings.grid(scan, image, atlas), SOURCES[scan.source].space(scan)
    doubts = [] if settings.assume_aligned else check_space(image, space, atlas, grid)
    if atlas.kind != "labels" and len(shared := grid.overlapping()):
        doubts.append(
            f"The regions {listing(atlas.regions[n] for n in shared)} share voxels with others, "
            "which adds to their correlation"
        )
    return doubts

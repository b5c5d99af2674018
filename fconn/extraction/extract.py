"""Running the extraction: check every scan, then read and clean each."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from fconn.atlas import Atlas
from fconn.curves import Curves
from fconn.errors import InputError
from fconn.extraction.cifti import parcel_means
from fconn.extraction.cleaning import Cleaning, clean
from fconn.extraction.maskers import apply_masker, is_masker
from fconn.extraction.plan import Plan, Settings, per_scan, plan_cleaning, plan_image
from fconn.extraction.saved import finished_run, table_paths, write_run
from fconn.extraction.volumes import region_means
from fconn.io.atlas.loading import load_atlas
from fconn.io.cohort.runs import CohortOptions, Problems, Run, assemble
from fconn.io.cohort.signals import read_runs
from fconn.io.formats.nifti import open_image, reading
from fconn.io.sources.bids import Neighbours
from fconn.io.sources.discovery import Scan, check_one_scan_each, find_scans
from fconn.io.sources.events import find_events
from fconn.parallel import run_tasks
from fconn.resources import check_memory

WORTH_PROCESSES = 300_000_000  # bytes of images; below this, starting workers costs more


def extract_curves(
    images: Any,
    atlas: Any = None,
    *,
    t_r: float | None = None,
    confounds: Any = None,
    denoise: str | None = None,
    global_signal: bool = False,
    fd_threshold: float | None = None,
    dummy_scans: int = 0,
    detrend: bool = False,
    high_pass: float | None = None,
    low_pass: float | None = None,
    mask: Any = None,
    min_coverage: float = 0.5,
    assume_aligned: bool = False,
    n_jobs: int | None = None,
    **options: Any,
) -> Curves:
    """Average 4D NIfTI or CIFTI images over an atlas's regions. Nothing is cleaned unless asked.

    images: files, globs, folders (such as fMRIPrep's) or nibabel images.
    atlas: anything `load_atlas` takes, or a nilearn masker.
    t_r: seconds. Default: the sidecar's, else the header's.
    confounds: per scan, a file, array or data frame: as a list, a dict by subject, or a path
        holding "{subject}". All its columns are regressed out unless `denoise` chooses among them.
    denoise: nilearn's "simple", "scrubbing", "compcor" or "ica_aroma", or "motion" (24 parameters).
        Without `confounds`, the table or motion file beside each image is used.
    global_signal: add the global signal to that strategy.
    fd_threshold, dummy_scans: censor volumes that move more than this (mm), and the first few.
    high_pass, low_pass: Butterworth cutoffs in Hz.
    mask: one brain mask, or one per scan. Default: fMRIPrep's.
    min_coverage: a region with a smaller share of valid voxels is NaN for that subject.
    assume_aligned: skip the check that images are in the atlas's space.

    Censored volumes are NaN, at their true times. Further options are those of `read_curves`.
    """
    cohort = CohortOptions.from_keywords(options)
    if atlas is not None and not is_masker(atlas):
        atlas = load_atlas(atlas)
    cleaning = Cleaning(
        denoise, global_signal, fd_threshold, dummy_scans, detrend, high_pass, low_pass
    )
    settings = Settings(atlas, cleaning, t_r, confounds, mask, min_coverage, assume_aligned)
    scans = find_scans(images, cohort.filters, cohort.id_pattern, prefer=image_kind(atlas))
    check_one_scan_each(scans, cohort.combine_runs)
    problems = Problems(cohort.skip_bad)
    runs = load_runs(scans, settings, problems, n_jobs=n_jobs)
    return assemble(runs, problems, cohort)


def image_kind(atlas: Any) -> str:
    has_image = isinstance(atlas, Atlas) and atlas._images
    return "cifti" if has_image and isinstance(atlas.image(), nibabel.Cifti2Image) else "volume"


def load_runs(
    scans: list[Scan],
    settings: Settings,
    problems: Problems,
    *,
    n_jobs: int | None,
    store: Path | None = None,
    export: bool = False,
) -> list[Run]:
    """Cleaned runs from images and tables alike.

    Finished images are kept in `store`, and reused from it. To `export` is to store tables too,
    and to hold no values in memory.
    """
    neighbours = Neighbours()
    confounds = dict(zip(scans, per_scan("confounds", settings.confounds, scans), strict=True))
    masks = dict(zip(scans, per_scan("mask", settings.mask, scans), strict=True))
    tables = [scan for scan in scans if scan.kind == "table"]
    if tables and is_masker(settings.atlas):
        raise InputError(f"{tables[0].path} is not an image, so a masker cannot read it.")
    raw = {
        r.scan: r
        for r in read_runs(tables, settings.atlas, settings.t_r, settings.layout, problems)
    }
    plans = []
    for scan in scans:
        with problems.watching(scan):
            if scan in raw:
                shape = len(raw[scan].values), raw[scan].t_r
                plans.append(plan_cleaning(scan, *shape, confounds[scan], settings, neighbours))
            elif scan.kind != "table":
                plans.append(plan_image(scan, confounds[scan], masks[scan], settings, neighbours))
    problems.stop_if_any()
    if isinstance(settings.atlas, Atlas) and not export:
        volumes = sum(len(plan.nuisance.kept) for plan in plans)
        check_memory(
            32.0 * volumes * len(settings.atlas),
            f"Holding {len(plans):,} scans",
            "Use fewer regions.",
        )
    stored = [plan for plan in plans if export or plan.scan not in raw]
    if store is not None:
        paths = table_paths(
            store, [plan.scan for plan in stored], getattr(settings.atlas, "name", "")
        )
        for plan, path in zip(stored, paths, strict=True):
            plan.destination, plan.keep_values = path.absolute(), not export
    images = [plan for plan in plans if plan.scan not in raw]
    large = (
        sum(p.scan.path.stat().st_size for p in images if p.scan.image is None) > WORTH_PROCESSES
    )
    extracted = iter(
        run_tasks(
            _extract, settings, images, n_jobs=n_jobs if large else 1, label="Scans", processes=True
        )
    )
    runs = []
    for plan in plans:
        result = _finish(raw[plan.scan], plan, settings) if plan.scan in raw else next(extracted)
        if isinstance(result, str):
            problems.add(plan.scan, result)
        else:
            events = None if plan.scan.image is not None else find_events(plan.scan, neighbours)
            runs.append(replace(result, scan=plan.scan, events=(events,)))
    return runs


def _extract(settings: Settings, plan: Plan) -> Run | str:
    """The run, or what is wrong with its file."""
    scan, atlas, kept = plan.scan, settings.atlas, plan.nuisance.kept
    if plan.destination and (
        run := finished_run(plan.destination, scan, plan.fingerprint(settings))
    ):
        return _handed_back(run, plan)
    try:
        with reading(scan.path):
            image = open_image(scan.image or scan.path)
            if is_masker(atlas):
                run = apply_masker(atlas, scan, image, kept)
            else:
                if isinstance(image, nibabel.Cifti2Image):
                    values, coverage = parcel_means(image, atlas, kept)
                else:
                    mask = None if plan.mask is None else open_image(plan.mask)
                    values, coverage = region_means(image, settings.grid(scan, image), mask, kept)
                values[:, coverage < settings.min_coverage] = np.nan
                run = Run(scan, values, atlas.regions, None, atlas.modules, atlas.coords, coverage)
                if kept.any() and np.isnan(values).all():
                    run.unusable = f"no region has a coverage of {settings.min_coverage:g} or more"
    except InputError as error:
        return str(error)
    return _finish(run, plan, settings)


def _finish(run: Run, plan: Plan, settings: Settings) -> Run:
    nuisance, cleaning = plan.nuisance, settings.cleaning
    kept = nuisance.kept & ~np.isnan(run.values).all(axis=1)
    n_confounds = 0 if nuisance.regressors is None else nuisance.regressors.shape[1]
    unusable = run.unusable or cleaning.why_unusable(kept, n_confounds)
    values = np.full_like(run.values, np.nan)
    if not unusable:
        values = clean(run.values, kept, nuisance.regressors, plan.t_r, cleaning)
    run = replace(
        run,
        values=values,
        t_r=plan.t_r,
        motion=run.motion if np.isnan(nuisance.motion) else nuisance.motion,
        notes=run.notes + plan.notes,
        unusable=unusable,
        processing=[*run.processing, settings.description],
    )
    if plan.destination:
        write_run(plan.destination, run, plan.fingerprint(settings))
    return _handed_back(run, plan)


def _handed_back(run: Run, plan: Plan) -> Run:
    return run if plan.keep_values else replace(run, values=run.values[:0].copy())

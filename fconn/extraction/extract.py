"""Running the extraction: check every scan, then read and clean each."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import nibabel
import numpy as np
import pandas as pd
from nibabel.dataobj_images import DataobjImage
from sklearn.base import BaseEstimator

from fconn.atlas import Atlas
from fconn.curves import Curves, needs_compact
from fconn.errors import InputError, warn
from fconn.extraction.cifti import parcel_means
from fconn.extraction.cleaning import Cleaning, clean
from fconn.extraction.maskers import apply_masker, is_masker
from fconn.extraction.per_scan import per_scan
from fconn.extraction.plan import Plan, Settings, data_files, open_scan, plan_cleaning, plan_image
from fconn.extraction.saved import finished_run, table_paths, write_run
from fconn.extraction.volumes import region_means
from fconn.io.atlas.loading import load_atlas
from fconn.io.cohort.runs import CohortOptions, Problems, assemble
from fconn.io.cohort.signals import read_runs
from fconn.io.formats.nifti import VolumeSeries, open_image, reading
from fconn.io.sources.bids import Neighbours
from fconn.io.sources.discovery import find_scans
from fconn.io.sources.extracted import STALE
from fconn.io.sources.repetition import RepetitionTimes, given_t_r
from fconn.io.sources.scan import Request, Run, Scan
from fconn.io.sources.subjects import check_one_scan_each
from fconn.parallel import run_tasks
from fconn.resources import check_memory

Image = str | os.PathLike[str] | DataobjImage
Table: TypeAlias = str | os.PathLike[str] | np.ndarray | pd.DataFrame
_TABLE_OPTIONS = ("layout", "variable", "sheet", "columns")
WORTH_PROCESSES = 300_000_000  # bytes of images; below this, starting workers costs more


def extract_curves(
    images: Image | Iterable[Image],
    atlas: Atlas | Image | Mapping[str, Any] | BaseEstimator | None = None,
    *,
    t_r: RepetitionTimes = None,
    confounds: Table | Sequence[Table] | Mapping[str, Table] | None = None,
    denoise: str | None = None,
    global_signal: bool = False,
    fd_threshold: float | None = None,
    dummy_scans: int = 0,
    detrend: bool = False,
    high_pass: float | None = None,
    low_pass: float | None = None,
    mask: Image | Sequence[Image | None] | Mapping[str, Image] | None = None,
    min_coverage: float = 0.5,
    assume_aligned: bool = False,
    n_jobs: int | None = None,
    **options: Any,
) -> Curves:
    """Average images over an atlas's regions. Nothing is cleaned unless you ask.

    Parameters
    ----------
    images : path, image, or a list of them
        Files, globs or folders (such as fMRIPrep's) of 4D NIfTI, CIFTI, GIFTI, BRIK/HEAD or MGZ
        images, or of 3D series. Tables of region signals are read and cleaned too.
    atlas : Atlas, name, path, image or masker
        Anything that `load_atlas` takes or returns, or a nilearn masker.
    t_r : float, list or mapping, optional
        The repetition time in seconds: one for all, one per scan or subject in the order read, or
        a mapping by subject. The default is the sidecar's, else the header's.
    confounds : path, array, DataFrame, list or mapping, optional
        One file or table per scan: as a list, a mapping by subject, or a path that holds
        ``{subject}`` and perhaps ``{session}``, ``{task}`` or ``{run}``. All its columns are
        regressed out, unless `denoise` chooses among them.
    denoise : {"motion", "simple", "scrubbing", "compcor", "ica_aroma"}, optional
        The 24 motion parameters, or nilearn's strategy of that name. Without `confounds`, the
        table or motion file beside each image is used.
    global_signal : bool, default False
        Add the global signal to that strategy.
    fd_threshold : float, optional
        Censor volumes whose framewise displacement is over this many mm.
    dummy_scans : int, default 0
        Censor this many first volumes.
    detrend : bool, default False
        Remove a linear trend.
    high_pass, low_pass : float, optional
        Butterworth cutoffs in Hz.
    mask : path, image, list or mapping, optional
        One brain mask for all, or one per scan as for `confounds`. The default is fMRIPrep's.
    min_coverage : float, default 0.5
        A region with a smaller share of valid voxels is NaN for that subject.
    assume_aligned : bool, default False
        Skip the check that images are in the atlas's space.
    n_jobs : int, optional
        The number of local workers. The default is every core.
    **options
        The further options of `read_curves`; and for tables its `layout`, `variable`, `sheet`
        and `columns`.

    Returns
    -------
    Curves
        Censored volumes are NaN, at their true times.
    """
    of_tables = {key: options.pop(key) for key in _TABLE_OPTIONS if key in options}
    cohort = CohortOptions.from_keywords(options)
    regions: Any = atlas if atlas is None or is_masker(atlas) else load_atlas(atlas)
    cleaning = Cleaning(
        denoise, global_signal, fd_threshold, dummy_scans, detrend, high_pass, low_pass
    )
    named = regions if isinstance(regions, Atlas) else None
    request = Request(named, cohort.filters, cohort.id_pattern, **of_tables)
    settings = Settings(
        regions, cleaning, t_r, confounds, mask, min_coverage, assume_aligned, request
    )
    found = find_scans(images, request, prefer=image_kind(regions), not_these=[atlas, mask])
    check_one_scan_each(found.scans, cohort.combine_runs)
    problems = Problems(cohort.skip_bad)
    plans = plan_runs(found.scans, settings, problems, found.near, n_jobs=n_jobs)
    return assemble(load_runs(plans, settings, problems, n_jobs), problems, cohort, found.lacking)


def image_kind(atlas: Any, tables_first: bool = False) -> str:
    """The kind of scan that suits an atlas or a masker.

    With `tables_first`, a shared label image rather names the tables that a pipeline made with it.
    """
    kind = "table" if atlas is None else getattr(atlas, "reads", "volume")
    is_plain = isinstance(atlas, Atlas) and atlas.kind == "labels" and not atlas.is_individual
    return "table" if tables_first and is_plain and kind == "volume" else kind


def plan_runs(
    scans: list[Scan],
    settings: Settings,
    problems: Problems,
    near: Neighbours,
    *,
    may_compact: bool = False,
    n_jobs: int | None = 1,
) -> list[Plan]:
    """Read the tables and check the images' headers. Faults go to `problems`."""
    rates = dict(zip(scans, given_t_r(settings.t_r, scans), strict=True))
    confounds = per_scan("confounds", settings.confounds, scans)
    masks = per_scan("mask", settings.mask, scans)
    tables = {scan: rate for scan, rate in rates.items() if scan.kind == "table"}
    if tables and is_masker(settings.atlas):
        raise InputError(f"{next(iter(tables)).path} is not an image, so a masker cannot read it.")
    if settings.mask is not None and not any(scan.kind == "volume" for scan in scans):
        warn("The mask is not used: it applies to volumes, and these are tables or CIFTI series.")
    if not tables and (unused := [o for o in _TABLE_OPTIONS[1:] if getattr(settings.request, o)]):
        warn(f"The {unused[0]} option is not used: it applies to tables, and these are images.")
    read = read_runs(
        tables, settings.request, problems, near, may_compact=may_compact, n_jobs=n_jobs
    )
    runs, plans = {run.scan: run for run in read}, []
    for scan, own, mask in zip(scans, confounds, masks, strict=True):
        with problems.watching(scan):
            if run := runs.get(scan):
                plans.append(plan_cleaning(run, len(run.values), own, settings, near))
            elif scan not in tables:
                plans.append(plan_image(scan, rates[scan], own, mask, settings, near))
    if may_compact and isinstance(settings.atlas, Atlas) and needs_compact(_size(plans, settings)):
        for plan in plans:
            plan.dtype = np.float32
    return plans


def _size(plans: list[Plan], settings: Settings) -> int:
    return len(settings.atlas) * sum(len(plan.nuisance.kept) for plan in plans)


def load_runs(
    plans: list[Plan],
    settings: Settings,
    problems: Problems,
    n_jobs: int | None,
    *,
    store: Path | None = None,
    export: bool = False,
) -> list[Run]:
    """Cleaned runs from images and tables alike.

    Finished images are kept in `store`, and reused from it. To `export` is to store tables too,
    and to hold no values in memory.
    """
    problems.stop_if_any()
    if plans and isinstance(settings.atlas, Atlas) and not export:
        n_bytes = 3.0 * np.dtype(plans[0].dtype).itemsize * _size(plans, settings)
        check_memory(n_bytes, f"Holding {len(plans):,} scans", "Use fewer regions.")
    images = [plan for plan in plans if plan.run.scan.kind != "table"]
    if store is not None:
        stored = [plan for plan in (plans if export else images) if plan.run.scan.image is None]
        scans, name = [plan.run.scan for plan in stored], getattr(settings.atlas, "name", "")
        for plan, path in zip(stored, table_paths(store, scans, name), strict=True):
            plan.destination, plan.keep_values = path.absolute(), not export
    workers = n_jobs if image_bytes(images) > WORTH_PROCESSES else 1
    extracted = iter(
        run_tasks(_extract, settings, images, n_jobs=workers, label="Scans", processes=True)
    )
    runs = []
    for plan in plans:
        scan = plan.run.scan
        result = _finish(plan.run, plan, settings) if scan.kind == "table" else next(extracted)
        if isinstance(result, str):
            problems.add(scan, result)
            continue
        result.scan = scan  # A worker hands back a copy.
        runs.append(result)
        if plan.destination:
            plan.destination.with_suffix(STALE).unlink(missing_ok=True)
    return runs


def image_bytes(plans: list[Plan]) -> int:
    scans = (plan.run.scan for plan in plans if plan.run.scan.kind != "table")
    return sum(path.stat().st_size for scan in scans for path in data_files(scan))


def rehearse(plans: list[Plan], settings: Settings) -> list[Run]:
    """The runs as far as they are known without reading a voxel or cleaning a signal.

    An image's values are a stand-in, of which only the shape and the censoring are real.
    """
    for plan in plans:
        run = plan.run
        if run.scan.kind != "table":
            run.regions = getattr(settings.atlas, "regions", ("0", "1"))
            steps = np.arange(len(plan.nuisance.kept), dtype=plan.dtype) % 2
            run.values = np.repeat(steps[:, None], len(run.regions), axis=1)
        run.values[~plan.nuisance.kept] = np.nan
        _settle(run, plan, settings)
        run.restore_start()
    return [plan.run for plan in plans]


def _extract(settings: Settings, plan: Plan) -> Run | str:
    """The run, or what is wrong with its file."""
    planned, scan = plan.run, plan.run.scan
    run = replace(planned, notes=list(planned.notes), timing=replace(planned.timing))
    if plan.destination and finished_run(plan.destination, run, plan.fingerprint(settings)):
        return _handed_back(run, plan)
    try:
        atlas = settings.atlas_of(scan)
        with reading(scan.path):
            image = open_scan(scan)
            is_cifti = isinstance(image, nibabel.Cifti2Image)
            kept = plan.nuisance.kept[run.timing.stored(image.shape[0 if is_cifti else 3])]
            if is_masker(atlas):
                whole = image.whole() if isinstance(image, VolumeSeries) else image
                values, run.regions, run.coords = apply_masker(atlas, whole, kept)
            else:
                if is_cifti:
                    values, run.coverage = parcel_means(image, atlas, kept)
                else:
                    mask = None if plan.mask is None else open_image(plan.mask)
                    values, run.coverage = region_means(
                        image, settings.grid(scan, image, atlas), mask, kept
                    )
                values[:, run.coverage < settings.min_coverage] = np.nan
                run.regions, run.modules, run.coords = atlas.regions, atlas.modules, atlas.coords
                if kept.any() and np.isnan(values).all():
                    run.unusable = f"no region has a coverage of {settings.min_coverage:g} or more"
    except InputError as error:
        return str(error)
    run.values = run.timing.place(values)
    return _finish(run, plan, settings)


def _finish(run: Run, plan: Plan, settings: Settings) -> Run:
    fingerprint = plan.fingerprint(settings) if plan.destination else ""
    kept = _settle(run, plan, settings)
    if run.unusable:
        run.values = np.full_like(run.values, np.nan)
    else:
        run.values = clean(run.values, kept, plan.nuisance.regressors, run.t_r, settings.cleaning)
    run.restore_start()
    if plan.destination:
        write_run(plan.destination, run, fingerprint)
    return _handed_back(run, plan)


def _settle(run: Run, plan: Plan, settings: Settings) -> np.ndarray:
    """Record what cleaning makes of the run, and return the volumes that it keeps."""
    nuisance = plan.nuisance
    kept = nuisance.kept & ~np.isnan(run.values).all(axis=1)
    n_confounds = 0 if nuisance.regressors is None else nuisance.regressors.shape[1]
    run.unusable = run.unusable or settings.cleaning.why_unusable(kept, n_confounds)
    run.motion = run.motion if np.isnan(nuisance.motion) else nuisance.motion
    run.processing = [*run.processing, settings.description]
    return kept


def _handed_back(run: Run, plan: Plan) -> Run:
    if not plan.keep_values:
        run.values = run.values[:0].copy()
    elif plan.dtype is np.float32:
        run.values = run.values.astype(np.float32, copy=False)
    return run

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
from fconn.curves import Curves
from fconn.curves.arrays import needs_compact
from fconn.errors import InputError, warn
from fconn.extraction.cifti import parcel_means
from fconn.extraction.cleaning import Cleaning, clean
from fconn.extraction.maskers import apply_masker, is_masker
from fconn.extraction.per_scan import per_scan
from fconn.extraction.saved import finished_run, table_paths, write_run
from fconn.extraction.scan_plan import ScanPlan, data_files, open_scan, plan_cleaning, plan_image
from fconn.extraction.settings import ExtractionSettings
from fconn.extraction.volumes import region_means
from fconn.io.atlas.loading import load_atlas
from fconn.io.cohort.runs import CohortOptions, Problems, assemble
from fconn.io.cohort.signals import read_runs
from fconn.io.formats.nifti import VolumeSeries, count_volumes, open_image, reading_image
from fconn.io.sources.bids import Neighbours
from fconn.io.sources.discovery import find_scans
from fconn.io.sources.extracted import STALE
from fconn.io.sources.repetition import RepetitionTimes, assign_t_r
from fconn.io.sources.scan import ReadRequest, Run, Scan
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
    request = ReadRequest(named, cohort.filters, cohort.id_pattern, **of_tables)
    settings = ExtractionSettings(
        regions, cleaning, t_r, confounds, mask, min_coverage, assume_aligned, request
    )
    found = find_scans(images, request, prefer=image_kind(regions), not_these=[atlas, mask])
    check_one_scan_each(found.scans, cohort.combine_runs)
    problems = Problems(cohort.skip_bad)
    runs = Extraction(found.scans, found.near, settings, problems, n_jobs).load()
    return assemble(runs, problems, cohort, found.lacking)


def image_kind(atlas: Any, tables_first: bool = False) -> str:
    """The kind of scan that suits an atlas or a masker.

    With `tables_first`, a shared label image rather names the tables that a pipeline made with it.
    """
    kind = "table" if atlas is None else getattr(atlas, "reads", "volume")
    is_plain = isinstance(atlas, Atlas) and atlas.kind == "labels" and not atlas.is_individual
    return "table" if tables_first and is_plain and kind == "volume" else kind


class Extraction:
    """Scans whose tables are read and whose headers are checked. Faults go to `problems`.

    With `may_compact`, a very large cohort is held in single precision.
    """

    def __init__(
        self,
        scans: list[Scan],
        near: Neighbours,
        settings: ExtractionSettings,
        problems: Problems,
        n_jobs: int | None,
        *,
        may_compact: bool = False,
    ) -> None:
        self.settings, self.problems, self.n_jobs = settings, problems, n_jobs
        assign_t_r(settings.t_r, scans)
        confounds = per_scan("confounds", settings.confounds, scans)
        masks = per_scan("mask", settings.mask, scans)
        tables = [scan for scan in scans if scan.kind == "table"]
        _check_options(scans, tables, settings)
        read = read_runs(tables, settings.request, problems, near, may_compact, n_jobs)
        runs = {run.scan: run for run in read}
        self.plans: list[ScanPlan] = []
        for scan, own, mask in zip(scans, confounds, masks, strict=True):
            with problems.watching(scan):
                if run := runs.get(scan):
                    self.plans.append(plan_cleaning(run, len(run.values), own, settings, near))
                elif scan.kind != "table":
                    self.plans.append(plan_image(scan, own, mask, settings, near))
        self.images = [plan for plan in self.plans if plan.run.scan.kind != "table"]
        n_regions = len(settings.named) if settings.named else 0
        self.n_values = n_regions * sum(len(plan.nuisance.kept) for plan in self.plans)
        self.dtype = np.dtype(np.float32 if may_compact and needs_compact(self.n_values) else float)

    @property
    def image_bytes(self) -> int:
        return sum(p.stat().st_size for plan in self.images for p in data_files(plan.run.scan))

    def load(self, store: Path | None = None, *, export: bool = False) -> list[Run]:
        """Cleaned runs from images and tables alike.

        Finished images are kept in `store`, and reused from it. To `export` is to store tables
        too, and to hold no values in memory.
        """
        self.problems.stop_if_any()
        if not export:
            n_bytes = 3.0 * self.dtype.itemsize * self.n_values
            check_memory(n_bytes, f"Holding {len(self.plans):,} scans", "Use fewer regions.")
        for plan in self.plans:
            plan.keep_values, plan.compact = not export, self.dtype == np.float32
        if store is not None:
            stored = [
                p for p in (self.plans if export else self.images) if p.run.scan.image is None
            ]
            scans, name = [p.run.scan for p in stored], getattr(self.settings.atlas, "name", "")
            for plan, path in zip(stored, table_paths(store, scans, name), strict=True):
                plan.destination = path.absolute()
        workers = self.n_jobs if self.image_bytes > WORTH_PROCESSES else 1
        extracted = iter(
            run_tasks(
                _extract, self.settings, self.images, n_jobs=workers, label="Scans", processes=True
            )
        )
        runs = []
        for plan in self.plans:
            scan = plan.run.scan
            result = (
                _finish(plan.run, plan, self.settings) if scan.kind == "table" else next(extracted)
            )
            if isinstance(result, str):
                self.problems.add(scan, result)
                continue
            result.scan = scan  # A worker hands back a copy.
            runs.append(result)
            if plan.destination:
                plan.destination.with_suffix(STALE).unlink(missing_ok=True)
        return runs

    def rehearse(self) -> list[Run]:
        """The runs as far as they are known without reading a voxel or cleaning a signal."""
        for plan in self.images:
            plan.run.is_stand_in = True
            plan.run.regions = getattr(self.settings.atlas, "regions", ("0", "1"))
            steps = np.arange(len(plan.nuisance.kept), dtype=self.dtype) % 2
            plan.run.values = np.repeat(steps[:, None], len(plan.run.regions), axis=1)
        for plan in self.plans:
            plan.run.values[~plan.nuisance.kept] = np.nan
            _usable_volumes(plan.run, plan, self.settings)
            plan.run.restore_start()
        return [plan.run for plan in self.plans]


def _check_options(scans: list[Scan], tables: list[Scan], settings: ExtractionSettings) -> None:
    if tables and is_masker(settings.atlas):
        raise InputError(f"{tables[0].path} is not an image, so a masker cannot read it.")
    if settings.mask is not None and not any(scan.kind == "volume" for scan in scans):
        warn("The mask is not used: it applies to volumes, and these are tables or CIFTI series.")
    if not tables and (unused := [o for o in _TABLE_OPTIONS[1:] if getattr(settings.request, o)]):
        warn(f"The {unused[0]} option is not used: it applies to tables, and these are images.")


def _extract(settings: ExtractionSettings, plan: ScanPlan) -> Run | str:
    """The run, or what is wrong with its file."""
    run = replace(plan.run, notes=list(plan.run.notes), timing=replace(plan.run.timing))
    stored = plan.destination and finished_run(plan.destination, run, plan.fingerprint(settings))
    if stored:
        return _handed_back(stored, plan)
    try:
        with reading_image(run.scan.path):
            values = _read_signals(run, plan, settings)
    except InputError as error:
        return str(error)
    run.values = run.timing.place(values)
    return _finish(run, plan, settings)


def _read_signals(run: Run, plan: ScanPlan, settings: ExtractionSettings) -> np.ndarray:
    """The signals at the volumes that the file holds. The run gets their regions."""
    atlas, image = settings.atlas_of(run.scan), open_scan(run.scan)
    kept = plan.nuisance.kept[run.timing.stored(count_volumes(image))]
    if is_masker(atlas):
        whole = image.whole() if isinstance(image, VolumeSeries) else image
        values, run.regions, run.coords = apply_masker(atlas, whole, kept)
        return values
    if isinstance(image, nibabel.Cifti2Image):
        values, run.coverage = parcel_means(image, atlas, kept)
    else:
        mask = None if plan.mask is None else open_image(plan.mask)
        values, run.coverage = region_means(
            image, settings.grid(run.scan, image, atlas), mask, kept
        )
    values[:, run.coverage < settings.min_coverage] = np.nan
    run.regions, run.modules, run.coords = atlas.regions, atlas.modules, atlas.coords
    if kept.any() and np.isnan(values).all():
        run.unusable = f"no region has a coverage of {settings.min_coverage:g} or more"
    return values


def _finish(run: Run, plan: ScanPlan, settings: ExtractionSettings) -> Run:
    fingerprint = plan.fingerprint(settings) if plan.destination else ""
    kept = _usable_volumes(run, plan, settings)
    if run.unusable:
        run.values = np.full_like(run.values, np.nan)
    else:
        run.values = clean(run.values, kept, plan.nuisance.regressors, run.t_r, settings.cleaning)
    run.restore_start()
    if plan.destination:
        write_run(plan.destination, run, fingerprint)
    return _handed_back(run, plan)


def _usable_volumes(run: Run, plan: ScanPlan, settings: ExtractionSettings) -> np.ndarray:
    """The volumes that cleaning keeps. If they are too few, the run is marked as unusable."""
    kept = plan.nuisance.kept & ~np.isnan(run.values).all(axis=1)
    run.unusable = run.unusable or settings.cleaning.why_unusable(kept, plan.nuisance.n_confounds)
    return kept


def _handed_back(run: Run, plan: ScanPlan) -> Run:
    if not plan.keep_values:
        run.values = run.values[:0].copy()
    elif plan.compact:
        run.values = run.values.astype(np.float32, copy=False)
    return run

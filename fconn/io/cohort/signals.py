"""Region tables to curves."""

import os
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fconn.atlas import Atlas
from fconn.curves import Curves
from fconn.errors import InputError, check_names, listing
from fconn.io.atlas.loading import load_atlas
from fconn.io.cohort import axes, signal_columns
from fconn.io.cohort.atlas_columns import join_atlas, listed_names
from fconn.io.cohort.parsing import parse_tables
from fconn.io.cohort.runs import CohortOptions, Problems, assemble
from fconn.io.formats.matrices import Matrix, checked, too_large
from fconn.io.sources.bids import Neighbours
from fconn.io.sources.dcan import UNAPPLIED_MASK, is_motion_mask
from fconn.io.sources.discovery import find_scans
from fconn.io.sources.registry import find_confounds, source_of
from fconn.io.sources.repetition import RepetitionTimes, assign_t_r
from fconn.io.sources.scan import ORDERS, ReadRequest, Run, Scan
from fconn.io.sources.subjects import check_one_scan_each
from fconn.resources import MAX_REGIONS, MAX_VOLUMES

Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]


def read_curves(
    paths: Paths,
    atlas: Atlas | str | os.PathLike[str] | None = None,
    *,
    t_r: RepetitionTimes = None,
    layout: str = "auto",
    variable: str | None = None,
    sheet: str | None = None,
    columns: str | Sequence[str | int] | None = None,
    **options: Any,
) -> Curves:
    """Read tables of region signals, without cleaning or scaling.

    Parameters
    ----------
    paths : path or list of paths
        Files, globs or folders. A file holds one scan (text, ``.xlsx``, ``.npy``, ``.mat``,
        ``.netts``, ``.ptseries.nii``) or a whole cohort (``.npy``, ``.npz``, ``.mat``, HDF5).
    atlas : Atlas, name or path, optional
        Anything that `load_atlas` takes. Columns join it by name or code, else by position.
    t_r : float, list or mapping, optional
        The repetition time in seconds: one for all, one per scan or subject in the order read, or
        a mapping by subject. The default is the sidecar's. If it is unknown, times count volumes.
    layout : str, default "auto"
        "regions-in-columns" or "regions-in-rows"; for a 3D array, the order of its axes, such as
        "time,regions,subjects". "auto" refuses where the files leave it in doubt.
    variable : str, optional
        The variable to read, in a MATLAB, ``.npz`` or HDF5 file that has several.
    sheet : str, optional
        The sheet to read, in a workbook that has several.
    columns : str or list, optional
        The regions to read: names, patterns such as ``"atlas.*"``, spans such as ``"1-116"``
        (counted from 1), or integer indices (counted from 0).
    **options
        These are shared with `extract_curves`.

        filters : mapping
            BIDS entities to keep, such as ``{"task": "rest", "run": 1}``.
        id_pattern : str
            A regular expression whose first group finds the subject's ID in a path.
        combine_runs : bool
            Join a subject's runs end to end, each demeaned, instead of refusing them.
        lengths : {"crop", "pad"}
            Crop to the common duration (the default), or pad with NaN, which the lag estimator
            and the tests of coupling take.
        min_retained : float
            Seconds that censoring must leave of a subject. The default is half the run.
        skip_bad : bool
            Leave unreadable files out, recorded in ``excluded``, instead of stopping.

    Returns
    -------
    Curves
        Censored volumes are NaN, at their true times.
    """
    cohort = CohortOptions.from_keywords(options)
    loaded = None if atlas is None else load_atlas(atlas)
    request = ReadRequest(
        loaded, cohort.filters, cohort.id_pattern, layout, variable, sheet, columns
    )
    found = find_scans(paths, request, prefer="table only", not_these=[atlas])
    check_one_scan_each(found.scans, cohort.combine_runs)
    problems = Problems(cohort.skip_bad)
    assign_t_r(t_r, found.scans)
    runs = read_runs(found.scans, request, problems, found.near)
    for run in runs:
        run.restore_start()
        if is_motion_mask(find_confounds(run.scan, found.near)):
            run.notes.append(UNAPPLIED_MASK)
    return assemble(runs, problems, cohort, found.lacking)


@dataclass
class _Others:
    """What the cohort's tables show together, which settles some doubts about each."""

    shapes: Counter[tuple[int, ...]]
    plain_lengths: set[int]  # of the tables without empty rows
    origin: float  # the least first value of an index column


def read_runs(
    scans: list[Scan],
    request: ReadRequest,
    problems: Problems,
    near: Neighbours,
    may_compact: bool = False,
    n_jobs: int | None = 1,
) -> list[Run]:
    """With `may_compact`, a very large cohort is held in single precision."""
    matrices: dict[Scan, Matrix] = {}
    for scan, loaded in parse_tables(scans, request, near, may_compact, n_jobs):
        if isinstance(loaded, str):
            problems.add(scan, loaded)
        else:
            matrices[scan] = loaded
    others = _Others(
        Counter(matrix.values.shape for matrix in matrices.values()),
        {len(matrix.values) for matrix in matrices.values() if not matrix.empty_rows},
        min((m.index[0] for m in matrices.values() if m.index is not None), default=0),
    )
    runs = []
    for scan in list(matrices):
        with problems.watching(scan):  # Popped, so that a cohort is never held twice.
            runs.append(_as_run(scan, matrices.pop(scan), request, others, near))
    return runs if request.atlas else _of_usual_width(runs, problems)


def _as_run(
    scan: Scan, matrix: Matrix, request: ReadRequest, others: _Others, near: Neighbours
) -> Run:
    source, sidecar = source_of(scan, near)
    run = source.start_run(scan, near, sidecar, matrix.t_r)
    axis, reason = _region_axis(scan, matrix, bool(sidecar), request, others)
    run.facts |= {"Layout": f"regions in {axis}, {reason}", "Variable or sheet": matrix.part or ""}
    run.starts = matrix.starts or run.starts
    if matrix.censoring:
        run.censoring.append(matrix.censoring)
    if matrix.lost:
        run.timing.doubt, run.timing.lost = matrix.lost, True
    if axis == "rows":
        numbered = None if matrix.index is None else [f"{n:g}" for n in matrix.index]
        values, names = matrix.values.T, matrix.rows or numbered
    else:
        values = axes.at_true_times(matrix, others.origin, others.plain_lengths, run.notes)
        names = matrix.columns
        axes.check_index(matrix, others.origin, run)
    if names is None and (names := axes.leading_labels(values, request.atlas)):
        values = checked(Matrix(values[1:]), scan.path).values
        run.facts["Layout"] += ", with their label values first"
        names = [f"Label_{name}" for name in names] if request.atlas and axis == "rows" else names
    if names is None and request.atlas:
        names = listed_names(matrix.name_lists, values.shape[1], request.atlas)
    if len(values) > MAX_VOLUMES or values.shape[1] > MAX_REGIONS:
        raise too_large(scan.path, values.shape)
    _name_regions(run, values, names, request, near)
    run.values[~(abs(run.values) > 0).any(axis=1)] = np.nan
    run.values = run.timing.place(run.values)
    source.annotate(run, near, sidecar, request)
    return run


def _region_axis(
    scan: Scan, matrix: Matrix, has_sidecar: bool, request: ReadRequest, others: _Others
) -> tuple[str, str]:
    if matrix.is_oriented or (matrix.regions_in and request.layout == "auto"):
        return matrix.regions_in or "columns", matrix.layout_origin
    if request.layout in ORDERS:
        raise InputError(f"the layout {request.layout} is for a 3D array, and this is not one.")
    if request.layout != "auto":
        return request.layout.removeprefix("regions-in-"), "by the layout option"
    is_standard = scan.path.name.endswith("_timeseries.tsv") and matrix.columns and not matrix.rows
    if is_standard and (has_sidecar or not request.atlas):
        return "columns", "as BIDS has them"
    if request.columns is not None and not matrix.rows:
        return "columns", "by the columns option"
    return axes.region_axis(matrix, request.atlas, others.shapes)


def _name_regions(
    run: Run, values: np.ndarray, names: list[str] | None, request: ReadRequest, near: Neighbours
) -> None:
    atlas, choice = request.atlas, ""
    if request.columns is not None:
        chosen = signal_columns.chosen_columns(request.columns, names, values.shape[1])
        choice = f"{len(chosen)} of {values.shape[1]} columns, "
        values, names = values[:, chosen], names and [names[index] for index in chosen]
    elif names and (means := signal_columns.one_statistic(values, names)):
        values, names = values[:, means], [names[index] for index in means]
    if atlas is None:
        regions = tuple(names or map(str, range(values.shape[1])))
        if request.columns is None:
            near.once(signal_columns.check_no_confounds, regions)
        run.values, run.regions = values, near.once(check_names, "Column", regions)  # one copy
        how = f"named in the file, {regions[0]} to {regions[-1]}" if names else "unnamed"
    else:
        run.values, how, notes = join_atlas(values, names, atlas)
        run.regions, run.modules, run.coords = atlas.regions, atlas.modules, atlas.coords
        run.notes += notes
        how = f"joined to atlas {atlas.name} {how}"
    run.facts["Regions"] = f"{choice or f'{len(run.regions)}, '}{how}"
    shown = run.regions if names or atlas else [f"number {n + 1}" for n in range(values.shape[1])]
    if request.columns is None:
        signal_columns.check_signals(run.values, shown)
    run.notes += signal_columns.copied_regions(run.values, shown)


def _of_usual_width(runs: list[Run], problems: Problems) -> list[Run]:
    """Columns known only by position match neither more or fewer of them, nor named ones."""
    counts = Counter(run.regions for run in runs)
    unnamed = {names for names in counts if names == tuple(map(str, range(len(names))))}
    widest = set[str]().union(*unnamed)  # A header may count from 0 too, and have gaps.
    named = [names for names, _ in counts.most_common() if widest and not widest.issuperset(names)]
    widths = Counter(len(run.regions) for run in runs)
    kept = []
    usual = max(widths, key=widths.__getitem__, default=0)
    is_named = 2 * sum(counts[names] for names in named) >= len(runs)
    for run in runs:
        if len(run.regions) != usual and run.regions in unnamed:
            problems.add(
                run.scan, f"it has {len(run.regions)} regions, where most files have {usual}."
            )
        elif named and run.regions in (unnamed if is_named else named):
            problems.add(
                run.scan,
                f"some files name their regions ({listing(named[0], 3)}) and others do not, so "
                "they cannot be matched. Name them in all, or give the atlas.",
            )
        else:
            kept.append(run)
    return kept

"""Region tables to curves."""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from fconn.atlas import Atlas
from fconn.curves import Curves
from fconn.errors import InputError, check_choice, check_names
from fconn.io.atlas.loading import load_atlas
from fconn.io.cohort.columns import LAYOUTS, join_atlas, regions_in_rows
from fconn.io.cohort.runs import CohortOptions, Problems, Run, assemble
from fconn.io.formats.matrices import Matrix, read_matrix
from fconn.io.formats.tables import read_table
from fconn.io.sources.bids import Neighbours, check_t_r, resolve_t_r
from fconn.io.sources.discovery import Scan, check_one_scan_each, find_scans
from fconn.io.sources.known import SOURCES, beside
from fconn.resources import MAX_VOLUMES


def read_curves(
    paths: Any, atlas: Any = None, *, t_r: float | None = None, layout: str = "auto", **options: Any
) -> Curves:
    """Read one table of region signals per subject, without cleaning or scaling.

    paths: files, globs or folders of .1D, .tsv, .csv, .txt, .xlsx, .npy, .mat or .ptseries.nii.
    atlas: anything `load_atlas` takes. Columns join it by name or code, else by position.
    t_r: the repetition time in seconds. Default: the sidecar's. If unknown, times count volumes.
    layout: "auto", "regions-in-columns" or "regions-in-rows".

    Options, shared with `extract_curves`:

    filters: BIDS entities to keep, such as {"task": "rest", "run": 1}.
    id_pattern: a regular expression whose first group finds the subject's ID in a path.
    combine_runs: join a subject's runs end to end, each demeaned, instead of refusing them.
    lengths: "crop" to the common duration, or "pad" with NaN (for the lag estimator).
    min_retained: seconds that censoring must leave of a subject. Default: half the run.
    skip_bad: leave unreadable files out, recorded in `excluded`, instead of stopping.
    """
    cohort = CohortOptions.from_keywords(options)
    scans = find_scans(paths, cohort.filters, cohort.id_pattern)
    check_one_scan_each(scans, cohort.combine_runs)
    problems = Problems(cohort.skip_bad)
    runs = read_runs(scans, None if atlas is None else load_atlas(atlas), t_r, layout, problems)
    return assemble(runs, problems, cohort)


def read_runs(
    scans: list[Scan], atlas: Atlas | None, t_r: float | None, layout: str, problems: Problems
) -> list[Run]:
    check_choice("layout", layout, LAYOUTS)
    if t_r is not None:
        check_t_r(t_r, "t_r")
    matrices = {}
    for scan in scans:
        with problems.watching(scan):
            if scan.kind != "table":
                raise InputError("this is an image, not a table: use extract_curves.")
            matrices[scan] = read_matrix(scan.path)
    shapes = [matrix.values.shape for matrix in matrices.values()]
    distinct_shapes = list(set(shapes))
    plain_lengths = {len(matrix.values) for matrix in matrices.values() if not matrix.empty_rows}
    origin = min((m.index[0] for m in matrices.values() if m.index is not None), default=0)
    neighbours, runs = Neighbours(), []
    for scan, matrix in matrices.items():
        with problems.watching(scan):
            sidecar = neighbours.sidecar(scan.path)
            by_rows = layout == "regions-in-rows"
            standard = scan.path.name.endswith(("_timeseries.tsv", ".ptseries.nii"))
            if layout == "auto" and not (
                standard and matrix.columns and not matrix.rows and (sidecar or not atlas)
            ):
                by_rows = regions_in_rows(matrix, atlas, distinct_shapes)
            rate, notes = resolve_t_r(scan.path, t_r, sidecar, matrix.t_r)
            if by_rows:
                numbered = None if matrix.index is None else [f"{n:g}" for n in matrix.index]
                values, names = matrix.values.T, matrix.rows or numbered
            else:
                values, names = _at_true_times(matrix, origin, plain_lengths, notes), matrix.columns
            values = _censored(values, beside("censoring", scan.path, neighbours))
            regions = names or map(str, range(values.shape[1]))
            run = Run(scan, values, (), rate, notes=notes)
            if atlas is None:
                run.regions = check_names("Column", regions)
            else:
                run.values, ignored = join_atlas(values, names, atlas)
                run = replace(
                    run, regions=atlas.regions, modules=atlas.modules, coords=atlas.coords
                )
                run.notes += ignored
            for source in SOURCES:
                run = source.annotate(run, sidecar)
            runs.append(run)
    return runs if atlas else _of_usual_width(runs, problems)


def _at_true_times(
    matrix: Matrix, origin: float, plain_lengths: set[int], notes: list[str]
) -> np.ndarray:
    """Put back volumes that were written as empty cells, or that an index from `origin` skips."""
    values = matrix.values
    if matrix.index is not None and np.all((steps := np.diff(matrix.index)) > 0):
        step = steps.min()
        late = (
            matrix.index[0] - origin < len(values) * step
        )  # Else the files count on from one another.
        jumps = np.diff(matrix.index, prepend=(origin if late else matrix.index[0]) - step) / step
        if not np.allclose(jumps[1:], jumps[1:].round(), atol=0.1) or jumps.sum() > MAX_VOLUMES:
            raise InputError(
                "its time column is uneven: pass such data to SmoothedSparseCovariance."
            )
        skipped = np.repeat(np.arange(len(values)), jumps.round().astype(int) - 1)
        if len(skipped):
            notes.append("The index column skips rows; they count as censored volumes")
        return np.insert(values, skipped, np.nan, axis=0)
    # Spreadsheets leave rows of bare delimiters, and pandas writes a censored volume the same way.
    inner = [row for row in matrix.empty_rows if row < len(values)]
    if len(values) + len(matrix.empty_rows) in plain_lengths:
        inner = matrix.empty_rows
    elif len(values) in plain_lengths or len(inner) >= len(values) - 1:
        inner = []
    if inner:
        notes.append("Rows of empty cells count as censored volumes; delete them if they are not")
    return np.insert(values, inner, np.nan, axis=0)


def _censored(values: np.ndarray, outliers: Any) -> np.ndarray:
    values = values.copy()
    values[~np.nan_to_num(values).any(axis=1)] = np.nan
    if outliers is None:
        return values
    flags = read_table(outliers).numbers([0])[:, 0]
    kept = flags == 0
    if not np.isin(flags, (0, 1)).all() or len(values) not in (len(kept), kept.sum()):
        raise InputError(
            f"it has {len(values)} rows, but {outliers} keeps {kept.sum()} of {len(kept)} volumes."
        )
    restored = np.full((len(kept), values.shape[1]), np.nan)
    restored[kept] = values[kept] if len(values) == len(kept) else values
    return restored


def _of_usual_width(runs: list[Run], problems: Problems) -> list[Run]:
    """Columns known only by position cannot be matched up if their number differs."""
    widths = Counter(len(run.regions) for run in runs)
    kept = []
    for run in runs:
        usual = widths.most_common(1)[0][0]
        if len(run.regions) != usual and run.regions == tuple(map(str, range(len(run.regions)))):
            problems.add(
                run.scan, f"it has {len(run.regions)} regions, where most files have {usual}."
            )
        else:
            kept.append(run)
    return kept

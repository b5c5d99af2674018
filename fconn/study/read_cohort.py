"""From a study's inputs to the curves that are analysed."""

import hashlib
import os
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fconn.curves import Curves
from fconn.errors import InputError, bullets, listing, warn
from fconn.extraction.extract import image_kind, load_runs, plan_runs
from fconn.extraction.plan import Plan, Settings
from fconn.extraction.saved import describe_dataset, mark_stale
from fconn.io.cohort.participants import column_in_use
from fconn.io.cohort.reading import acquisition_of, censoring_of, describe_runs
from fconn.io.cohort.runs import (
    Problems,
    choose_length,
    give_notes,
    harmonise,
    stack_runs,
    too_censored,
    warn_of_left_out,
)
from fconn.io.sources.discovery import (
    Found,
    as_list,
    expand_glob,
    find_scans,
    subjects_without_scans,
)
from fconn.io.sources.halfpipe import Halfpipe
from fconn.io.sources.repetition import given_t_r
from fconn.io.sources.scan import Run, Scan
from fconn.io.sources.subjects import check_one_scan_each
from fconn.io.store.folder import cache_folder, claim
from fconn.study.cohort import Cohort, settle
from fconn.study.options import InputOptions, StudyOptions
from fconn.study.ready_curves import from_curves
from fconn.study.roster import Roster, make_roster

MIN_DELAY = 0.25  # seconds; a smaller offset of the volumes is lost in the haemodynamic response


def extract(options: InputOptions) -> int:
    """Write each scan's curves under the output folder. Returns how many there are."""
    if isinstance(options.t_r, str):
        raise InputError(
            f"--t-r {options.t_r}: `fconn extract` reads no participants table, so it takes only "
            "seconds. Give the column to `fconn run`, or extract each site with its own --t-r."
        )
    settings, problems = options.settings(), Problems(options.skip_bad)
    found = _find(options, settings, image_kind(settings.atlas))
    claim(options.output, "extract")
    plans = plan_runs(found.scans, settings, problems, found.near, n_jobs=options.n_jobs)
    runs = load_runs(plans, settings, problems, options.n_jobs, store=options.output, export=True)
    problems.stop_if_any()
    subjects = list(dict.fromkeys(scan.subject for scan in found.scans))
    searched = [Path(os.path.commonpath([scan.path.parent for scan in found.scans]))]
    searched += [Path(os.path.abspath(item)) for item in options.inputs]  # noqa: PTH100
    is_part = "sub" in options.filters or len(subjects) == 1  # Other jobs see to the others.
    gone = mark_stale(options.output, subjects if is_part else None, searched, problems.by_path)
    if not runs:
        raise InputError(problems.describe())
    skipped = [*problems.found, *found.lacking.items()]
    describe_dataset(options.output, skipped, [run.scan.subject for run in runs])
    give_notes(runs)
    unusable = [f"{run.scan.subject}: {run.unusable}" for run in runs if run.unusable]
    if left_out := unusable + [f"{subject}: {cause}" for subject, cause in skipped] + gone:
        warn(bullets("`fconn run` will list these as left out:", left_out), "report")
    return len(runs)


@dataclass
class Survey:
    """All that headers and tables tell of a study."""

    settings: Settings
    found: Found
    roster: Roster | None  # None only if `problems` says why
    plans: list[Plan]
    problems: Problems


def gather(options: StudyOptions, curves: Curves | None = None) -> Cohort:
    """Read the study's inputs, or take ready `curves` in their place, which are left unchanged."""
    if curves is not None:
        return from_curves(curves, options)
    known = survey(options)
    store = cache_folder(options.output)
    runs = load_runs(known.plans, known.settings, known.problems, options.n_jobs, store=store)
    warn_of_copies(runs)
    return make_cohort(runs, known, options)


def survey(options: StudyOptions) -> Survey:
    settings, problems = options.settings(), Problems(options.skip_bad)
    found = _find(options, settings, image_kind(settings.atlas, tables_first=True))
    scans, roster = found.scans, None
    is_list = isinstance(options.t_r, list | tuple)
    if is_list:  # It is in the order of all the scans found.
        rates = dict(zip((_key(s) for s in scans), given_t_r(options.t_r, scans), strict=True))
    # A fault in the table does not stop the scans being checked: one message lists everything.
    try:
        roster = make_roster(scans, options)
        scans = roster.scans
        check_one_scan_each(scans, options.combine_runs)
    except InputError as error:
        problems.fatal.append(str(error))
    if isinstance(options.t_r, str):
        if roster is None:
            problems.stop_if_any()
        assert roster
        settings.t_r = _t_r_column(roster.table, options.t_r)
    elif is_list:
        settings.t_r = [rates[_key(scan)] for scan in scans]
    if roster and len(roster.table.columns) and any(scan.numbered for scan in scans):
        warn(
            f"{scans[0].path.name} gives no subject IDs, only an order. Subjects are matched to "
            f"the participants table by their numbers ({listing((s.subject for s in scans), 2)}): "
            "check that the table numbers them in the same order."
        )
    plans = plan_runs(
        scans, settings, problems, found.near, may_compact=True, n_jobs=options.n_jobs
    )
    return Survey(settings, found, roster, plans, problems)


def _key(scan: Scan) -> tuple[Path, int | None]:
    return scan.path, scan.member


def _t_r_column(table: pd.DataFrame, name: str) -> dict[str, Any]:
    column = column_in_use(table, name)
    if not pd.api.types.is_numeric_dtype(column):
        odd = column[pd.to_numeric(column, errors="coerce").isna() & column.notna()].unique()
        raise InputError(
            f"--t-r {name}: the column must hold seconds, and holds {listing(odd, 3)}."
        )
    return {str(subject): value for subject, value in column.items()}


def make_cohort(runs: list[Run], known: Survey, options: StudyOptions) -> Cohort:
    """The runs' values move into the cohort's curves."""
    reading, acquisition = describe(runs, known, options), acquisition_of(runs)
    rules, censoring = options.cohort_options(), censoring_of(runs)
    runs, excluded = harmonise(runs, known.problems, rules)
    chosen, length = choose_length(runs, rules, excluded, whole_kept=True)
    warn_of_left_out(excluded | known.found.lacking)
    censored = too_censored([run for run in runs if run.scan.subject in excluded], rules)
    runs = [run for run in runs if run.scan.subject not in censored]
    longest = max(len(run.values) for run in runs)
    is_same = (len(runs), longest) == (len(chosen), length)
    curves = stack_runs(chosen, length, excluded, release=is_same)
    whole = curves if is_same else stack_runs(runs, longest, {})
    absent = {} if "sub" in options.filters else subjects_without_scans(options.inputs, known.found)
    assert known.roster
    return replace(
        settle(curves, whole, known.roster, absent, options),
        atlas=known.settings.named,
        processing=runs[0].processing,
        reading=reading,
        censoring=censoring,
        acquisition=acquisition,
        event_files={run.scan.subject: list(run.events) for run in runs},
        # Other pipelines' saved curves have always begun at the first observed volume.
        saved_from_zero=any(run.scan.source == Halfpipe.name for run in runs),
        clock_doubts={run.scan.subject: doubt for run in runs if (doubt := _clock_doubt(run))},
    )


def describe(runs: list[Run], known: Survey, options: StudyOptions) -> dict[str, str]:
    reading = describe_runs(runs, known.found.passed_over)
    if line := reading.get("Repetition time"):
        origin = f"column {options.t_r}" if isinstance(options.t_r, str) else "--t-r"
        rates = {run.t_r for run in runs if run.t_r}
        is_mixed = rates and max(rates) >= min(rates) * (1 + 1e-4)
        line += f"; all resampled every {max(rates):g} s" if is_mixed else ""
        reading["Repetition time"] = line.replace("the t_r option", origin)
    if known.settings.named is not None and known.settings.named.reading:
        reading["Atlas table"] = known.settings.named.reading
    return reading | (known.roster.reading if known.roster else {})


def _clock_doubt(run: Run) -> tuple[bool, str] | None:
    timing = run.timing
    shift = (timing.delay >= MIN_DELAY and not timing.lost) * (
        f"slice-timing correction moved each volume to {timing.delay:.1f} s after its onset, "
        "and the events' onsets are not moved to match"
    )
    why = "; also, ".join(filter(None, (timing.doubt, shift)))
    return (timing.lost, why) if why else None


def warn_of_copies(runs: list[Run]) -> None:
    """A file that was copied under a second name counts one scan twice."""
    first: dict[bytes, Run] = {}
    pairs = []
    for run in runs:
        sample = run.values[len(run.values) // 2 :: len(run.values) // 8 + 1]
        original = first.setdefault(hashlib.sha256(sample.tobytes()).digest(), run)
        is_copy = original is not run and np.array_equal(original.values, run.values, True)
        if is_copy and not run.unusable:
            pairs.append(f"{original.scan.subject} and {run.scan.subject}")
    if pairs:
        warn(f"These subjects have scans with the very same values: {listing(pairs)}.", "fix")


def _find(options: InputOptions, settings: Settings, prefer: str) -> Found:
    """The files that other options name are never scans."""
    others = [options.atlas, options.atlas_table, options.mask, options.output]
    others += getattr(options, "participant_files", [])
    events = getattr(options, "events", None)
    for item in as_list(list(events.values()) if isinstance(events, dict) else events):
        if isinstance(item, str | os.PathLike):
            others += expand_glob(re.sub(r"\{\w+\}", "*", str(item)))
    return find_scans(options.inputs, settings.request, prefer=prefer, not_these=others)

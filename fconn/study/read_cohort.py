"""From a study's inputs to the curves that are analysed."""

import os
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from fconn.curves import Curves
from fconn.errors import InputError, bullets, listing, warn
from fconn.extraction.extract import Extraction, image_kind
from fconn.extraction.saved import describe_dataset, mark_stale
from fconn.extraction.settings import ExtractionSettings
from fconn.io.cohort.runs import Problems, assemble_twice, give_notes
from fconn.io.cohort.variables import column_in_use
from fconn.io.cohort.what_was_read import acquisition_of, censoring_of, describe_runs
from fconn.io.sources.discovery import (
    FoundScans,
    as_list,
    expand_glob,
    find_scans,
    subjects_without_scans,
)
from fconn.io.sources.registry import SOURCES
from fconn.io.sources.repetition import assign_t_r
from fconn.io.sources.scan import Run
from fconn.io.sources.subjects import check_one_scan_each
from fconn.io.store.folder import cache_folder, claim_folder
from fconn.study.cohort import Cohort, settle
from fconn.study.options import InputOptions, StudyOptions
from fconn.study.ready_curves import from_curves
from fconn.study.roster import Roster, make_roster


def extract(options: InputOptions) -> int:
    """Write each scan's curves under the output folder. Returns how many there are."""
    if isinstance(options.t_r, str):
        raise InputError(
            f"--t-r {options.t_r}: `fconn extract` reads no participants table, so it takes only "
            "seconds. Give the column to `fconn run`, or extract each site with its own --t-r."
        )
    settings, problems = options.settings(), Problems(options.skip_bad)
    found = _find(options, settings, image_kind(settings.atlas))
    claim_folder(options.output, "extract")
    extraction = Extraction(found.scans, found.near, settings, problems, options.n_jobs)
    runs = extraction.load(options.output, export=True)
    problems.stop_if_any()
    subjects = list(dict.fromkeys(scan.subject for scan in found.scans))
    searched = [Path(os.path.commonpath([scan.path.parent for scan in found.scans]))]
    searched += [Path(os.path.abspath(item)) for item in options.inputs]  # noqa: PTH100
    is_part = "sub" in options.filters or len(subjects) == 1  # Other jobs see to the others.
    faults = {scan.path: cause for scan, cause in problems.found.items()}
    gone = mark_stale(options.output, subjects if is_part else None, searched, faults)
    if not runs:
        raise InputError(problems.describe())
    skipped = [(scan.subject, cause) for scan, cause in problems.found.items()]
    skipped += found.lacking.items()
    describe_dataset(options.output, skipped, [run.scan.subject for run in runs])
    give_notes(runs)
    unusable = [f"{run.scan.subject}: {run.unusable}" for run in runs if run.unusable]
    if left_out := unusable + [f"{subject}: {cause}" for subject, cause in skipped] + gone:
        warn(bullets("`fconn run` will list these as left out:", left_out), "report")
    return len(runs)


def gather(options: StudyOptions, curves: Curves | None = None) -> Cohort:
    """Read the study's inputs, or take ready `curves` in their place, which are left unchanged."""
    if curves is not None:
        return from_curves(curves, options)
    survey = Survey(options)
    return survey.make_cohort(survey.extraction.load(cache_folder(options.output)))


class Survey:
    """All that headers and tables tell of a study."""

    def __init__(self, options: StudyOptions) -> None:
        settings = options.settings()
        self.options, self.problems = options, Problems(options.skip_bad)
        self.found = _find(options, settings, image_kind(settings.atlas, tables_first=True))
        self.roster: Roster | None = None  # only while `problems` says why
        scans = self.found.scans
        if isinstance(options.t_r, list | tuple):  # It counts those who will be left out, too.
            assign_t_r(options.t_r, scans)
            settings.t_r = None
        # A fault in the table does not stop the scans being checked: one message lists everything.
        try:
            self.roster = make_roster(scans, options)
            scans = self.roster.scans
            check_one_scan_each(scans, options.combine_runs)
        except InputError as error:
            if self.roster is None and isinstance(options.t_r, str):
                raise
            self.problems.fatal.append(str(error))
        if self.roster and isinstance(options.t_r, str):
            settings.t_r = _t_r_column(self.roster.table, options.t_r)
        if self.roster and len(self.roster.table.columns) and any(s.numbered for s in scans):
            warn(
                f"{scans[0].path.name} gives no subject IDs, only an order. Subjects are matched "
                "to the participants table by their numbers "
                f"({listing((s.subject for s in scans), 2)}): check that the table numbers them "
                "in the same order."
            )
        self.extraction = Extraction(
            scans, self.found.near, settings, self.problems, options.n_jobs, may_compact=True
        )

    def describe(self, runs: list[Run]) -> dict[str, str]:
        t_r, atlas = self.options.t_r, self.extraction.settings.named
        option = f"column {t_r}" if isinstance(t_r, str) else "--t-r"
        reading = describe_runs(runs, self.found.passed_over, option)
        if atlas is not None and atlas.reading:
            reading["Atlas table"] = atlas.reading
        return reading | (self.roster.reading if self.roster else {})

    def make_cohort(self, runs: list[Run]) -> Cohort:
        """The runs' values move into the cohort's curves."""
        options, rules = self.options, self.options.cohort_options()
        reading, acquisition = self.describe(runs), acquisition_of(runs)
        censoring = censoring_of(runs)
        curves, whole, runs = assemble_twice(runs, self.problems, rules, self.found.lacking)
        is_part = "sub" in options.filters
        absent = {} if is_part else subjects_without_scans(options.inputs, self.found)
        assert self.roster
        return replace(
            settle(curves, whole, self.roster, absent, options),
            atlas=self.extraction.settings.named,
            processing=runs[0].processing,
            reading=reading,
            censoring=censoring,
            acquisition=acquisition,
            event_files={run.scan.subject: list(run.events) for run in runs},
            saved_from_zero=any(SOURCES[run.scan.source].saved_from_zero for run in runs),
            timings={run.scan.subject: run.timing for run in runs},
        )


def _t_r_column(table: pd.DataFrame, name: str) -> dict[str, Any]:
    column = column_in_use(table, name)
    if not pd.api.types.is_numeric_dtype(column):
        odd = column[pd.to_numeric(column, errors="coerce").isna() & column.notna()].unique()
        raise InputError(
            f"--t-r {name}: the column must hold seconds, and holds {listing(odd, 3)}."
        )
    return {str(subject): value for subject, value in column.items()}


def _find(options: InputOptions, settings: ExtractionSettings, prefer: str) -> FoundScans:
    """The files that other options name are never scans."""
    others = [options.atlas, options.atlas_table, options.mask, options.output]
    others += getattr(options, "participant_files", [])
    events = getattr(options, "events", None)
    for item in as_list(list(events.values()) if isinstance(events, dict) else events):
        if isinstance(item, str | os.PathLike):
            others += expand_glob(re.sub(r"\{\w+\}", "*", str(item)))
    return find_scans(options.inputs, settings.request, prefer=prefer, not_these=others)

"""From a study's inputs to the curves that are analysed."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from fconn.atlas import Atlas
from fconn.curves import Curves, centre
from fconn.errors import InputError, bullets, warn
from fconn.extraction.extract import image_kind, load_runs
from fconn.extraction.saved import describe_dataset
from fconn.io.cohort.runs import Problems, assemble, give_notes
from fconn.io.sources.discovery import Scan, check_one_scan_each, find_scans, subjects_without_scans
from fconn.io.store.folder import cache_folder, claim
from fconn.study.options.analysis import StudyOptions
from fconn.study.options.inputs import InputOptions
from fconn.study.roster import MOTION, Roster, check_group_sizes, make_roster

SCALE_RATIO = 5


@dataclass
class Cohort:
    curves: Curves  # scaled, with every region that is left observed in every subject
    as_read: Curves  # before the rule for missing regions
    roster: Roster
    atlas: Atlas | None
    processing: Any


def extract(options: InputOptions) -> int:
    """Write each scan's curves under the output folder. Returns how many there are."""
    settings, problems = options.settings(), Problems(options.skip_bad)
    scans = _find(options, image_kind(settings.atlas))
    claim(options.output, "extract")
    runs = load_runs(
        scans, settings, problems, n_jobs=options.n_jobs, store=options.output, export=True
    )
    problems.stop_if_any()
    if not runs:
        raise InputError(problems.describe())
    describe_dataset(options.output, problems.found, [run.scan.subject for run in runs])
    give_notes(runs)
    unusable = [f"{run.scan.subject}: {run.unusable}" for run in runs if run.unusable]
    if left_out := unusable + [f"{subject}: {cause}" for subject, cause in problems.found]:
        warn(bullets("`fconn run` will list these as left out:", left_out))
    return len(runs)


def gather(options: StudyOptions) -> Cohort:
    settings, problems = options.settings(), Problems(options.skip_bad)
    scans = _find(options, "cifti" if image_kind(settings.atlas) == "cifti" else "table")
    absent = {} if "sub" in options.filters else subjects_without_scans(options.inputs, scans)
    # A fault in the table does not stop the scans being checked: one message lists everything.
    try:
        roster = make_roster(scans, options)
        scans = roster.scans
        check_one_scan_each(scans, options.combine_runs)
    except InputError as error:
        problems.fatal.append(str(error))
    runs = load_runs(
        scans, settings, problems, n_jobs=options.n_jobs, store=cache_folder(options.output)
    )
    as_read = assemble(runs, problems, options.cohort_options())
    curves = as_read.drop_missing(options.max_missing)
    dropped = {s: why for s, why in curves.excluded.items() if s not in as_read.excluded}
    for kind, reasons in (("Regions", curves.excluded_regions), ("Subjects", dropped)):
        if reasons:
            warn(
                bullets(
                    f"{kind} left out (see --max-missing):",
                    (f"{n}: {why}" for n, why in reasons.items()),
                )
            )
    if options.paired and roster.blocks is not None:
        curves = _complete_pairs(curves, roster.blocks, roster.groups.nunique())
    kept = list(curves.subjects)
    check_group_sizes(roster.groups[kept], options)
    excluded = {
        s: why for s, why in roster.excluded.items() if s.removeprefix("sub-") not in absent
    }
    curves = replace(curves, excluded=excluded | absent | curves.excluded)
    if MOTION in options.covariates and MOTION not in roster.covariates:
        if curves.motion is None or np.isnan(curves.motion).any():
            raise InputError(
                "--covariates motion needs confounds for every scan, or a column of that name."
            )
        roster.covariates[MOTION] = pd.Series(curves.motion, kept)
    _warn_of_imbalance(curves, roster.groups[kept], options)
    curves = _without_empty_ends(curves).scale(options.scale)
    return Cohort(curves, as_read, roster, settings.atlas, runs[0].processing)


def _find(options: InputOptions, prefer: str) -> list[Scan]:
    others = [
        options.atlas,
        options.atlas_table,
        options.mask,
        getattr(options, "participants", None),
    ]
    return find_scans(
        options.inputs,
        options.filters,
        options.id_pattern,
        prefer=prefer,
        not_these=[*others, options.output],
    )


def _complete_pairs(curves: Curves, people: pd.Series, n_conditions: int) -> Curves:
    people = people[list(curves.subjects)]
    complete = people.map(people.value_counts()) == n_conditions
    if not complete.any():
        raise InputError(f"--paired: nobody has a usable scan in all {n_conditions} conditions.")
    lone = dict.fromkeys(people.index[~complete], "the person lacks a scan in another condition")
    return replace(curves.select(complete), excluded=curves.excluded | lone)


def _without_empty_ends(curves: Curves) -> Curves:
    """Dummy scans leave times at which nobody is observed."""
    first, last = np.flatnonzero(curves.observed.any(axis=0))[[0, -1]]
    return replace(
        curves, values=curves.values[:, first : last + 1], times=curves.times[first : last + 1]
    )


def _warn_of_imbalance(curves: Curves, groups: pd.Series, options: StudyOptions) -> None:
    if options.scale == "none":
        sizes = np.sqrt(np.square(centre(curves.values, axis=1)).mean(axis=(1, 2)))
        if sizes.max() > SCALE_RATIO * sizes.min():
            warn(
                f"Subjects' signal scales differ {sizes.max() / sizes.min():,.0f}-fold, and with "
                "--scale none the largest dominate the result. The default scaling removes this."
            )

    def differs(measure: np.ndarray | None) -> bool:
        if measure is None or not np.ptp(measure) > 0 or groups.nunique() < 2:
            return False
        return bool(stats.kruskal(*(measure[groups == g] for g in groups.unique())).pvalue < 0.05)

    if MOTION not in options.covariates and differs(curves.motion):
        warn(
            "The groups differ in head motion, which alters connectivity: "
            "consider --covariates motion."
        )
    if differs(curves.observed.sum(axis=1)):
        warn(
            "The groups differ in retained time. The tests and the debiased strength allow for "
            "that; the statistic and the number of edges do not."
        )

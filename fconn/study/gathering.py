"""From a study's inputs to the curves that are analysed."""

from dataclasses import replace
from pathlib import Path

from fconn.curves import Curves
from fconn.errors import InputError, bullets, listing, warn
from fconn.extraction.extract import image_kind, load_runs
from fconn.extraction.saved import describe_dataset
from fconn.io.cohort.reading import acquisition_of, describe_runs
from fconn.io.cohort.runs import (
    Problems,
    choose_length,
    give_notes,
    harmonise,
    stack_runs,
    too_censored,
    warn_of_left_out,
)
from fconn.io.sources.discovery import Scan, check_one_scan_each, find_scans, subjects_without_scans
from fconn.io.sources.scan import Run
from fconn.io.store.folder import cache_folder, claim
from fconn.study.cohort import Cohort, settle
from fconn.study.options.analysis import StudyOptions
from fconn.study.options.inputs import InputOptions
from fconn.study.roster import make_roster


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


def gather(options: StudyOptions, curves: Curves | None = None) -> Cohort:
    """Read the study's inputs, or take ready `curves` in their place, which are left unchanged."""
    if curves is not None:
        return _from_curves(curves, options)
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
    reading, acquisition = describe_runs(runs), acquisition_of(runs)
    rules = options.cohort_options()
    runs, excluded = harmonise(runs, problems, rules)
    chosen, length = choose_length(runs, rules, excluded, whole_kept=True)
    warn_of_left_out(excluded)
    censored = too_censored([run for run in runs if run.scan.subject in excluded], rules)
    runs = [run for run in runs if run.scan.subject not in censored]
    longest = max(len(run.values) for run in runs)
    is_same = (len(runs), longest) == (len(chosen), length)
    curves = stack_runs(chosen, length, excluded, release=is_same)
    whole = curves if is_same else stack_runs(runs, longest, {})
    return replace(
        settle(curves, whole, roster, absent, options),
        atlas=settings.atlas,
        processing=runs[0].processing,
        reading=reading | roster.reading,
        acquisition=acquisition,
        event_files={run.scan.subject: list(run.events) for run in runs},
        clock_doubts={r.scan.subject: (r.clock_lost, r.clock_doubt) for r in runs if r.clock_doubt},
    )


def _from_curves(given: Curves, options: StudyOptions) -> Cohort:
    if unusable := options.only_for_files():
        raise InputError(
            f"These options apply to reading files, and Curves are already read: "
            f"{listing(unusable)}. Give them to read_curves or extract_curves."
        )
    roster = make_roster([Scan(Path(name), name) for name in given.subjects], options)
    observed = given.observed
    lengths = observed.shape[1] - observed[:, ::-1].argmax(axis=1)  # The rest is padding.
    rows = {name: row for row, name in enumerate(given.subjects)}
    runs = [
        Run(scan, given.values[rows[scan.subject], : lengths[rows[scan.subject]]], (), given.t_r)
        for scan in roster.scans
    ]
    censored = too_censored(runs, options.cohort_options())
    warn_of_left_out(censored)
    curves = given.select([run.scan.subject for run in runs if run.scan.subject not in censored])
    curves = replace(curves, excluded=given.excluded | censored)
    starts = curves.run_starts or [(0.0,)] * len(curves)
    return replace(
        settle(curves, curves, roster, {}, options),
        reading={"Source": f"{len(given)} subjects' curves, given in Python"} | roster.reading,
        acquisition=acquisition_of(runs),
        event_files={s: [None] * len(own) for s, own in zip(curves.subjects, starts, strict=True)},
    )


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

"""A study of curves that are already in memory."""

from dataclasses import replace
from pathlib import Path

from fconn.atlas import Atlas, pick
from fconn.curves import Curves
from fconn.curves.own_samples import valid_samples
from fconn.errors import InputError, listing
from fconn.io.cohort.runs import too_censored, warn_of_copies, warn_of_left_out
from fconn.io.cohort.what_was_read import acquisition_of, censoring_of
from fconn.io.sources.scan import Run, Scan
from fconn.study.cohort import Cohort, settle
from fconn.study.options import StudyOptions
from fconn.study.roster import make_roster


def from_curves(given: Curves, options: StudyOptions) -> Cohort:
    """Nobody is cropped: NaN at a subject's end could be padding or censoring."""
    if unusable := options.only_for_files():
        raise InputError(
            f"These options apply to reading files, and Curves are already read: "
            f"{listing(unusable)}. Give them to read_curves or extract_curves."
        )
    atlas = options.load_atlas()
    if atlas is not None:
        given = _named_by(atlas, given)
    roster = make_roster([Scan(Path(name), name) for name in given.subjects], options)
    observed = given.observed
    lengths = observed.shape[1] - observed[:, ::-1].argmax(axis=1)  # The rest is padding.
    rows = {name: row for row, name in enumerate(given.subjects)}
    runs = [
        Run(scan, given.values[rows[scan.subject], : lengths[rows[scan.subject]]], (), given.t_r)
        for scan in roster.scans
    ]
    warn_of_copies(runs)
    censored = too_censored(runs, options.cohort_options())
    warn_of_left_out(censored)
    curves = given.select([run.scan.subject for run in runs if run.scan.subject not in censored])
    curves = replace(curves, excluded=given.excluded | censored)
    starts = curves.run_starts or [(0.0,)] * len(curves)
    resampled = {
        name: {"t_r": own.t_r, "n_volumes": len(own.values)}
        for name, own in zip(curves.subjects, valid_samples(curves) or (), strict=False)
        if own and own.values is not None
    }
    return replace(
        settle(curves, curves, roster, {}, options),
        atlas=atlas,
        reading={"Source": f"{len(given)} subjects' curves, given in Python"} | roster.reading,
        acquisition=acquisition_of(runs) | resampled,
        censoring=censoring_of(runs),
        event_files={s: [None] * len(own) for s, own in zip(curves.subjects, starts, strict=True)},
    )


def _named_by(atlas: Atlas, curves: Curves) -> Curves:
    if curves.regions == atlas.regions:
        return replace(curves, modules=atlas.modules, coords=atlas.coords)
    is_unnamed = curves.regions == tuple(map(str, range(len(curves.regions))))
    if is_unnamed and len(curves.regions) == len(atlas.whole):
        curves = replace(curves, regions=atlas.whole.regions)
    present = set(curves.regions)
    if not present <= set(atlas.whole.regions):
        raise InputError(
            f"The curves' {len(present)} regions ({listing(curves.regions, 3)}) are not those of "
            f"atlas {atlas.name} ({listing(atlas.regions, 3)})."
        )
    kept = [index for index, name in enumerate(atlas.regions) if name in present]
    curves = curves.select(regions=pick(atlas.regions, kept))
    return replace(curves, modules=pick(atlas.modules, kept), coords=pick(atlas.coords, kept))

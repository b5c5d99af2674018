"""The estimator that a study's options ask for, and its refits at other amounts of smoothing."""

from collections.abc import Iterable, Iterator
from copy import copy
from typing import Any

import numpy as np
from sklearn.base import clone

from fconn.covariance.base import ThresholdedCovariance
from fconn.covariance.dense import MAX_GRAM_SUBJECTS
from fconn.covariance.estimators import (
    LagSparseCovariance,
    ShrunkSparseCovariance,
    SmoothedSparseCovariance,
    SparseCovariance,
    SparsePrecision,
)
from fconn.covariance.sample import MIN_SUBJECTS
from fconn.covariance.smoothed.bandwidth import choose_bandwidth
from fconn.covariance.smoothed.observations import as_observations
from fconn.covariance.smoothed.presmoothing import gcv_bandwidth, smooth_curves
from fconn.covariance.surface import GridEstimator
from fconn.curves import Curves
from fconn.curves.arrays import centre
from fconn.curves.gaps import check_shared_times
from fconn.errors import InputError, warn
from fconn.study import costs
from fconn.study.options import StudyOptions
from fconn.study.roster import Roster

ON_A_GRID = {
    "surface": SparseCovariance,
    "shrunk": ShrunkSparseCovariance,
    "precision": SparsePrecision,
}
FOLDS = 5
SMOOTHED_GRID = 60
SENSITIVITY_VOLUMES = (2, 4, 8)
SENSITIVITY_SECONDS = 1200  # of one core, for one fit of all groups


def suit_estimator(options: StudyOptions, on_one_clock: bool) -> StudyOptions:
    """The options with an estimator in place of "auto"."""
    if options.estimator != "auto":
        return options
    chosen = copy(options)
    chosen.estimator, chosen.sensitivity = "shrunk" if on_one_clock else "lag", False
    return chosen


def why_chosen(options: StudyOptions) -> str | None:
    if not options.is_auto:
        return None
    if options.estimator == "lag":
        return "the scans do not follow one clock, so a surface over time would be mostly noise"
    return "the scans are time-locked, so covariance can be followed over time"


def smoothing_bandwidth(curves: Curves, options: StudyOptions) -> float:
    """In seconds, one for all groups; 0 for none."""
    if not options.smooth:
        return 0.0
    if not curves.observed.all():
        warn(
            "Smoothing is weaker beside censored volumes, "
            "so unequal censoring can then bias a comparison.",
            "networks",
        )
    return (
        gcv_bandwidth(as_observations(curves))
        if options.smooth == "auto"
        else float(options.smooth)
    )


def check_networks(curves: Curves, roster: Roster, options: StudyOptions) -> None:
    """Refuse now what would else be refused only after all the tests."""
    for name, members, estimator in by_group(_untuned(curves, options), curves, roster):
        estimator.check_curves(members)
        if isinstance(estimator, SparseCovariance) and len(members) <= MAX_GRAM_SUBJECTS:
            check_shared_times(members)  # A study debiases the strengths, which pairs subjects.
        if options.stability and round(len(members) / 2) < MIN_SUBJECTS:
            raise InputError(
                f"--stability needs {MIN_SUBJECTS} subjects in half of each group, and {name} has "
                f"{len(members)} in all."
            )


def make_estimator(curves: Curves, options: StudyOptions) -> ThresholdedCovariance:
    estimator = _untuned(curves, options)
    if not isinstance(estimator, SmoothedSparseCovariance):
        return estimator
    # One bandwidth for all groups, or they would differ by their smoothing alone.
    seen, size = as_observations(curves), _smoothed_grid(curves, options)
    residuals = np.where(np.isnan(curves.values), np.nan, centre(curves.values, axis=0))
    bandwidth = choose_bandwidth(residuals, seen.times, size, "gaussian", False) * seen.span
    step = seen.span / (min(size, len(curves.times)) - 1)
    return estimator.set_params(bandwidth=max(bandwidth, step), domain=seen.domain)


def _untuned(curves: Curves, options: StudyOptions) -> ThresholdedCovariance:
    parameters = options.estimator_parameters()
    if options.estimator == "lag":
        return LagSparseCovariance(max_lag=options.max_lag, **parameters)
    if options.estimator in ON_A_GRID:
        return ON_A_GRID[options.estimator](n_grid=options.n_grid, **parameters)
    return SmoothedSparseCovariance(n_grid=_smoothed_grid(curves, options), **parameters)


def _smoothed_grid(curves: Curves, options: StudyOptions) -> int:
    n_times = len(curves.times)
    named: dict[Any, int] = {"auto": min(n_times, SMOOTHED_GRID), "full": n_times}
    return named.get(options.n_grid) or int(options.n_grid)


def by_group(
    estimator: ThresholdedCovariance, curves: Curves, roster: Roster
) -> Iterator[tuple[str, Curves, ThresholdedCovariance]]:
    """Each group's name, its curves, and an estimator of its own."""
    groups = roster.groups[list(curves.subjects)]
    for name in groups.cat.categories:
        members = curves.select(groups == name)
        members.values.flags.writeable = False  # So the fit need not copy them.
        yield name, members, clone(estimator).set_params(cv=min(FOLDS, len(members) // 2))


def sensitivity_obstacle(curves: Curves, options: StudyOptions) -> str:
    """Why not to refit at other amounts of smoothing, or ""."""
    if curves.compact or costs.of_fits(curves, options) > SENSITIVITY_SECONDS:
        return (
            "The refits at other amounts of smoothing are skipped: at this size they would take "
            "most of the run's time and memory. To see what smoothing does, run with --smooth."
        )
    return ""


def smoothing_sensitivity(
    unsmoothed: Curves,
    roster: Roster,
    estimator: ThresholdedCovariance,
    fits: dict[str, ThresholdedCovariance],
    used: float,
) -> list[dict[str, Any]]:
    """Each group's sparsity at other amounts of pre-smoothing, by cross-validation or FDR."""
    step = float(unsmoothed.times[1] - unsmoothed.times[0])
    selection = {"threshold": "fdr" if estimator.threshold == "fdr" else "cv", "sparsity": None}
    is_same = selection.items() <= estimator.get_params().items()
    rows = {used: _sparsities(f if is_same else f.rethreshold(**selection) for f in fits.values())}
    for volumes in (0, *SENSITIVITY_VOLUMES):
        if volumes * step == used or 8 * volumes > len(unsmoothed.times):
            continue
        other = clone(estimator).set_params(**selection)
        if volumes and isinstance(other, GridEstimator):  # Smooth curves need fewer points.
            in_use = max(len(fit.covariance_.grid) for fit in fits.values())
            other.set_params(n_grid=min(in_use, round(1.25 * len(unsmoothed.times) / volumes)))
        curves = smooth_curves(unsmoothed, volumes * step) if volumes else unsmoothed
        rows[volumes * step] = _sparsities(
            own.fit(part) for _, part, own in by_group(other, curves, roster)
        )
    return [
        {"bandwidth": bandwidth, "sparsity": dict(zip(fits, rows[bandwidth], strict=True))}
        for bandwidth in sorted(rows)
    ]


def _sparsities(fits: Iterable[ThresholdedCovariance]) -> list[float]:
    return [fit.sparsity_ for fit in fits]

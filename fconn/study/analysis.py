"""Estimating and comparing the groups of a cohort."""

from typing import Any

import numpy as np
from sklearn.base import clone

from fconn.covariance.base import ThresholdedCovariance
from fconn.covariance.estimators import (
    LagSparseCovariance,
    SmoothedSparseCovariance,
    SparseCovariance,
)
from fconn.covariance.smoothed.bandwidth import choose_bandwidth
from fconn.covariance.smoothed.observations import as_observations
from fconn.covariance.smoothed.presmoothing import gcv_bandwidth, smooth_curves
from fconn.curves import Curves, centre
from fconn.errors import InputError, warn
from fconn.inference.compare import compare_groups
from fconn.inference.result import Comparison
from fconn.io.store.results import BASELINE, MAIN
from fconn.study.options.analysis import StudyOptions
from fconn.study.roster import Roster

FOLDS = 5
SMOOTHED_GRID = 60
SENSITIVITY_VOLUMES = (2, 4, 8)


def smoothing_bandwidth(curves: Curves, options: StudyOptions) -> float:
    """In seconds, one for all groups; 0 for none."""
    if not options.smooth:
        return 0.0
    if curves.t_r is None:
        raise InputError("--smooth is in seconds, so it needs the repetition time: give --t-r.")
    if not curves.observed.all():
        warn(
            "Smoothing is weaker beside censored volumes, "
            "so unequal censoring can then bias a comparison."
        )
    return (
        gcv_bandwidth(as_observations(curves))
        if options.smooth == "auto"
        else float(options.smooth)
    )


def make_estimator(curves: Curves, options: StudyOptions) -> ThresholdedCovariance:
    parameters = options.estimator_parameters()
    if options.estimator == "lag":
        return LagSparseCovariance(max_lag=options.max_lag, **parameters)
    if options.estimator == "surface":
        return SparseCovariance(n_grid=options.n_grid, **parameters)
    n_times = len(curves.times)
    named: dict[Any, int] = {"auto": min(n_times, SMOOTHED_GRID), "full": n_times}
    size = named.get(options.n_grid) or int(options.n_grid)
    # One bandwidth for all groups, or they would differ by their smoothing alone.
    seen = as_observations(curves)
    residuals = np.where(np.isnan(curves.values), np.nan, centre(curves.values, axis=0))
    bandwidth = choose_bandwidth(residuals, seen.times, size, "gaussian", False) * seen.span
    step = seen.span / (min(size, n_times) - 1)
    return SmoothedSparseCovariance(
        n_grid=size, bandwidth=max(bandwidth, step), domain=seen.domain, **parameters
    )


def fit_groups(
    estimator: ThresholdedCovariance, curves: Curves, roster: Roster
) -> dict[str, ThresholdedCovariance]:
    groups = roster.groups[list(curves.subjects)]
    fits = {}
    for name in groups.cat.categories:
        members = curves.select(groups == name)
        fits[name] = clone(estimator).set_params(cv=min(FOLDS, len(members) // 2)).fit(members)
    return fits


def compare(curves: Curves, roster: Roster, options: StudyOptions) -> dict[str, Comparison]:
    if not options.permutations or (roster.score is None and roster.groups.nunique() < 2):
        return {}
    kept = list(curves.subjects)
    estimators = {MAIN: "lag" if options.estimator == "lag" else "surface", BASELINE: "pearson"}
    return {
        folder: compare_groups(
            curves,
            (roster.groups if roster.score is None else roster.score)[kept],
            roster.covariates.loc[kept] if len(roster.covariates.columns) else None,
            None if roster.blocks is None else roster.blocks[kept],
            options.permutations,
            options.seed,
            estimator=estimator,
            max_lag=options.max_lag,
            continuous=roster.score is not None,
            n_jobs=options.n_jobs,
        )
        for folder, estimator in estimators.items()
    }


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
    rows = {used: {name: fit.rethreshold(**selection) for name, fit in fits.items()}}
    for volumes in (0, *SENSITIVITY_VOLUMES):
        if volumes * step == used or 8 * volumes > len(unsmoothed.times):
            continue
        other = clone(estimator).set_params(**selection)
        if volumes and isinstance(other, SparseCovariance):  # Smooth curves need fewer points.
            in_use = max(len(fit.covariance_.grid) for fit in fits.values())
            other.set_params(n_grid=min(in_use, round(1.25 * len(unsmoothed.times) / volumes)))
        curves = smooth_curves(unsmoothed, volumes * step) if volumes else unsmoothed
        rows[volumes * step] = fit_groups(other, curves, roster)
    return [
        {
            "bandwidth": bandwidth,
            "sparsity": {name: fit.sparsity_ for name, fit in rows[bandwidth].items()},
        }
        for bandwidth in sorted(rows)
    ]

"""Options that are valid, yet unlikely to be what was meant."""

import numpy as np

from fconn.covariance.base import ThresholdedCovariance
from fconn.curves import Curves
from fconn.errors import InputError, warn
from fconn.inference import significance
from fconn.inference.result import Comparison
from fconn.study.options import MAX_LAG, StudyOptions

USUAL_ALPHA = 0.2
FEW_SUBSAMPLES = 10
FEW_GRID_POINTS = 5
SMALL_GROUP = 20


def warn_of_options(options: StudyOptions) -> None:
    """Warn of what can be told before anything is read."""
    alpha, permutations = options.alpha, options.permutations
    if alpha > USUAL_ALPHA:
        hint = f" For {alpha:.0%} confidence, give {1 - alpha:.3g}." if 0.8 <= alpha < 1 else ""
        warn(f"--alpha {alpha:g} is an error rate: it lets that share of pure noise pass.{hint}")
    compares = any(
        (options.group_by, options.score, options.paired, options.model, options.group[1:])
    )
    tests_something = permutations and (compares or options.contrast or options.tests)
    if tests_something and alpha * (permutations + 1) < 1 - 1e-9:
        warn(
            f"With --permutations {permutations} no permutation p-value can fall below "
            f"{1 / (permutations + 1):.2g}, so none can reach --alpha {alpha:g}."
        )
    if options.max_lag != MAX_LAG and not (options.is_auto or _uses_lags(options)):
        warn("--max-lag has no effect without --estimator lag or --tests lag.")
    if 0 < options.stability < FEW_SUBSAMPLES:
        warn(f"--stability {options.stability} is a number of subsamples; 50 is usual.")
    if options.sparsity is not None and not 0.2 < options.sparsity < 1:
        warn(
            f"--sparsity {options.sparsity:g} is the share of zeros, so "
            f"{1 - options.sparsity:.0%} of the matrix is kept. For a density of 15%, give 0.85."
        )
    if isinstance(options.n_grid, int):
        if options.estimator == "lag":
            warn("--n-grid has no effect with --estimator lag.")
        elif options.n_grid < FEW_GRID_POINTS:
            warn(f"--n-grid {options.n_grid} keeps only {options.n_grid} time points of each scan.")


def _uses_lags(options: StudyOptions) -> bool:
    return "lag" in (options.estimator, *(options.tests or ()))


def check_times(options: StudyOptions, curves: Curves) -> None:
    """Refuse or warn of times that do not suit these scans."""
    if curves.t_r is None:
        if options.smooth:
            raise InputError("--smooth is in seconds, so it needs the repetition time: give --t-r.")
        warn("The repetition time is unknown, so times and lags count volumes: give --t-r.")
    elif options.smooth and not isinstance(options.smooth, str):
        length = curves.t_r * len(curves.times)
        setting = f"--smooth {options.smooth:g} is a bandwidth in seconds"
        if options.smooth > length:
            raise InputError(
                f"{setting}, and the scans last {length:g} s: every curve would become a straight "
                f"line. A few repetition times, such as {2 * curves.t_r:g}, is usual."
            )
        if options.smooth > length / 8:
            warn(f"{setting}, and the scans last {length:g} s: only their slowest drift is left.")
        elif options.smooth < curves.t_r / 3:
            warn(f"{setting}, and volumes are {curves.t_r:g} s apart: it smooths next to nothing.")
    if _uses_lags(options) and options.max_lag > max(MAX_LAG, len(curves.times) / 4):
        warn(
            f"--max-lag {options.max_lag} counts volumes, and the scans have {len(curves.times)}: "
            "the longest lags are mostly noise."
        )


def warn_of_fits(options: StudyOptions, fits: dict[str, ThresholdedCovariance]) -> None:
    """Warn where the networks, or the measures on them, say little."""
    if (smallest := min(len(fit.subjects_) for fit in fits.values())) < SMALL_GROUP:
        warn(
            f"With only {smallest} subjects in a group, "
            "expect the network to change from sample to sample."
        )
    empty = all(fit.support_.sum() <= len(fit.support_) for fit in fits.values())
    if empty and not isinstance(options.threshold, str):
        warn(f"--threshold {options.threshold:g} is above every edge's statistic, so none is kept.")


def warn_of_tests(options: StudyOptions, tests: dict[str, Comparison], any_ran: bool) -> None:
    idle = {"--covariates": options.covariates, "--blocks": options.blocks}
    idle |= {"--families": options.families, "--edges-of": options.edges_of}
    if not any_ran and (given := [flag for flag, value in idle.items() if value]):
        why = "no groups, score or contrast" if options.permutations else "--permutations 0"
        warn(
            f"{' and '.join(given)} had no effect: with {why} there is no test to adjust, "
            "and networks are never adjusted.",
            "fix",
        )
    if len(options.contrasts) > 1:
        warn(
            f"Each of the {len(options.contrasts)} contrasts is corrected over its own edges, and "
            "not for the other contrasts. The first is the primary test.",
            "interpret",
        )
    for folder, test in tests.items():
        passing = np.triu(significance.passes(test, options.alpha), 1)
        if len(kept := test.kept()) and (listed := passing[tuple(kept.T)].sum()) < passing.sum():
            warn(
                f"{folder}/subjects.tsv has the strongest {listed:,} of the {passing.sum():,} "
                "significant edges. fconn.Coupling gives each subject's value for any edge.",
                "info",
            )

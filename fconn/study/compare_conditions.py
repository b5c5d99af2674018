"""Contrasts between task conditions, from events as users hold them."""

from collections.abc import Sequence

from fconn.curves import Curves, as_curves
from fconn.inference.contrast import contrast_test
from fconn.inference.data import TestData
from fconn.inference.designs import PerSubject, Seed, make_design
from fconn.inference.findings import CouplingComparison
from fconn.inference.permutations import Permutations
from fconn.io.cohort.events import Events, read_events


def compare_conditions(
    curves: Curves,
    events: Events,
    contrast: str | Sequence[str],
    groups: PerSubject | None = None,
    covariates: PerSubject | None = None,
    blocks: PerSubject | None = None,
    n_permutations: int = 5000,
    random_state: Seed = 0,
    *,
    continuous: bool | None = None,
    condition_column: str | None = None,
    event_units: str | None = None,
    weights: bool = True,
    nbs_threshold: float = 0.01,
    n_jobs: int | None = None,
) -> CouplingComparison:
    r"""Test whether coupling differs between conditions of a task or film.

    It takes block and event-related designs, and allows for the haemodynamic delay. Each subject's
    own evoked response is removed first, and so are changes in amplitude: both look like coupling.

    Parameters
    ----------
    curves : Curves
        With their repetition time: ``fconn.Curves(values, t_r=2)``. Censored volumes are NaN.
    events : path, DataFrame, list or mapping
        A BIDS events table (onset, duration, trial_type), or anything else that `read_events`
        takes; one for all, or one per subject, or one per subject and joined run. Onsets are in
        seconds from the run's first acquired volume.
    contrast : str or pair of str
        ``"A - B"``. Time outside all events is called ``baseline``, unless some events are.
        Conditions may be pooled or weighted, as in ``"2back_* - 0back_*"``, ``"a + b - c - d"``
        and ``"2*a - b - c"``; each side is then their mean. ``"A:rating"`` asks whether coupling
        during A follows that column of the events.
    groups : array-like, Series or mapping, optional
        With labels or a score, the test is whether the contrast differs between the groups or
        changes with the score. Without, it is whether the contrast differs from 0.
    covariates : array-like or DataFrame, optional
        One row per subject.
    blocks : array-like or Series, optional
        The site, or the person. Without groups, blocks that all hold fewer than ten scans count
        as people or families, whose signs are flipped together.
    condition_column, event_units : str, optional
        As in `read_events`.
    n_permutations, random_state, continuous, weights, nbs_threshold, n_jobs
        As in `compare_groups`.

    Returns
    -------
    CouplingComparison
        Its ``estimate`` is the correlation in A minus that in B; with groups, the later group's
        contrast minus the earlier's.

    Notes
    -----
    For the cleaned, z-scored curves :math:`x` and :math:`y` with correlation :math:`r`, the series
    :math:`xy - r (x^2 + y^2) / 2` is regressed on every condition's boxcar convolved with the
    canonical haemodynamic response. The difference of two slopes is the subject's value. The
    evoked response is removed on a flexible basis (Cole et al. 2019, NeuroImage 189).
    """
    permutations = Permutations(n_permutations, random_state, nbs_threshold, n_jobs)
    curves = as_curves(curves, pad=True)
    tables = read_events(events, curves, condition_column=condition_column, event_units=event_units)
    data = TestData(curves, tables, contrast, weights=weights)
    design = make_design(curves.subjects, groups, covariates, blocks, continuous)
    return contrast_test(data, design, permutations)

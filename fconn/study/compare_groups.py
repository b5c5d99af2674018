"""Permutation tests of coupling: between groups, against a score, and over time."""

from typing import Any, Literal, TypeAlias, overload

from numpy.typing import ArrayLike

from fconn.covariance.estimators import LagSparseCovariance, SparseCovariance
from fconn.curves import Curves, as_curves
from fconn.errors import InputError
from fconn.inference.coupling_tests import over_time_test
from fconn.inference.data import TestData
from fconn.inference.designs import PerSubject, Seed, make_design
from fconn.inference.findings import CouplingComparison
from fconn.inference.pattern.result import PatternComparison
from fconn.inference.permutations import Permutations
from fconn.inference.regions.result import RegionComparison
from fconn.inference.registry import comparison
from fconn.inference.result import Comparison
from fconn.io.cohort.events import Events, read_events

CurvesLike: TypeAlias = Curves | ArrayLike


# These tell editors which result each test gives. Only the first spells the arguments out.
@overload
def compare_groups(
    curves: CurvesLike,
    groups: PerSubject,
    covariates: PerSubject | None = ...,
    blocks: PerSubject | None = ...,
    n_permutations: int = ...,
    random_state: Seed = ...,
    *,
    estimator: Literal["surface", "lag", "pearson"] | SparseCovariance | LagSparseCovariance = ...,
    max_lag: int = ...,
    continuous: bool | None = ...,
    events: Events | None = ...,
    weights: bool = ...,
    nbs_threshold: float = ...,
    n_jobs: int | None = ...,
) -> Comparison: ...
@overload
def compare_groups(
    *args: Any, estimator: Literal["coupling"], **options: Any
) -> CouplingComparison: ...
@overload
def compare_groups(
    *args: Any, estimator: Literal["pattern"], **options: Any
) -> PatternComparison: ...
@overload
def compare_groups(
    *args: Any, estimator: Literal["regions"], **options: Any
) -> RegionComparison: ...
@overload
def compare_groups(*args: Any, estimator: str, **options: Any) -> Any: ...
def compare_groups(  # type: ignore[misc]
    curves: CurvesLike,
    groups: PerSubject,
    covariates: PerSubject | None = None,
    blocks: PerSubject | None = None,
    n_permutations: int = 5000,
    random_state: Seed = 0,
    *,
    estimator: str | SparseCovariance | LagSparseCovariance = "surface",
    max_lag: int = 5,
    continuous: bool | None = None,
    events: Events | None = None,
    weights: bool = True,
    nbs_threshold: float = 0.01,
    n_jobs: int | None = None,
) -> Any:
    r"""Test whether connectivity differs between groups, or changes with a score.

    Most studies ask three things in turn: is there a difference (``estimator="pattern"``), in
    which regions (``"regions"``), and on which edges (``"coupling"``). Each finds far more than
    the default. Every test reads all edges, before any thresholding. For visits, interactions and
    families, see `compare`.

    Parameters
    ----------
    curves : Curves, array of shape (n_subjects, n_times, n_regions), or list of arrays
        Censored volumes are NaN. Scans may differ in length, except for the surface test.
    groups : array-like, Series or mapping
        A label or a score per subject. Numbers count as a score if they have fractions or more
        than five values. Pandas objects indexed by subject name are matched by name, everything
        else by position.
    covariates : array-like or DataFrame, optional
        One row per subject; text columns are categories.
    blocks : array-like or Series, optional
        Subjects are exchanged only within a block, and blocks may differ in connectivity. Give
        the site; or for a paired design, the person.
    n_permutations : int, default 5000
        How often the groups are shuffled.
    random_state : int, Generator or None, default 0
        The seed of the shuffles.
    estimator : str or an estimator, default "surface"
        ``"pattern"`` tests the whole network, ``"regions"`` each region, and ``"coupling"`` each
        edge's steady, delayed and changing coupling. ``"pearson"`` compares correlations, ``"lag"``
        covariance by lag and ``"surface"`` whole covariance surfaces. The last two scale nothing,
        so call `Curves.scale` first.
    max_lag : int, default 5
        For the lag test, in volumes.
    continuous : bool, optional
        Whether ``groups`` is a score, where the rule above would be wrong.
    events : path, DataFrame, list or mapping, optional
        A task's events, as `compare_conditions` takes them. Each subject's own response to them is
        removed first, so that activation does not pass for coupling. Not for the surface, lag and
        Pearson tests.
    weights : bool, default True
        Whether scans count by their number of independent volumes, in the test and its estimates.
        The result's ``weights`` shows them. The surface, lag and Pearson tests never weigh.
    nbs_threshold : float, default 0.01
        The p-value at which an edge enters the network-based statistic.
    n_jobs : int, optional
        Threads; by default every core. An active Dask client takes the work instead.

    Returns
    -------
    Comparison, CouplingComparison, PatternComparison or RegionComparison
        The last three come from the coupling, pattern and regional tests.

    Notes
    -----
    For z-scored curves with cross-correlation :math:`c(h)` and :math:`r = c(0)`, steady coupling
    is :math:`\operatorname{artanh} r`; delayed coupling is :math:`c(h) - c(-h)` at 2, 4 and 6 s;
    changing coupling is the first 3 and the first 19 cosine coefficients of
    :math:`(xy - r (x^2 + y^2) / 2) / (1 - r^2)`, after the mean response and the amplitude are
    taken out. The kinds get 0.6, 0.15 and 0.25 of the family-wise error rate.
    """
    if isinstance(estimator, LagSparseCovariance):
        max_lag, estimator = estimator.max_lag, "lag"
    elif isinstance(estimator, SparseCovariance):
        estimator = "surface"
    test = comparison(estimator, has_events=events is not None)
    permutations = Permutations(n_permutations, random_state, nbs_threshold, n_jobs)
    curves = as_curves(curves, pad=not test.same_length)
    tables = () if events is None else read_events(events, curves)
    data = TestData(curves, tables, max_lag=max_lag, weights=weights)
    if groups is None:
        raise InputError("groups needs one entry per subject; got None.")
    design = make_design(data.curves.subjects, groups, covariates, blocks, continuous)
    return test.run(data, design, permutations)


def coupling_over_time(
    curves: CurvesLike,
    covariates: PerSubject | None = None,
    blocks: PerSubject | None = None,
    n_permutations: int = 5000,
    random_state: Seed = 0,
    *,
    weights: bool = True,
    nbs_threshold: float = 0.01,
    n_jobs: int | None = None,
) -> CouplingComparison:
    """Test, in one group, which edges' correlation changes over a film or task, and when.

    It needs no events, only that everyone met the same things at the same times. The mean
    response, changes in amplitude and filter transients are taken out first, since each of them
    looks like a change in coupling. The null comes from flipping the sign of each person's course.

    Parameters
    ----------
    curves : Curves, array of shape (n_subjects, n_times, n_regions), or list of arrays
        Censored volumes are NaN.
    covariates : array-like or DataFrame, optional
        One row per subject. The test is of the course at their average.
    blocks : array-like or Series, optional
        The person or family, if scans are related (most blocks under ten scans); else the site.
    n_permutations, random_state, weights, nbs_threshold, n_jobs
        As in `compare_groups`.

    Returns
    -------
    CouplingComparison
        Its ``time_course(j, k)`` is an edge's correlation over time with a confidence band, and
        ``intervals()`` says when it departs from its average.
    """
    permutations = Permutations(n_permutations, random_state, nbs_threshold, n_jobs)
    data = TestData(as_curves(curves, pad=True), weights=weights)
    design = make_design(data.curves.subjects, None, covariates, blocks)
    return over_time_test(data, design, permutations)

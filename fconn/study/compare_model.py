"""The test of one term of a model, from a table and events as users hold them."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, overload

import pandas as pd

from fconn.curves import as_curves
from fconn.errors import InputError
from fconn.inference.chosen_edges import edge_mask
from fconn.inference.data import TestData
from fconn.inference.designs import Seed
from fconn.inference.designs.term import term_design
from fconn.inference.findings import CouplingComparison
from fconn.inference.pattern.result import PatternComparison
from fconn.inference.permutations import Permutations
from fconn.inference.regions.result import RegionComparison
from fconn.inference.registry import TESTS, comparison
from fconn.inference.result import Comparison
from fconn.io.cohort.events import Events, read_events
from fconn.study.compare_groups import CurvesLike


# These tell editors which result each test gives. Only the first spells the arguments out.
@overload
def compare(
    curves: CurvesLike,
    table: pd.DataFrame | Mapping[str, Any],
    model: str,
    effect: str | None = ...,
    *,
    people: str | None = ...,
    families: str | None = ...,
    sites: str | None = ...,
    reference: Mapping[str, object] | None = ...,
    estimator: Literal["coupling"] = ...,
    events: Events | None = ...,
    contrast: str | Sequence[str] | None = ...,
    condition_column: str | None = ...,
    event_units: str | None = ...,
    edges_of: str | Sequence[str | int] | None = ...,
    weights: bool = ...,
    n_permutations: int = ...,
    random_state: Seed = ...,
    nbs_threshold: float = ...,
    n_jobs: int | None = ...,
) -> CouplingComparison: ...
@overload
def compare(*args: Any, estimator: Literal["pearson"], **options: Any) -> Comparison: ...
@overload
def compare(*args: Any, estimator: Literal["pattern"], **options: Any) -> PatternComparison: ...
@overload
def compare(*args: Any, estimator: Literal["regions"], **options: Any) -> RegionComparison: ...
@overload
def compare(*args: Any, estimator: str, **options: Any) -> Any: ...
def compare(  # type: ignore[misc]
    curves: CurvesLike,
    table: pd.DataFrame | Mapping[str, Any],
    model: str,
    effect: str | None = None,
    *,
    people: str | None = None,
    families: str | None = None,
    sites: str | None = None,
    reference: Mapping[str, object] | None = None,
    estimator: str = "coupling",
    events: Events | None = None,
    contrast: str | Sequence[str] | None = None,
    condition_column: str | None = None,
    event_units: str | None = None,
    edges_of: str | Sequence[str | int] | None = None,
    weights: bool = True,
    n_permutations: int = 5000,
    random_state: Seed = 0,
    nbs_threshold: float = 0.01,
    n_jobs: int | None = None,
) -> Any:
    """Test one term of a model, such as whether one arm of a trial changes more than another.

    Scans may be repeated, related and from several sites, and people may have missed visits.

    Parameters
    ----------
    curves : Curves, array of shape (n_scans, n_times, n_regions), or list of arrays
        Censored volumes are NaN.
    table : DataFrame or mapping of columns
        A row per scan: by name if the index holds the scans' names, else by position.
    model : str
        Columns joined by ``+``, ``*`` and ``:``, as in ``"arm * visit + age"``. Text is a
        category. ``category(x)``, ``number(x)``, ``trend(x)`` and ``change(x)`` say how to read a
        column. The formula is never run as code.
    effect : str, optional
        The term to test, such as ``"arm:visit"``, or a planned contrast, such as
        ``"group[a - b]"``. It may be left out where one term holds every column of the model.
        With a ``contrast``, ``"1"`` tests whether its mean differs from 0.
    people, families, sites : str, optional
        Columns of the table. Each person must lie in one family, and each family in one site.
        Without them, every scan counts as independent.
    reference : mapping, optional
        A column's baseline level, as in ``{"arm": "placebo"}``. By default it is an obvious one,
        such as pre, control or placebo, or else the first. ``result.question.model`` says which.
    estimator : {"coupling", "pattern", "regions", "pearson"}, default "coupling"
        The test, as in `compare_groups`.
    events, contrast, condition_column, event_units : optional
        As in `compare_conditions`. With events alone, each scan's response to them is removed.
        With a contrast too, the model is of that contrast's values. Not for the Pearson test.
    edges_of : str or list, optional
        Regions or modules. Only edges with an end among them are tested and corrected over.
    weights, n_permutations, random_state, nbs_threshold, n_jobs
        As in `compare_groups`.

    Returns
    -------
    result
        As from `compare_groups`. An estimate is a level minus the baseline. For an interaction,
        the ``levels`` hold each group's change or slope, and the estimate is their difference.
    """
    test = comparison(estimator, has_events=events is not None and contrast is None, of_model=True)
    permutations = Permutations(n_permutations, random_state, nbs_threshold, n_jobs)
    curves = as_curves(curves, pad=True)
    relations = {"people": people, "families": families, "sites": sites}
    design = term_design(curves.subjects, table, model, effect, reference=reference, **relations)
    if contrast is None and design.one_group:
        raise InputError('The effect "1" is the mean of a contrast: give events and a contrast.')
    if contrast is not None and (events is None or not test.for_contrasts):
        raise InputError("A contrast needs events, and the coupling, pattern or regions test.")
    edges = None if edges_of is None else edge_mask(curves.regions, curves.modules, edges_of)
    tables = []
    if events is not None:
        tables = read_events(
            events, curves, condition_column=condition_column, event_units=event_units
        )
    data = TestData(curves, tables, contrast, weights=weights, edges=edges)
    test = test if contrast is None else TESTS[test.for_contrasts]
    return test.run(data, design, permutations)

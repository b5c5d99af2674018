"""Per-subject coupling as features for scikit-learn."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import accumulate, combinations
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from fconn.coupling.measures import MEASURES, Measure
from fconn.coupling.regional import LAG_SECONDS
from fconn.coupling.response import Remover
from fconn.coupling.scans import Scans
from fconn.coupling.tiles import Tile, edge_tiles
from fconn.coupling.values import EdgeValues
from fconn.coupling.whitening import Whitened, Whitening, scan_matrices
from fconn.curves import Curves, as_curves
from fconn.curves.own_samples import valid_samples
from fconn.errors import InputError, check_choice
from fconn.inference.coupling_tests import coupling_values
from fconn.inference.data import TestData
from fconn.inference.designs import PerSubject, make_design
from fconn.io.cohort.events import Events, read_events
from fconn.resources import check_memory

TILE_SIDE = 32
ScansLike: TypeAlias = Curves | ArrayLike | Sequence[Curves]


class Coupling(TransformerMixin, BaseEstimator):
    """Each subject's steady, delayed and changing coupling, for every pair of regions.

    `fit` reads no labels. It learns the whitening, and for changing coupling the mean response and
    the amplitude over time, so nothing leaks from held-out subjects. Steady and delayed coupling
    keep any response to a task or film. The coupling test removes that with the help of the
    labels: `tested_values` gives the values that it tests.

    Parameters
    ----------
    kinds : str or sequence of str, default ("steady", "delayed", "changing")
        Steady gives one feature per edge, the Fisher z of Pearson's r. Delayed gives three,
        c(h) - c(-h) at 2, 4 and 6 s, positive where the first region leads. Changing gives up
        to 19, the cosine coefficients of the correlation's course, slowest first.
    t_r : float, optional
        The repetition time of arrays, in seconds. Without one, lags are 1, 2 and 3 volumes.
    whiten : bool, default False
        Take steady and delayed coupling between curves that are whitened across regions, as the
        pattern test does. Delayed then gives one feature per edge, at 2 s. These need no scaling.
        Each mixes many regions, so do not read it as one edge.

    Attributes
    ----------
    regions_ : tuple of str
        The regions' names.

    Examples
    --------
    >>> import numpy as np
    >>> scans = np.random.default_rng(0).normal(size=(10, 60, 3))
    >>> coupling = Coupling(kinds=("steady", "delayed"), t_r=2)
    >>> coupling.fit_transform(scans).shape
    (10, 12)
    >>> coupling.get_feature_names_out()[[0, 3]].tolist()
    ['steady:0--1', 'delayed_2s:0--1']
    """

    def __init__(
        self,
        kinds: str | Sequence[str] = ("steady", "delayed", "changing"),
        *,
        t_r: float | None = None,
        whiten: bool = False,
    ) -> None:
        self.kinds = kinds
        self.t_r = t_r
        self.whiten = whiten

    def fit(self, X: ScansLike, y: ArrayLike | None = None) -> Self:
        """Fit Curves, an (n_subjects, n_times, n_regions) array, or a list of scans."""
        measures, curves = self._measures(), self._curves(X)
        scans = Scans.from_curves(curves)
        ends = len(scans.times) - scans.observed[:, ::-1].argmax(axis=1)
        mean = np.full((len(curves), 1), len(curves) ** -0.5)
        if any(measure.on_the_clock for measure in measures) and len(curves) < 2:
            raise InputError("Changing coupling learns a mean response: fit 2 subjects or more.")
        response = Remover.learn(scans, mean, mean, int(np.median(ends))).response
        self.regions_, self._response, self._mean = curves.regions, response, mean[0, 0]
        self._kinds = [measure(scans, response.window, False) for measure in measures]
        self._clock = replace(scans, curves=scans.curves[:0].copy(), observed=scans.observed[:0])
        self._whitening = None
        if self.whiten:
            self._whitening = Whitening.learn(self._matrices(X, scans), np.ones(len(curves)))
        return self

    def transform(self, X: ScansLike) -> np.ndarray:
        """(n_subjects, n_features): kind by kind, value by value, and edges in row order."""
        check_is_fitted(self)
        curves = self._curves(X)
        n, p = len(curves), len(self.regions_)
        unnamed = tuple(map(str, range(p)))
        named = unnamed not in (curves.regions, self.regions_)
        if len(curves.regions) != p or (named and curves.regions != self.regions_):
            raise InputError(f"These curves do not have the {p} regions that were fitted.")
        scans = Scans.from_curves(curves)
        if scans.in_seconds != self._clock.in_seconds:
            raise InputError("Only one of these and the fitted curves has a repetition time.")
        _check_size(n, sum(len(self._labels(kind)) for kind in self._kinds), p)
        whitened = self._whitening and self._whitening.apply(self._matrices(X, scans))
        features = []
        for kind in self._kinds:
            if kind.on_the_clock:
                features.append(_features(self._on_the_clock(scans, kind)))
            elif whitened and kind.name in whitened._fields:
                features.append(getattr(whitened, kind.name))
            else:
                each = [
                    (rows, _features(self._alone(own, kind))) for rows, own in self._rates(X, scans)
                ]
                features.append(_in_order(each))
        return np.hstack(features, dtype=float)

    def tested_values(
        self,
        curves: Curves | ArrayLike,
        groups: PerSubject,
        covariates: PerSubject | None = None,
        blocks: PerSubject | None = None,
        *,
        events: Events | None = None,
        continuous: bool | None = None,
    ) -> pd.DataFrame:
        """The very values that ``compare_groups(estimator="coupling")`` tests, given the same.

        It needs no `fit`, and never whitens. The responses that it removes are learnt with the
        labels of all subjects, so do not cross-validate a model on these values.

        Parameters
        ----------
        curves, groups, covariates, blocks, events, continuous
            As in `compare_groups`.

        Returns
        -------
        DataFrame
            A row for each subject, not adjusted for covariates, and a column for each feature.
        """
        curves, measures = self._curves(curves), self._measures()
        data = TestData(curves, () if events is None else read_events(events, curves))
        design = make_design(curves.subjects, groups, covariates, blocks, continuous)
        source = coupling_values(data, design, measures)
        labels = [label for measure in source.measures for label in measure.features()]
        _check_size(len(curves), len(labels), len(curves.regions))
        return pd.DataFrame(_features(source), curves.subjects, _names(labels, curves.regions))

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> np.ndarray:
        """Such as ``steady:A--B``, ``delayed_2s:A--B`` and ``whitened_steady:A--B``."""
        check_is_fitted(self)
        return _names(
            [label for kind in self._kinds for label in self._labels(kind)], self.regions_
        )

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array, tags.input_tags.two_d_array = True, False
        tags.input_tags.allow_nan = True
        return tags

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle may hold an earlier release's records of the measures."""
        super().__setstate__({"whiten": False, "_whitening": None} | state)
        if hasattr(self, "_kinds"):
            known, window = {kind.name: kind for kind in MEASURES}, self._response.window
            self._kinds = [known[kind.name](self._clock, window, False) for kind in self._kinds]

    def _measures(self) -> list[type[Measure]]:
        names = (self.kinds,) if isinstance(self.kinds, str) else tuple(self.kinds)
        known = {measure.name: measure for measure in MEASURES}
        for name in names or ("",):
            check_choice("A kind", name, known)
        return [known[name] for name in dict.fromkeys(names)]

    def _labels(self, kind: Measure) -> list[str]:
        whitened = self._whitening and kind.name in Whitened._fields
        return [f"whitened_{kind.name}"] if whitened else kind.features()

    def _matrices(self, X: ScansLike, scans: Scans) -> np.ndarray:
        lag = max(LAG_SECONDS, self._clock.step) if scans.in_seconds else 1
        batches = ((rows, own, b) for rows, own in self._rates(X, scans) for b in own.batches())
        return _in_order([(rows[b], scan_matrices(own, lag, b)[0]) for rows, own, b in batches])

    def _rates(self, X: ScansLike, scans: Scans) -> Iterator[tuple[np.ndarray, Scans]]:
        """Each scan's own samples, where the repetition times are mixed."""
        given = _curves_in(X)
        if not any(any(valid_samples(part) or ()) for part in given):
            yield np.arange(len(scans.curves)), scans
            return
        own = [
            (start + rows, curves)
            for start, part in zip(accumulate(map(len, given), initial=0), given, strict=False)
            for rows, curves in part.by_rate()
        ]
        for t_r in {curves.t_r for _, curves in own}:
            places, alike = zip(*(pair for pair in own if pair[1].t_r == t_r), strict=True)
            yield np.concatenate(places), Scans.from_curves(_joined(alike))

    def _alone(self, scans: Scans, kind: Measure) -> EdgeValues:
        unused = Remover(self._response, *np.zeros((3, len(scans.curves), 1)))
        return EdgeValues(scans, unused, [kind], beyond_response=False, together=False)

    def _on_the_clock(self, scans: Scans, kind: Measure) -> EdgeValues:
        mean = np.full((len(scans.curves), 1), self._mean)
        if not np.isclose(scans.step, self._clock.step):
            raise InputError(
                f"Changing coupling was fitted at a repetition time of {self._clock.step:g}, "
                f"and these curves have {scans.step:g}."
            )
        scans = scans.of_length(len(self._clock.times))
        remover = Remover.prepare(self._response, scans, mean, mean)
        return EdgeValues(scans, remover, [kind], beyond_response=False, together=False)

    def _curves(self, X: ScansLike) -> Curves:
        curves = _joined(given) if (given := _curves_in(X)) else as_curves(X, pad=True)
        if self.t_r is None or curves.t_r == self.t_r:
            return curves
        if curves.t_r is not None:
            raise InputError(f"t_r is {self.t_r:g}, but these curves have {curves.t_r:g}.")
        return Curves(curves.values, regions=curves.regions, t_r=self.t_r)


def _curves_in(X: Any) -> Sequence[Curves]:
    """scikit-learn's splitters hand over a list of one-subject Curves."""
    given = X if isinstance(X, Sequence) else [X]
    return given if all(isinstance(item, Curves) for item in given) else []


def _joined(parts: Sequence[Curves]) -> Curves:
    if len(parts) == 1:
        return parts[0]
    first = max(parts, key=lambda part: len(part.times))
    if any((part.regions, part.t_r) != (first.regions, first.t_r) for part in parts):
        raise InputError("These Curves differ in their regions or repetition time.")
    values = as_curves([scan for part in parts for scan in part.values], pad=True).values
    return Curves(values, first.times, regions=first.regions, t_r=first.t_r)


def _features(source: EdgeValues) -> np.ndarray:
    n, p, _ = source.scans.curves.shape
    counts = [len(measure.features()) for measure in source.measures]
    place = np.zeros((p, p), dtype=int)
    place[np.triu_indices(p, 1)] = np.arange(p * (p - 1) // 2)
    features = np.empty((n, sum(counts), p * (p - 1) // 2), np.float32)
    for pairs in edge_tiles(np.zeros(p, dtype=int), TILE_SIDE):
        parts = source.split(source.of(np.unique(pairs)).values(Tile(pairs)))
        rows = [values[:, -count:] for (_, values), count in zip(parts, counts, strict=True)]
        features[:, :, place[tuple(pairs.T)]] = np.hstack(rows)
    return features.reshape(n, -1)


def _in_order(parts: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    rows, values = map(np.concatenate, zip(*parts, strict=True))
    return values[np.argsort(rows)]


def _names(labels: list[str], regions: tuple[str, ...]) -> np.ndarray:
    edges = [f"{a}--{b}" for a, b in combinations(regions, 2)]
    return np.array([f"{label}:{edge}" for label in labels for edge in edges], dtype=object)


def _check_size(n: int, rows: int, p: int) -> None:
    check_memory(6.0 * n * rows * p * (p - 1), "These features", "Use fewer kinds or regions.")

"""Per-subject coupling as features for scikit-learn."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from fconn.coupling.measures import MEASURES, Measure
from fconn.coupling.response import Remover
from fconn.coupling.scans import Scans
from fconn.coupling.tiles import Tile, edge_tiles
from fconn.coupling.values import EdgeValues
from fconn.curves import Curves, as_curves
from fconn.errors import InputError, check_choice
from fconn.resources import check_memory

TILE_SIDE = 32


class Coupling(TransformerMixin, BaseEstimator):
    """Each subject's steady, delayed and changing coupling, for every pair of regions.

    These are the values that ``compare_groups(estimator="coupling")`` tests. Steady and delayed
    coupling depend on the subject alone. For changing coupling, `fit` learns the mean response
    and the amplitude over time, so nothing leaks from held-out subjects.

    Parameters
    ----------
    kinds : str or sequence of str, default ("steady", "delayed", "changing")
        Steady gives one feature per edge, the Fisher z of Pearson's r. Delayed gives three,
        c(h) - c(-h) at 2, 4 and 6 s, positive where the first region leads. Changing gives up
        to 19, the cosine coefficients of the correlation's course, slowest first.
    t_r : float, optional
        The repetition time of arrays, in seconds. Without one, lags are 1, 2 and 3 volumes.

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
    ) -> None:
        self.kinds = kinds
        self.t_r = t_r

    def fit(self, X: Curves | ArrayLike | Sequence[Curves], y: ArrayLike | None = None) -> Self:
        """Fit Curves, an (n_subjects, n_times, n_regions) array, or a list of scans."""
        names = (self.kinds,) if isinstance(self.kinds, str) else tuple(self.kinds)
        known = {measure.name: measure for measure in MEASURES}
        for name in names or ("",):
            check_choice("A kind", name, known)
        curves = self._curves(X)
        scans = Scans.from_curves(curves)
        ends = len(scans.times) - scans.observed[:, ::-1].argmax(axis=1)
        mean = np.full((len(curves), 1), len(curves) ** -0.5)
        if any(known[name].on_the_clock for name in names) and len(curves) < 2:
            raise InputError("Changing coupling learns a mean response: fit 2 subjects or more.")
        response = Remover.learn(scans, mean, mean, int(np.median(ends))).response
        self.regions_, self._response, self._mean = curves.regions, response, mean[0, 0]
        self._kinds = [known[name](scans, response.window, False) for name in dict.fromkeys(names)]
        self._clock = replace(scans, curves=scans.curves[:0].copy(), observed=scans.observed[:0])
        return self

    def transform(self, X: Curves | ArrayLike | Sequence[Curves]) -> np.ndarray:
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
        place = np.zeros((p, p), dtype=int)
        place[np.triu_indices(p, 1)] = np.arange(p * (p - 1) // 2)
        shape = n, sum(len(kind.features()) for kind in self._kinds), p * (p - 1) // 2
        check_memory(8.0 * np.prod(shape), "These features", "Use fewer kinds or regions.")
        features, row = np.empty(shape), 0
        for kind in self._kinds:
            measure, count = self._measure(scans, kind), len(kind.features())
            for pairs in edge_tiles(np.zeros(p, dtype=int), TILE_SIDE):
                values = measure.of(np.unique(pairs)).values(Tile(pairs))
                features[:, row : row + count, place[tuple(pairs.T)]] = values[:, -count:]
            row += count
        return features.reshape(n, -1)

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> np.ndarray:
        """Such as ``steady:A--B``, ``delayed_2s:A--B`` and ``changing_1:A--B``."""
        check_is_fitted(self)
        names = self.regions_
        edges = [f"{a}--{b}" for index, a in enumerate(names) for b in names[index + 1 :]]
        labels = [label for kind in self._kinds for label in kind.features()]
        return np.array([f"{label}:{edge}" for label in labels for edge in edges], dtype=object)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array, tags.input_tags.two_d_array = True, False
        tags.input_tags.allow_nan = True
        return tags

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle may hold an earlier release's records of the measures."""
        super().__setstate__(state)
        if hasattr(self, "_kinds"):
            known, window = {kind.name: kind for kind in MEASURES}, self._response.window
            self._kinds = [known[kind.name](self._clock, window, False) for kind in self._kinds]

    def _measure(self, scans: Scans, kind: Measure) -> EdgeValues:
        mean = np.full((len(scans.curves), 1), self._mean)
        if not kind.on_the_clock:
            unused = Remover(self._response, mean, mean, mean)
            return EdgeValues(scans, unused, [kind], beyond_response=False, together=False)
        if not np.isclose(scans.step, self._clock.step):
            raise InputError(
                f"Changing coupling was fitted at a repetition time of {self._clock.step:g}, "
                f"and these curves have {scans.step:g}."
            )
        scans = scans.of_length(len(self._clock.times))
        remover = Remover.prepare(self._response, scans, mean, mean)
        return EdgeValues(scans, remover, [kind], beyond_response=False, together=False)

    def _curves(self, X: Curves | ArrayLike | Sequence[Curves]) -> Curves:
        """scikit-learn's splitters hand over a list of one-subject Curves."""
        if isinstance(X, Sequence) and len(X) and all(isinstance(item, Curves) for item in X):
            parts: list[Curves] = [item for item in X if isinstance(item, Curves)]
            first = max(parts, key=lambda part: len(part.times))
            if any((part.regions, part.t_r) != (first.regions, first.t_r) for part in parts):
                raise InputError("These Curves differ in their regions or repetition time.")
            values = as_curves([scan for part in parts for scan in part.values], pad=True).values
            X = Curves(values, first.times, regions=first.regions, t_r=first.t_r)
        curves = as_curves(X, pad=True)
        if self.t_r is None or curves.t_r == self.t_r:
            return curves
        if curves.t_r is not None:
            raise InputError(f"t_r is {self.t_r:g}, but these curves have {curves.t_r:g}.")
        return Curves(curves.values, regions=curves.regions, t_r=self.t_r)

"""Direct connections: a functional graphical model, by thresholding after the innovated transform.

If Omega inverts the covariance between regions, Omega X has covariance Omega, whose zeros are the
pairs that are independent given all other regions (Fan and Lv 2016, Annals of Statistics 44).
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
from scipy import stats

from fconn.covariance.cells import CellModel, CellSample, Filter, Scores, map_cells, offsets
from fconn.covariance.components import Components
from fconn.covariance.rules import Rule
from fconn.covariance.sample import Sample
from fconn.covariance.surface import GridEstimator
from fconn.covariance.thresholds import Folds, Seed
from fconn.covariance.work_split import batches
from fconn.errors import check_count

VARIANCE_KEPT = 0.95
RIDGES = np.geomspace(1e-4, 1, 25)
INNER_FOLDS = 3


class SparsePrecision(GridEstimator):
    """The connections that remain once all other regions are accounted for.

    Two regions can covary only because both follow a third. This estimator removes what the other
    regions explain, and thresholds the partial correlations that are left. It is the functional
    graphical model that Fang, Guo and Qiao propose in their section 2.3. Regions may outnumber
    subjects, and scans may be at rest or time-locked.

    Parameters
    ----------
    n_components : int, optional
        The number of functions of time that describe each curve. By default, as many as hold 95%
        of the variance.
    method, rule, threshold, sparsity, alpha, norm, cv, n_grid, random_state, n_jobs
        As in `SparseCovariance`. The p-values behind ``threshold="fdr"`` are approximate.

    Attributes
    ----------
    n_components_ : int
        The number of components in use.
    threshold_, sparsity_, statistic_, support_, covariance_
        These and the other attributes of `SparseCovariance`. The statistic is on the scale of
        `ShrunkSparseCovariance`. Signs, strengths and blocks are those of partial correlations: a
        block's mean along its diagonal is the pair's partial correlation, shrunk.

    Notes
    -----
    Each curve's scores on the pooled eigenfunctions are standardized. Subjects and components are
    stacked to give one correlation matrix R between regions, and Omega is the inverse of
    ``(1 - g) R + g I``, with g chosen by held-out likelihood. A pair's block is the covariance of
    the scores after multiplying them by Omega, less ``2 Omega_jk I``, which cancels the error in
    Omega to first order. Its cells are then weighed as in `ShrunkSparseCovariance`, with the
    part that all components share as one more cell.

    Examples
    --------
    In a chain, the two ends covary but have no direct connection.

    >>> chain = np.random.default_rng(0).normal(size=(100, 5, 3)).cumsum(axis=2)
    >>> SparsePrecision(threshold=5).fit(chain).support_.astype(int)
    array([[1, 1, 0],
           [1, 1, 1],
           [0, 1, 1]])
    """

    def __init__(
        self,
        *,
        n_components: int | None = None,
        method: str = "adaptive",
        rule: str | Rule = "soft",
        threshold: float | str = "cv",
        sparsity: float | None = None,
        alpha: float = 0.05,
        norm: str = "hs",
        cv: Folds = 5,
        n_grid: int | str | None = None,
        random_state: Seed = 0,
        n_jobs: int | None = None,
    ) -> None:
        self._keep_parameters(locals())

    n_components: int | None
    quantity = "partial correlation"

    def _make_sample(self, values: np.ndarray, times: np.ndarray) -> Sample:
        if self.n_components is not None:
            check_count("n_components", self.n_components, 1, len(times))
        sample = PrecisionSample(values, times, self.n_components)
        self.n_components_ = sample.whole(self.n_jobs)[0].size
        return sample

    def _own_notes(self) -> list[str]:
        note = (
            "The p-values of direct connections are approximate, and assume that most pairs of "
            "regions have none. The share of false edges can be several times alpha, above all "
            "when regions outnumber subjects."
        )
        return [note] if self._selection == "fdr" else []


@dataclass
class Innovations(Scores):
    """Scores times Omega. The last cell is a block's multiple of I; the others are what is left."""

    precision: np.ndarray  # Omega, in the scores' units
    inflation: float  # of the last cell's variance, for the degrees of freedom spent on Omega

    @property
    def kinds(self) -> np.ndarray:
        return np.append(super().kinds, 2)

    def take(self, regions: np.ndarray) -> Self:
        return replace(super().take(regions), precision=self.precision[np.ix_(regions, regions)])

    def cells(self, rows: slice, columns: slice) -> np.ndarray:
        cells = super().cells(rows, columns)
        shared = cells[..., :: self.size + 1].mean(axis=-1, keepdims=True)
        cells[..., :: self.size + 1] -= shared
        shared -= 2 * self.precision[rows, columns, None]
        own = offsets(rows, columns) == 0
        cells[own], shared[own] = 0, shared[own] != 0
        return np.concatenate([cells, shared * self.size**0.5], axis=-1)

    def noise(self, rows: slice, columns: slice) -> np.ndarray:
        noise, n = super().noise(rows, columns), len(self.values)
        noise[..., :: self.size + 1] *= 1 - 1 / self.size
        # Subjects, not components, are the independent draws: each has a network of their own.
        by_subject = self.values[:, rows] @ self.values[:, columns].mT
        # The last factor gives a squared t statistic a mean of 1.
        scale = self.inflation / self.size * n**2 / (n - 1) ** 3 * (n - 1) / max(n - 3, 1)
        return np.concatenate([noise, by_subject.var(axis=0)[..., None] * scale], axis=-1)

    def shrink(self, cells: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """Unequal factors give the rest a multiple of I again, which is the last cell's to hold."""
        diagonal = super().shrink(cells, factors)[..., : -1 : self.size + 1]
        diagonal -= diagonal.mean(axis=-1, keepdims=True)
        return cells

    def as_matrices(self, cells: np.ndarray) -> np.ndarray:
        shared = cells[..., -1, None, None] * np.eye(self.size) / self.size**0.5
        return super().as_matrices(cells[..., :-1]) + shared

    def own_weights(self) -> np.ndarray:
        return np.ones(len(self.kinds), dtype=np.float32)


class PrecisionSample(CellSample):
    def __init__(self, values: np.ndarray, grid: np.ndarray, n_components: int | None) -> None:
        super().__init__(values, grid)
        self.n_components = n_components

    def state(self) -> dict[str, Any]:
        return {**super().state(), "n_components": self.n_components}

    def model(self, subjects: np.ndarray) -> CellModel:
        wanted = self.n_components or VARIANCE_KEPT
        basis = Components(self.values, subjects, self.weights[0], wanted)
        scores = basis.scores(self.values, subjects)
        n, p, size = scores.shape
        deviations = np.sqrt(np.einsum("ijl,ijl->jl", scores, scores, dtype=float) / (n - 1))
        # Scores are in units of their region's size; what lies far below it is rounding.
        units = np.divide(1, deviations, out=np.zeros_like(deviations), where=deviations > 1e-7)
        precision, variances, spent = _precision(scores, units)
        roots = units.any(axis=1) / np.sqrt(variances)
        inflation = 1 / max(1 - spent / ((n - 1) * size), 0.05)
        transform = roots[:, None] * precision

        def innovate(part: np.ndarray) -> Innovations:
            for some in batches(np.arange(len(part)), p * size):
                part[some] = transform @ (part[some] * units)
            return Innovations(part, transform * roots, inflation)

        def project(some: np.ndarray) -> Innovations:
            return innovate(basis.scores(self.values, some))

        return CellModel(innovate(scores), project, basis.functions, np.full(p, size**-0.5))

    def signs(self, n_jobs: int | None) -> np.ndarray:
        return np.sign(map_cells(_shared_part, [self.whole(n_jobs)[0]], n_jobs)[0])

    def unbiased_squares(self, n_jobs: int | None) -> np.ndarray:
        """Between each component and itself: the other cells would bring mostly noise."""
        scores = self.whole(n_jobs)[0]
        return map_cells(_unbiased_squares, [scores], n_jobs)[0] / scores.size**2

    def p_values(self, n_jobs: int | None) -> np.ndarray:
        """A gamma law for the excess, widened until its median is that of all pairs."""
        scores, shrinker, *_ = self.whole(n_jobs)
        excess = map_cells(partial(_excess, shrinker), [scores], n_jobs)[0]
        tested = np.outer(scores.live, scores.live) & ~np.eye(len(excess), dtype=bool)
        if not tested.any():
            return np.ones_like(excess)
        weights = shrinker.weights.astype(float)
        law = stats.pearson3(8 * np.sum(weights**3) / shrinker.spread**3)
        mean = weights.sum() / shrinker.spread
        widening = max(1, (np.median(excess[tested]) + mean) / (law.median() + mean))
        tails = law.sf((excess + mean) / widening - mean)
        return np.where(tested, np.maximum(tails, np.finfo(float).tiny), 1)


def _precision(scores: np.ndarray, units: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Omega, its debiased diagonal, and the degrees of freedom that it takes from each region."""
    n, p, size = scores.shape
    folds = [np.arange(first, n, INNER_FOLDS) for first in range(INNER_FOLDS)]
    sums = np.zeros((INNER_FOLDS, p, p))
    for total, fold in zip(sums, folds, strict=True):
        for some in batches(fold, p * size):
            by_region = (scores[some] * units).transpose(1, 0, 2).reshape(p, -1)
            total += by_region @ by_region.T / size
    whole, flat = sums.sum(axis=0), np.diag(~units.any(axis=1))
    losses = np.zeros(len(RIDGES))
    for held_out, fold in zip(sums, folds, strict=True):
        variances, axes = np.linalg.eigh((whole - held_out) / (n - len(fold)) + flat)
        found = np.sum((held_out / len(fold) + flat) @ axes * axes, axis=0)
        expected = np.outer(1 - RIDGES, variances) + RIDGES[:, None]
        losses += np.sum(np.log(expected) + found / expected, axis=1)
    ridge = RIDGES[losses.argmin()]
    variances, axes = np.linalg.eigh(whole / (n - 1) + flat)
    inverses = 1 / ((1 - ridge) * variances + ridge)
    plain, debiased = (
        axes**2 @ terms for terms in (inverses, inverses * (2 - variances * inverses))
    )
    spent = np.sum((1 - ridge) * variances * inverses) - (1 - ridge) * flat.sum()
    return axes * inverses @ axes.T, np.maximum(plain, debiased), float(spent)


def _shared_part(sets: list[Scores], rows: slice, columns: slice) -> list[np.ndarray]:
    return [sets[0].cells(rows, columns)[..., -1]]


def _unbiased_squares(sets: list[Scores], rows: slice, columns: slice) -> list[np.ndarray]:
    (scores,) = sets
    cells, noise = (
        part(rows, columns)[..., scores.kinds > 0] for part in (scores.cells, scores.noise)
    )
    noise[offsets(rows, columns) == 0] = 0
    return [np.sum(np.square(cells) - noise, axis=-1)]


def _excess(shrinker: Filter, sets: list[Scores], rows: slice, columns: slice) -> list[np.ndarray]:
    return shrinker.apply(sets[0], rows, columns)[2:]

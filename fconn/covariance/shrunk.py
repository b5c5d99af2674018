"""Functional thresholding of blocks that are also shrunk within, in a basis learned from data."""

import numpy as np

from fconn.covariance.cells import CellModel, CellSample, Scores
from fconn.covariance.components import Components
from fconn.covariance.sample import Sample
from fconn.covariance.surface import SparseCovariance

VARIANCE_KEPT = 0.999


class ShrunkSparseCovariance(SparseCovariance):
    """Sparse covariance functions, with the noise inside each kept block shrunk away too.

    `SparseCovariance` keeps or scales a block whole, noise and all. This estimator writes each
    block in the eigenfunctions of the covariance pooled over regions, learns from all edges which
    cells of that basis hold signal, and weighs each cell accordingly, both to test the edge and to
    estimate it. It has no setting of its own, and each cross-validation fold learns its own basis.

    Parameters
    ----------
    method, rule, threshold, sparsity, alpha, norm, cv, n_grid, random_state, n_jobs
        As in `SparseCovariance`. Under ``norm="sup"`` the largest cell takes the place of the
        largest value, and ``threshold="fdr"`` uses the same edge tests as `SparseCovariance`.

    Attributes
    ----------
    threshold_, sparsity_, statistic_, support_, covariance_
        These and the other attributes of `SparseCovariance`. The statistic has a scale of its
        own: about 1 for unconnected regions at any number of subjects, and above 3 or so it counts
        standard deviations over that.

    Notes
    -----
    Let ``S`` be a cell of a block, ``z`` its ratio to its standard error, and ``r`` the mean of
    ``z^2 - 1`` for that cell over all edges. With ``W = r / (1 + r)``, an edge's excess is
    ``e = sum W (z^2 - 1)``, its statistic ``log(1 + exp(e / s))`` with ``s^2 = 2 sum W^2``, and its
    size ``a = max(e, 3 s) / sum W r``. The estimate is the rule's factor times
    ``S a r / (1 + a r)``.

    Examples
    --------
    >>> from fconn.simulation import losses, simulate
    >>> truth = simulate(n_regions=20)
    >>> shrunk, plain = ShrunkSparseCovariance(), SparseCovariance()
    >>> losses(shrunk.fit(truth.values), truth)[0] < losses(plain.fit(truth.values), truth)[0]
    True
    """

    def _make_sample(self, values: np.ndarray, times: np.ndarray) -> Sample:
        return ShrunkSample(values, times)


class ShrunkSample(CellSample):
    """It estimates the same covariance as `raw`, so its signs, tests and debiasing hold."""

    @property
    def mean(self) -> np.ndarray:
        return self.raw.mean

    def model(self, subjects: np.ndarray) -> CellModel:
        basis = Components(self.values, subjects, self.weights[0], VARIANCE_KEPT)

        def project(some: np.ndarray) -> Scores:
            return Scores(basis.scores(self.values, some))

        return CellModel(project(subjects), project, basis.functions, basis.scales)

    def signs(self, n_jobs: int | None) -> np.ndarray:
        return self.raw.signs(n_jobs)

    def unbiased_squares(self, n_jobs: int | None) -> np.ndarray:
        return self.raw.unbiased_squares(n_jobs)

    def p_values(self, n_jobs: int | None) -> np.ndarray:
        return self.raw.p_values(n_jobs)

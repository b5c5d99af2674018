"""What the estimators share: from a sample to a thresholded fit."""

import textwrap
from copy import copy
from itertools import compress
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from fconn.covariance import notes
from fconn.covariance.function import CovarianceFunction
from fconn.covariance.p_values import q_values
from fconn.covariance.rules import Rule, get_rule, shrinkage
from fconn.covariance.sample import MIN_SUBJECTS, Sample, Split, Summary
from fconn.covariance.thresholds import (
    Folds,
    Seed,
    cross_validate,
    make_splits,
    threshold_for_sparsity,
)
from fconn.curves import Curves
from fconn.curves.display import html_table
from fconn.errors import InputError, check_choice, check_number, listing, warn
from fconn.parallel import count_workers
from fconn.resources import MAX_REGIONS, check_memory

METHODS = ("adaptive", "universal")
NORMS = ("hs", "sup")
RETHRESHOLDABLE = ("method", "rule", "threshold", "sparsity", "alpha")
SELECTION_RESULTS = ("cv_thresholds_", "cv_errors_", "p_values_", "q_values_")


class ThresholdedCovariance(BaseEstimator):
    """The parameters and attributes are described in `SparseCovariance`."""

    method: str
    rule: str | Rule
    threshold: float | str
    sparsity: float | None
    alpha: float
    norm: str
    cv: Folds
    random_state: Seed
    n_jobs: int | None
    quantity = "covariance"  # what a block holds

    def rethreshold(self, **changes: Any) -> Self:
        """Threshold the same sample in another way, without fitting it again.

        What the first fit had no need of, such as the folds if it was given a number, is computed
        from the curves that it holds.

        Parameters
        ----------
        **changes
            New values for any of `method`, `rule`, `threshold`, `sparsity` and `alpha`.

        Returns
        -------
        fitted estimator
            A copy; this fit does not change.
        """
        check_is_fitted(self)
        for name in changes:
            check_choice("What rethreshold changes", name, RETHRESHOLDABLE)
        if "threshold" in changes:
            changes.setdefault("sparsity", None)
        elif changes.get("sparsity") is not None:
            changes["threshold"] = "cv"
        other = copy(self).set_params(**changes)
        other.check_parameters()
        return other._threshold()

    def strength(self, debiased: bool = False) -> np.ndarray:
        """Measure each edge from 0 to 1. The default is **not** what ``strength.tsv`` holds.

        The strength is ``||Sigma_jk|| / sqrt(||Sigma_jj|| ||Sigma_kk||)``, the analogue of an
        absolute correlation, and it comes in two forms that can differ tenfold:

        - ``strength()`` is the paper's form, as in ``strength_paper.tsv``. Its blocks are scaled
          down by the thresholding rule, and it has a noise floor that depends on the number of
          subjects. Do not compare it between groups.
        - ``strength(debiased=True)`` is what ``strength.tsv``, graphs and figures show. It uses
          unbiased estimates of the squared norms, unshrunk; negative ones count as 0.

        Parameters
        ----------
        debiased : bool, default False
            Which form to give. Report the debiased one.

        Returns
        -------
        ndarray of shape (p, p)
            0 off the support, and never negative: multiply by ``sign_`` for signed strengths.
        """
        check_is_fitted(self)
        if not debiased:
            return standardize(self.covariance_.norms)
        squares = self._remember("unbiased_squares")
        return np.minimum(standardize(np.sqrt(np.maximum(squares, 0))), 1) * self.support_

    @property
    def sign_(self) -> np.ndarray:
        """p x p: 1 where two regions rise and fall together, -1 where they move oppositely."""
        check_is_fitted(self)
        return self._remember("signs").astype(int)

    @property
    def notes_(self) -> list[str]:
        """Sentences on what this network does and does not mean; empty if nothing is amiss."""
        check_is_fitted(self)
        found = [*self._own_notes(), notes.nearly_complete(self.support_)]
        standardized = (self.method, self.norm) == ("adaptive", "hs") and self._selection != "fdr"
        if standardized and self._sample.has_null_scale:
            found.append(notes.low_threshold(self.support_, self.threshold_))
        if hasattr(self, "cv_errors_"):
            whole, *folds = (summary.statistic(self.method) for summary in self._summaries)
            found += [
                notes.shifted_threshold(whole, folds, self.threshold_),
                notes.flat_curve(whole, self.cv_thresholds_, self.cv_errors_),
            ]
        return [note for note in found if note]

    def __repr__(self, N_CHAR_MAX: int = 700) -> str:
        call = super().__repr__(N_CHAR_MAX)
        if not hasattr(self, "support_"):
            return call
        lines = (
            textwrap.fill(f"{title}: {text}", 88, initial_indent="  ", subsequent_indent="    ")
            for title, text in self._description().items()
        )
        return "\n".join([call, *lines])

    def _repr_html_(self) -> str:
        rows = self._description() if hasattr(self, "support_") else {"State": "not fitted"}
        return html_table(super().__repr__(), rows)

    def _repr_mimebundle_(self, **_: object) -> dict[str, str]:
        return {"text/plain": repr(self), "text/html": self._repr_html_()}

    def _description(self) -> dict[str, str]:
        """Only what is at hand: printing a fit must not start a pass over its curves."""
        p, edges = len(self.regions_), np.triu(self.support_, 1)
        chosen = {
            "cv": "by cross-validation",
            "fdr": f"on p-values, for a false discovery rate of {self.alpha:g}",
            "sparsity": "for the sparsity given",
            "fixed": "as given",
        }
        return {
            "Data": f"{len(self.subjects_):,} subjects, {p:,} regions",
            "Edges": f"{edges.sum():,} of {p * (p - 1) // 2:,} pairs, {self.sparsity_:.1%} zeros",
            "Threshold": f"{self.threshold_:.3g}, {chosen[self._selection]}",
            "Strength": "strength(debiased=True) is what strength.tsv, graphs and figures show. "
            "Plain strength() is the paper's form, which can be far smaller.",
            **{f"Note {number}": note for number, note in enumerate(self.notes_, 1)},
        }

    def _own_notes(self) -> list[str]:
        return []

    def _keep_parameters(self, arguments: dict[str, Any]) -> None:
        """Store a constructor's arguments untouched, as scikit-learn requires."""
        self.__dict__.update({name: arguments[name] for name in self._get_param_names()})

    def check_parameters(self) -> None:
        """Raise `InputError` for a parameter that no data could be fitted with."""
        check_choice("method", self.method, METHODS)
        check_choice("norm", self.norm, NORMS)
        get_rule(self.rule)
        check_number("alpha", self.alpha, 1e-300, 1)
        count_workers(self.n_jobs)
        if isinstance(self.threshold, str):
            check_choice("threshold (unless a number)", self.threshold, ("cv", "fdr"))
        else:
            check_number("threshold", self.threshold, 0)
        if self.sparsity is not None:
            check_number("sparsity (a share of zeros, such as 0.85)", self.sparsity, 0, 1)
            if self.threshold != "cv":
                raise InputError("Give a threshold or a sparsity, not both.")

    def check_curves(self, curves: Curves) -> None:
        """Raise `InputError` if it is plain, without fitting, that `fit` would refuse them."""
        raise NotImplementedError

    def _check_size(self, curves: Curves, copies: int) -> None:
        """`copies` is the memory that the fit needs, in multiples of its input, input included."""
        self.check_parameters()
        n, n_times, p = curves.values.shape
        if n < MIN_SUBJECTS:
            raise InputError(f"Too few subjects: got {n}, and at least {MIN_SUBJECTS} are needed.")
        if n_times < 2 or not 2 <= p <= MAX_REGIONS:
            raise InputError(
                f"Curves need at least 2 time points and 2 to {MAX_REGIONS:,} regions; got shape "
                f"{curves.values.shape}, read as (n_subjects, n_times, n_regions)."
            )
        check_memory(
            copies * curves.values.nbytes + 8.0 * 60 * p**2,
            f"Estimating {n} subjects x {n_times} time points x {p} regions",
            "Use fewer regions or time points.",
        )

    def _fit_sample(self, sample: Sample, curves: Curves, y: Any, groups: Any) -> Self:
        self._sample = sample
        self._splits: list[Split] | None = None
        if self._selection == "cv" or groups is not None:
            self._splits = make_splits(self.cv, len(curves), self.random_state, y, groups)
        self._summaries: list[Summary] = []
        self._has_adaptive = False
        self._remembered: dict[str, np.ndarray] = {}
        self.subjects_, self.regions_ = curves.subjects, curves.regions
        self.modules_, self.coords_, self.t_r_ = curves.modules, curves.coords, curves.t_r
        self._threshold()
        if flat := list(compress(self.regions_, np.diag(self.covariance_.norms) == 0)):
            warn(f"These regions are flat (they do not vary) and get no edges: {listing(flat)}.")
        return self

    @property
    def _selection(self) -> str:
        if self.sparsity is not None:
            return "sparsity"
        return self.threshold if isinstance(self.threshold, str) else "fixed"

    def _remember(self, name: str) -> np.ndarray:
        if name not in self._remembered:
            self._remembered[name] = getattr(self._sample, name)(self.n_jobs)
        return self._remembered[name]

    def _summarise(self) -> None:
        """Pass over the curves, unless the summaries at hand will do. None of them is lost."""
        has_folds = len(self._summaries) > 1
        needs_folds = self._selection == "cv" or has_folds
        adaptive = self.method == "adaptive" or self._has_adaptive
        if self._summaries and (needs_folds, adaptive) == (has_folds, self._has_adaptive):
            return
        if needs_folds and self._splits is None:
            self._splits = make_splits(self.cv, len(self.subjects_), self.random_state)
        splits = self._splits if needs_folds and self._splits else []
        self._summaries = self._sample.summarise(splits, adaptive, self.norm, self.n_jobs)
        self._has_adaptive = adaptive
        if not all(np.isfinite(matrix).all() for matrix in self._summaries[0]):
            raise InputError("The values are too large for their fourth powers: rescale them.")

    def _threshold(self) -> Self:
        self._summarise()
        for name in SELECTION_RESULTS:
            self.__dict__.pop(name, None)
        whole, *folds = self._summaries
        statistic, rule = whole.statistic(self.method), get_rule(self.rule)
        if self._selection == "fdr":
            self.p_values_ = np.where(np.eye(len(statistic)), 1.0, self._remember("p_values"))
            self.q_values_ = q_values(self.p_values_)
            found = (self.q_values_ <= self.alpha) & ~np.eye(len(statistic), dtype=bool)
            cutoff = self.alpha * max(found.sum(), 2) / (found.size - len(found))
            return self._set_estimate(cutoff, found + np.eye(len(found)))
        if self._selection == "cv":
            self.cv_thresholds_, self.cv_errors_ = cross_validate(whole, folds, self.method, rule)
            # Among equal errors take the largest threshold: the sparser network.
            threshold = self.cv_thresholds_[::-1][self.cv_errors_[::-1].argmin()]
        elif self.sparsity is not None:
            threshold = threshold_for_sparsity(statistic, self.sparsity)
        else:
            threshold = self.threshold
        return self._set_estimate(threshold, shrinkage(statistic, float(threshold), rule))

    def _set_estimate(self, threshold: Any, factors: np.ndarray) -> Self:
        whole = self._summaries[0]
        self.threshold_ = float(threshold)
        self.statistic_ = whole.statistic(self.method)
        self.support_ = factors > 0
        self.sparsity_ = float(np.mean(~self.support_))
        norms = factors * np.sqrt(whole.squares)
        self.covariance_ = CovarianceFunction(self.regions_, norms, self._sample, factors)
        return self


def standardize(norms: np.ndarray) -> np.ndarray:
    """norms[j, k] / sqrt(norms[j, j] norms[k, k]), and 0 for a flat region."""
    scale = np.outer(*[np.sqrt(np.diag(norms))] * 2)
    return np.divide(norms, scale, out=np.zeros_like(norms), where=scale > 0)

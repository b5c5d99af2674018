"""Choosing the threshold: by cross-validation or from a target sparsity."""

import numbers
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from sklearn.model_selection import BaseCrossValidator, BaseShuffleSplit, KFold, ShuffleSplit

from fconn.covariance.rules import PIECES, Rule
from fconn.covariance.sample import MIN_SUBJECTS, Split, Summary
from fconn.errors import InputError, check_count, warn

N_RANDOM_SPLITS = 5
N_CANDIDATES = 100  # of each of three kinds

Folds: TypeAlias = (
    int | str | BaseCrossValidator | BaseShuffleSplit | Iterable[tuple[ArrayLike, ArrayLike]]
)
Seed = int | np.random.Generator | np.random.RandomState | None


def make_splits(
    cv: Any, n: int, random_state: Any, y: Any = None, groups: Any = None
) -> list[Split]:
    if isinstance(random_state, np.random.Generator):
        random_state = int(random_state.integers(2**32))
    too_few = InputError(
        f"Too few subjects ({n}) for cv={cv!r}: each split needs {MIN_SUBJECTS} to train on and "
        "2 to test on. Use fewer folds, or give a threshold or a sparsity."
    )
    if isinstance(cv, numbers.Integral):
        if n < 2 * check_count("cv", cv, 2):
            raise too_few
        cv = KFold(cv, shuffle=True, random_state=random_state)
    elif isinstance(cv, str) and cv == "random":
        if n < MIN_SUBJECTS + 2:
            raise too_few
        cv = ShuffleSplit(
            N_RANDOM_SPLITS, test_size=round(n / np.log(n)), random_state=random_state
        )
    if isinstance(cv, str) or not (hasattr(cv, "split") or isinstance(cv, Iterable)):
        raise InputError(
            "cv must be a number of folds, 'random', a scikit-learn splitter "
            f"or a list of (train, test) indices; got {cv!r}."
        )
    everyone = np.arange(n)
    pairs = cv.split(everyone, y, groups) if hasattr(cv, "split") else cv
    splits = [(everyone[np.asarray(train)], everyone[np.asarray(test)]) for train, test in pairs]
    if not splits or any(len(train) < MIN_SUBJECTS or len(test) < 2 for train, test in splits):
        raise too_few
    return splits


def cross_validate(
    whole: Summary, folds: Sequence[Summary], method: str, rule: Rule
) -> tuple[np.ndarray, np.ndarray]:
    """Candidate thresholds and their mean error ||thresholded(train) - sample(test)||_F^2.

    For a factor c a block's error is c^2 ||train||^2 - 2c <train, test> + ||test||^2.
    """
    upper = ~np.tri(len(whole.squares), dtype=bool)
    statistics = np.stack([summary.statistic(method)[upper] for summary in (whole, *folds)])
    thresholds = _candidates(statistics)
    errors = np.zeros(len(thresholds))
    for fold, statistic in zip(folds, statistics[1:], strict=True):
        order = np.argsort(statistic)
        pairs = statistic[order], fold.squares[upper][order], fold.inner[upper][order]
        errors += fold.test_squares.sum() + np.trace(fold.squares) - 2 * np.trace(fold.inner)
        errors += 2 * (_by_tail_sums if rule in PIECES else _one_by_one)(*pairs, thresholds, rule)
    return thresholds, errors / len(folds)


def _one_by_one(
    ranked: np.ndarray, squares: np.ndarray, inner: np.ndarray, thresholds: np.ndarray, rule: Rule
) -> np.ndarray:
    errors = np.zeros(len(thresholds))
    for index, first in enumerate(np.searchsorted(ranked, thresholds, side="right")):
        factors = rule(ranked[first:], thresholds[index])
        errors[index] = np.sum(factors * (factors * squares[first:] - 2 * inner[first:]))
    return errors


def _by_tail_sums(
    ranked: np.ndarray, squares: np.ndarray, inner: np.ndarray, thresholds: np.ndarray, rule: Rule
) -> np.ndarray:
    """The same for a built-in rule, whose error is a polynomial in the threshold on each piece."""
    top, unit = ranked[-1] or 1.0, squares.max() or 1.0  # In these units no power overflows.
    errors = np.zeros(len(thresholds))
    for low, high, level, slope, power in PIECES[rule]:
        first = np.searchsorted(ranked, low * thresholds, side="right")
        last = np.searchsorted(ranked, high * thresholds, side="right") if high else len(ranked)
        inverse = (top / np.maximum(ranked, 1e-30 * top)) ** power
        terms = (
            level * (level * squares - 2 * inner) / unit,
            2 * (inner - level * squares) / unit * inverse,
            squares / unit * inverse**2,
        )
        for order, term in enumerate(terms):
            tails = np.append(np.cumsum(term[::-1])[::-1], 0)
            scaled = np.minimum(thresholds, top) / top
            errors += (slope * scaled**power) ** order * (tails[first] - tails[last])
    return errors * unit


def _candidates(statistics: np.ndarray) -> np.ndarray:
    """Real statistics crowd into a narrow band with a thin tail; cover both, and all below."""
    ranked = np.sort(statistics, axis=None)[::-1]
    evenly = np.linspace(0, ranked.size - 1, N_CANDIDATES)
    towards_top = np.geomspace(1, ranked.size, N_CANDIDATES) - 1
    ranks = np.concatenate([evenly, towards_top]).astype(int)
    # Between neighbours rather than on them, so that rounding cannot decide an edge.
    between = (ranked[ranks] + ranked[np.minimum(ranks + 1, ranked.size - 1)]) / 2
    spread = np.linspace(0, ranked[0] * (1 + 1e-4), N_CANDIDATES)
    return np.unique(np.concatenate([between[ranks < ranked.size - 1], spread]))


def threshold_for_sparsity(statistic: np.ndarray, sparsity: float) -> float:
    """The threshold that makes the share of zeros among all p^2 entries nearest to `sparsity`."""
    p = len(statistic)
    ranked = np.sort(statistic[~np.tri(p, dtype=bool)])[::-1]
    n_edges = round((p * p * (1 - sparsity) - p) / 2)
    if n_edges < 0:
        warn(
            f"With {p} regions at most {1 - 1 / p:.1%} of entries can be zero, as the diagonal "
            f"always stays; sparsity={sparsity:g} gives an empty network."
        )
    return 0.0 if n_edges >= len(ranked) else float(ranked[max(n_edges, 0)])

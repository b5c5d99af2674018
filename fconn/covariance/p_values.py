"""P-values for "this cross-covariance function is zero", and their false discovery rate.

Let K[a, b] be the inner product of two subjects' contributions to an edge. Under the null the sum
of K off its diagonal has mean 0, variance 2 sum(K^2), and the law of a weighted sum of centred
chi-squares, which a gamma law with the same skewness stands in for. The variance comes from K
itself, so subjects of unequal scale do not pass for dependence.
"""

import numpy as np
from scipy import stats

from fconn.covariance.work_split import mirror

MAX_SKEWNESS = 8**0.5  # that of a single chi-square


def gram_p_values(grams: np.ndarray) -> np.ndarray:
    """From centred (p, n, n) Gram matrices, where K is the product of two of them."""
    flat = grams.reshape(len(grams), -1)
    squared = np.square(flat)
    shape = np.array([spectral_skew(gram.astype(float)) for gram in grams])
    return tail_probability(flat @ flat.T, 2 * squared @ squared.T, np.outer(shape, shape))


def spectral_skew(matrices: np.ndarray) -> np.ndarray:
    """sum(eigenvalues^3) / sum(eigenvalues^2)^1.5 of symmetric matrices."""
    cubes = np.sum(matrices @ matrices * matrices, axis=(-1, -2))
    squares = np.sum(np.square(matrices), axis=(-1, -2))
    return np.maximum(cubes, 0) / np.where(squares > 0, squares, 1) ** 1.5


def tail_probability(total: np.ndarray, variance: np.ndarray, skew: np.ndarray) -> np.ndarray:
    known = variance > 0
    score = total / np.sqrt(np.where(known, variance, 1), dtype=float)
    tail = stats.pearson3.sf(score, MAX_SKEWNESS * np.clip(skew, 0, 1))
    return np.where(known, np.maximum(tail, np.finfo(float).tiny), 1.0)


def q_values(p_values: np.ndarray) -> np.ndarray:
    """Benjamini-Hochberg adjustment over the upper triangle; the diagonal is 1."""
    upper = np.triu_indices(len(p_values), 1)
    adjusted = np.ones_like(p_values)
    adjusted[upper] = stats.false_discovery_control(p_values[upper])
    return mirror(adjusted)

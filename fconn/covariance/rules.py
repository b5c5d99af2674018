"""Functional thresholding rules.

Each multiplies a block Z by a scalar, s(Z) = c Z, so a rule is the function c(norm, threshold).
It is only asked about norms above the threshold: at or below it, c is 0.
"""

from collections.abc import Callable

import numpy as np

from fconn.errors import InputError, check_choice

Rule = Callable[[np.ndarray, float], np.ndarray]

SCAD_A = 3.7
ADAPTIVE_LASSO_ETA = 3


def hard(norms: np.ndarray, threshold: float) -> np.ndarray:
    return np.ones_like(norms)


def soft(norms: np.ndarray, threshold: float) -> np.ndarray:
    return 1 - threshold / norms


def scad(norms: np.ndarray, threshold: float) -> np.ndarray:
    ratio = threshold / norms
    return np.clip((SCAD_A - 1 - SCAD_A * ratio) / (SCAD_A - 2), 1 - ratio, 1)


def adaptive_lasso(norms: np.ndarray, threshold: float) -> np.ndarray:
    return 1 - (threshold / norms) ** (ADAPTIVE_LASSO_ETA + 1)


RULES: dict[str, Rule] = {rule.__name__: rule for rule in (hard, soft, scad, adaptive_lasso)}
# Each rule as pieces (low, high, a, b, k): c = a - b (threshold / norm)^k for norms from low to
# high times the threshold. Cross-validation reads this form; the last piece has no upper end.
PIECES: dict[Rule, list[tuple[float, float | None, float, float, int]]] = {
    hard: [(1, None, 1, 0, 0)],
    soft: [(1, None, 1, 1, 1)],
    scad: [
        (1, 2, 1, 1, 1),
        (2, SCAD_A, (SCAD_A - 1) / (SCAD_A - 2), SCAD_A / (SCAD_A - 2), 1),
        (SCAD_A, None, 1, 0, 0),
    ],
    adaptive_lasso: [(1, None, 1, 1, ADAPTIVE_LASSO_ETA + 1)],
}


def get_rule(rule: str | Rule) -> Rule:
    if not callable(rule):
        check_choice("rule (unless a callable)", rule, RULES)
        return RULES[rule]

    def checked(norms: np.ndarray, threshold: float) -> np.ndarray:
        factors = np.asarray(rule(norms, threshold), dtype=float)
        if factors.shape != norms.shape or not np.all((factors >= 0) & (factors <= 1 + 1e-12)):
            raise InputError(
                "A callable rule(norms, threshold) must return, for each norm, "
                "the factor from 0 to 1 by which that block is multiplied."
            )
        return factors

    return checked


def shrinkage(statistic: np.ndarray, threshold: float, rule: Rule) -> np.ndarray:
    """The p x p factors. Diagonal blocks are never thresholded."""
    factors = np.zeros_like(statistic)
    kept = statistic > threshold
    factors[kept] = rule(statistic[kept], threshold)
    np.fill_diagonal(factors, 1)
    return factors

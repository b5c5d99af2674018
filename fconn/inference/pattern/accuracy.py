"""How well held-out scores follow the labels, with an interval that allows for the folds.

The usual variance treats the scores as independent. They are not: two scans that are alike by
chance each raise the other's score, so every pair counts twice, and where there is nothing to learn
the variance is double. It is doubled throughout, which is cautious for strong effects.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from fconn.inference.designs import Design
from fconn.inference.pattern.held_out import is_factor

Z, FOLD_INFLATION = 1.959964, 2
ROC_AREA, CORRELATION, SHARE = "ROC area", "correlation", "share in the usual direction"


class Accuracy(NamedTuple):
    name: str
    value: float
    interval: tuple[float, float]


def accuracy(predicted: np.ndarray, design: Design) -> Accuracy:
    """Of (n, k) predictions of `targets`."""
    n, units = len(predicted), design.units.max() + 1
    if design.one_group:
        right = (1 + np.sign(predicted[:, 0])) / 2
        return _share(SHARE, right.mean(), (right - right.mean()) / n, 0.25 / units, design)
    if is_factor(design):
        return _roc_area(predicted, design)
    u, v = (design.null_residuals(values) for values in (predicted, design.effect))
    u, v = (values / max(np.linalg.norm(values), 1e-30) for values in (u, v))
    r = float(np.clip(np.sum(u * v), -0.9999, 0.9999))
    influence = np.sum(u * v - r * (u * u + v * v) / 2, axis=1) / (1 - r * r)
    variance = max(_variance(influence, design), 1 / max(design.null_freedom - 2, 1))
    margin = Z * np.sqrt(FOLD_INFLATION * variance)
    low, high = np.tanh(np.arctanh(r) + np.array([-margin, margin])).tolist()
    return Accuracy(CORRELATION, r, (low, high))


def _roc_area(predicted: np.ndarray, design: Design) -> Accuracy:
    """The mean over pairs of groups (Hand and Till 2001, Machine Learning 45).

    Its variance comes from where each scan falls in the other group (DeLong, DeLong and
    Clarke-Pearson 1988, Biometrics 44).
    """
    members = [np.flatnonzero(design.subject_levels == k) for k in range(len(design.levels))]
    pairs, areas, influence = list(combinations(range(len(members)), 2)), [], 0 * predicted[:, 0]
    for a, b in pairs:
        scores = predicted[:, b] - predicted[:, a]
        for own, other, sign in ((members[a], members[b], -1), (members[b], members[a], 1)):
            rivals, mine = np.sort(sign * scores[other]), sign * scores[own]
            beaten = (rivals.searchsorted(mine) + rivals.searchsorted(mine, "right")) / len(other)
            influence[own] += (beaten - beaten.mean()) / 2 / len(own) / len(pairs)
            areas.append(beaten.mean() / 2)
    by_chance = sum(1 / len(own) for own in members) / 12 / len(pairs) / (len(members) - 1)
    return _share(ROC_AREA, float(np.mean(areas)), influence, by_chance, design)


def _share(
    name: str, value: float, influence: np.ndarray, by_chance: float, design: Design
) -> Accuracy:
    """Wilson's interval, for no more trials than the variance `by_chance` stands for."""
    relative = max(_variance(influence, design) / max(value * (1 - value), 1e-9), 4 * by_chance)
    pull = Z**2 * FOLD_INFLATION * relative
    margin = np.sqrt(pull * value * (1 - value) + pull**2 / 4)
    low, high = ((value + pull / 2 + np.array([-margin, margin])) / (1 + pull)).clip(0, 1).tolist()
    return Accuracy(name, float(value), (low, high))


def _variance(influence: np.ndarray, design: Design) -> float:
    sums = design.unit_sums(influence)
    return float(sums @ sums * len(sums) / (len(sums) - 1))

"""Each scan's score from a model that never saw it, or any scan of its unit."""

import numpy as np
import pandas as pd
from scipy import linalg

from fconn.inference.designs import Design
from fconn.inference.linear_model import LinearModel
from fconn.inference.pattern.statistic import inner_products
from fconn.inference.pattern.values import SHARES, PatternValues

MAX_FOLDS, SCANS_IN_ALL_FOLDS = 10, 15_000
PENALTY = 1.5  # of the mean of the kernel's diagonal


def is_factor(design: Design) -> bool:
    return not (design.continuous or design.relative or design.one_group)


def targets(design: Design) -> np.ndarray:
    """(n, k): what is predicted. For groups, whether a scan is in each."""
    if is_factor(design):
        return 1.0 * (design.subject_levels[:, None] == np.arange(len(design.levels)))
    return design.effect


def unit_folds(design: Design, rng: np.random.Generator) -> np.ndarray:
    """(n,): units dealt out so that each fold gets its share of every site and level.

    Large studies get fewer folds: they cost more, and more training adds little to them.
    """
    first = np.unique(design.units, return_index=True)[1]
    count = min(int(np.clip(SCANS_IN_ALL_FOLDS // len(design.units), 2, MAX_FOLDS)), len(first))
    level = design.unit_sums(design.subject_levels.astype(float))
    order = np.lexsort((rng.random(len(first)), level, design.sites[first]))
    hands = np.tile(np.arange(count), (-(-len(first) // count), 1))
    if design.continuous:  # In order of their scores, the first fold would always get the lowest.
        hands = rng.permuted(hands, axis=1)
    return hands.ravel()[np.argsort(order)][design.units]


def site_folds(design: Design, count: int) -> np.ndarray:
    """(n,): whole sites in at most `count` folds, the largest first into the emptiest."""
    sizes = np.bincount(design.sites)
    folds, filled = np.zeros(len(sizes), dtype=int), np.zeros(count)
    for site in np.argsort(-sizes, kind="stable"):
        folds[site] = filled.argmin()
        filled[folds[site]] += sizes[site]
    return folds[design.sites]


def predict(shared: tuple[PatternValues, Design], test: np.ndarray) -> np.ndarray:
    """(tested scans, k): kernel ridge regression, with everything learnt from the other scans."""
    values, design = shared
    train, columns = ~test, design.nuisance.basis
    blocks = pd.factorize(design.nuisance.blocks[train])[0]
    # The mean is the very thing that a test of one sample asks about.
    model = LinearModel(columns[train], blocks)
    if design.one_group:
        model = LinearModel(columns[train] - columns[train].mean(axis=0), None)
    parts, scales = values.parts(train), {}
    kernel = np.zeros((train.sum(),) * 2, np.float32)
    for name, part in parts.items():
        products = model.residuals(model.residuals(inner_products(part[train], design)).T)
        squares = np.square(products).sum(dtype=float) - np.square(products.diagonal()).sum()
        scales[name] = SHARES[name] / float(squares) ** 0.5 if squares > 0 else 0
        kernel += scales[name] * products
    kernel[np.diag_indices_from(kernel)] += PENALTY * kernel.diagonal().mean() + 1e-12
    factor = linalg.cho_factor(kernel.T, overwrite_a=True, check_finite=False)
    dual = np.zeros((len(test), targets(design).shape[1]), np.float32)
    dual[train] = model.residuals(linalg.cho_solve(factor, model.residuals(targets(design)[train])))
    raw = sum(scales[name] * (part @ (part.T @ dual)) for name, part in parts.items())
    return _adjusted(np.asarray(raw, dtype=float), train, design)[test]


def _adjusted(raw: np.ndarray, train: np.ndarray, design: Design) -> np.ndarray:
    """Less the training scans' slopes and blocks' means. A new block gives its own mean."""
    blocks, columns = design.nuisance.blocks, design.nuisance.basis
    means = LinearModel(columns[train, :0], pd.factorize(blocks[train])[0])
    if columns.size:
        slopes = np.linalg.lstsq(means.residuals(columns[train]), raw[train], rcond=1e-6)[0]
        raw = raw - columns @ slopes
    if design.one_group:
        return raw
    counted = train | ~np.isin(blocks, blocks[train])
    return raw - pd.DataFrame(raw[counted]).groupby(blocks[counted]).mean().to_numpy()[blocks]

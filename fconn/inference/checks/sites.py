"""The finding in each site, and without it."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import stats

from fconn.inference.checks.result import Check, not_made, worded
from fconn.inference.checks.scoring import ALPHA, Finding, Slope, slope

MIN_UNITS = 6  # in a site that is judged alone
BORROWED = 10  # degrees of freedom that a site's variance takes from the others'
MOST_OF_IT = 0.5


def check_sites(finding: Finding, names: Sequence[object] | None) -> Check:
    design = finding.design
    codes, labels = pd.factorize(design.sites + 1 if names is None else pd.Series(names).to_numpy())
    if len(labels) < 2:
        return not_made("sites", "one_site")
    x, y, _ = finding.held_out
    if not design.one_group:
        x, y = (v - (np.bincount(codes, v) / np.bincount(codes))[codes] for v in (x, y))
    # Covariates leave a little of the cleared effect even where the effect itself is constant.
    varies = pd.DataFrame(design.effect).groupby(codes).nunique().max(axis=1) > 1
    large = pd.Series(design.units).groupby(codes).nunique() >= MIN_UNITS
    judged = np.flatnonzero(large & (varies | design.one_group))
    own = {site: slope(x * (codes == site), y, design) for site in judged}
    own = {site: one for site, one in own.items() if one.error > 0}
    if len(own) < 2:
        return not_made("sites", "small_sites")
    sites, whole = list(own), slope(x, y, design)
    within = _steadied(list(own.values()), np.bincount(codes, np.square(x))[sites])
    without = [slope(x * (codes != site), y, design) for site in sites]
    estimates, errors, _ = np.transpose(within)
    spread = np.sum(np.square((estimates - np.average(estimates, weights=errors**-2)) / errors))
    p = float(stats.chi2.sf(spread, len(sites) - 1))
    gaps = [
        Slope(one.estimate - rest.estimate, np.hypot(one.error, rest.error), one.freedom)
        for one, rest in zip(within, without, strict=True)
    ]
    worst = int(np.argmin([rest.estimate for rest in without]))
    name, rest = labels[sites[worst]], without[worst]
    left = rest.estimate / max(whole.estimate, whole.error)
    stands_out = gaps[worst].p * len(sites) <= ALPHA
    passed: bool | None = None
    if stands_out and (not rest.holds or left < MOST_OF_IT / 2):
        passed = False
    elif whole.holds and (rest.holds or left >= MOST_OF_IT):
        passed = True
    rows = [
        {"site": str(labels[site]), "scans": int(np.sum(codes == site))}
        | one.cells()
        | others.cells("_without")
        for site, one, others in zip(sites, within, without, strict=True)
    ]
    facts = {"measure": finding.wording.name, "unit": finding.wording.unit, "n_sites": len(sites)}
    facts |= whole.cells() | {"p_disagreement": p, "sites_agreeing": np.sum(estimates > 0)}
    facts |= {"i_squared": max(1 - (len(sites) - 1) / max(spread, 1e-9), 0)}
    facts |= {"survives_leaving_each_out": all(one.holds for one in without)}
    facts |= {"most_influential": str(name), "share_without_it": left}
    return worded("sites", passed, facts, rows, {}, disagree=p <= ALPHA)


def _steadied(slopes: list[Slope], information: np.ndarray) -> list[Slope]:
    """A small site's own variance can be low by luck, which would pass for disagreement."""
    estimates, errors, freedom = np.transpose(slopes)
    own = np.square(errors) * information
    mixed = (freedom * own + BORROWED * np.average(own, weights=freedom)) / (freedom + BORROWED)
    return list(map(Slope, estimates, np.sqrt(mixed / information), freedom + BORROWED))

"""How much and when the subjects moved, and what goes with that, whatever was found."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import stats

from fconn.inference.checks.scoring import ALPHA, cleared
from fconn.inference.corrections import p_values
from fconn.inference.designs import Design
from fconn.inference.statistic import Shuffles
from fconn.resources import chunks

PERMUTATIONS, COSINES = 999, 8
SAME_COLUMN = 0.98  # a covariate whose ranks are this close to motion's is motion
DISTANCE_BINS = 12


@dataclass(frozen=True)
class MotionFacts:
    design: Design
    mean: np.ndarray  # (n,): displacement, NaN where unknown
    displacement: np.ndarray | None  # (n, T)
    observed: np.ndarray  # (n, T)
    times: np.ndarray

    @cached_property
    def known(self) -> np.ndarray:
        """The scans with a mean displacement: none, unless it varies and most have one."""
        known = np.isfinite(self.mean)
        return known & (known.mean() >= 0.5 and len(np.unique(self.mean[known])) > 1)

    @cached_property
    def scanned(self) -> np.ndarray:
        """(n, T): from each scan's first observed volume to its last."""
        counts = self.observed.cumsum(axis=1)
        return (counts > 0) & ((counts < counts[:, -1:]) | self.observed)

    @cached_property
    def series(self) -> dict[str, np.ndarray]:
        """(n, T) by name, NaN outside the scan: only those that there are."""
        series = {"censoring": np.where(self.scanned, ~self.observed, np.nan)}
        if self.displacement is not None and np.isfinite(self.displacement).any(1).mean() >= 0.5:
            series["displacement"] = np.where(self.scanned, self.displacement, np.nan)
        return {name: values for name, values in series.items() if np.nansum(values) > 0}

    @cached_property
    def amounts(self) -> dict[str, np.ndarray]:
        """(n,) by name."""
        amounts = {}
        if self.known.any():
            usual = np.median(self.mean[self.known])
            amounts["displacement"] = np.where(self.known, self.mean, usual)
        if "censoring" in self.series:
            amounts["censoring"] = np.nanmean(self.series["censoring"], axis=1)
        return amounts

    @cached_property
    def unadjusted(self) -> Design:
        """The design without motion among its covariates."""
        if not self.known.any() or not self.design.covariates.size:
            return self.design
        ranks = stats.rankdata(np.c_[self.mean, self.design.covariates][self.known], axis=0)
        ranks = ranks - ranks.mean(axis=0)
        sizes = np.linalg.norm(ranks, axis=0)
        other = np.abs(ranks[:, 0] @ ranks[:, 1:]) <= SAME_COLUMN * sizes[0] * sizes[1:]
        return replace(self.design, covariates=self.design.covariates[:, other])

    def differences(self, seed: int) -> dict[str, float]:
        """P-values for whether the effect goes with how much the subjects moved, and with when."""
        design, values = self.unadjusted, {}
        if not design.one_group:
            values = {f"p_{name}": stats.rankdata(v)[:, None] for name, v in self.amounts.items()}
        share = (self.scanned.cumsum(axis=1) - 0.5) / self.scanned.sum(axis=1, keepdims=True)
        for name, series in self.series.items():
            course = departures(series) / np.maximum(np.nansum(series, axis=1), 1e-9)[:, None]
            waves = [np.sum(course * np.cos(np.pi * k * share), 1) for k in range(1, 1 + COSINES)]
            values[f"p_{name}_timing"] = np.column_stack(waves)
        shuffles = Shuffles.make(design, design.permuted(PERMUTATIONS, seed))
        return {
            name: float(p_values(shuffles.evidence(v[:, :, None].astype("f"))[0])[0])
            for name, v in values.items()
        }

    def regressor(self, rows: np.ndarray) -> np.ndarray:
        """Mean displacement as normal scores, cleared of the effect and the nuisance in `rows`."""
        ranks = stats.rankdata(self.amounts["displacement"])
        scores = stats.norm.ppf(ranks / (len(ranks) + 1))
        return cleared(self.unadjusted, scores, rows & self.known, self.design.effect)

    def on_edges(
        self, values: np.ndarray, distances: np.ndarray | None
    ) -> tuple[dict[str, float], np.ndarray]:
        """Facts and drawings of each (n, edges) value's partial correlation with motion."""
        motion, parts = self.regressor(self.known), []
        for some in chunks(values.shape[1], len(values)):
            left = cleared(self.unadjusted, values[:, some], self.known, self.design.effect)
            sizes = np.linalg.norm(left, axis=0) * np.linalg.norm(motion)
            parts.append(motion @ left / np.maximum(sizes, 1e-300))
        r = np.concatenate(parts)
        # Related scans count once, so that the share that chance gives is 5% or less.
        design = self.unadjusted
        freedom = min(design.null_freedom - design.effect.shape[1], design.units.max()) - 1
        t = stats.t.isf(ALPHA / 2, max(freedom * self.known.mean(), 1))
        following = np.mean(np.abs(r) > t / np.sqrt(t**2 + freedom * self.known.mean()))
        facts = {"edges_following_motion": following, "median_abs_r": np.median(np.abs(r))}
        if distances is None or not np.isfinite(distances).all() or len(r) < 3 * DISTANCE_BINS:
            return facts, np.quantile(r, np.linspace(0, 1, min(len(r), 2000)))
        facts["r_with_distance"] = stats.spearmanr(distances, r).statistic
        bins = np.array_split(np.argsort(distances), DISTANCE_BINS)
        bands = [[distances[b].mean(), *np.quantile(r[b], [0.05, 0.5, 0.95])] for b in bins]
        return facts, np.array(bands)


def departures(series: np.ndarray) -> np.ndarray:
    """From each scan's own mean, and 0 where unknown."""
    values = np.ma.masked_invalid(series)
    return (values - values.mean(axis=1, keepdims=True)).filled(0)

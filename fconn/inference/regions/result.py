"""The result of the regional test."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from fconn.coupling.wording import Wording
from fconn.errors import counted
from fconn.inference.question import WHAT, Question, readable
from fconn.inference.sentences import say

WORDS = "inference/regions/words.txt"
COLUMNS = ("estimate", "ci_low", "ci_high", "p", "q", "p_fwe")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RegionComparison:
    """What the regional test found: in which regions, and what about them.

    An estimate is the later of ``levels`` minus the earlier (of more than two, the two furthest
    apart), or the change per standard deviation of a score. All measures but the first are taken
    against each scan's median region.

    =========== ========================================================================
    measure     estimate
    =========== ========================================================================
    connections The root mean square difference over the region's edges, in Fisher z,
                less what chance adds to it. It has no sign
    amplitude   The log ratio of standard deviations: 0.1 is about 10% larger
    timescale   The log ratio of timescales; positive is slower
    latency     Seconds; positive is later
    =========== ========================================================================

    Attributes
    ----------
    estimate, ci_low, ci_high : ndarray of shape (measures, regions)
        NaN where a region was not tested. The 95% intervals are not corrected.
    p, q, p_fwe : ndarray of shape (measures, regions)
        Uncorrected, and corrected over regions and measures for the false discovery rate and
        the family-wise error rate.
    left_out : dict
        The measures that the input could not give, with the reasons.
    scan_values : dict
        By measure, each scan's value in each region, not adjusted for covariates.
    """

    question: Question
    levels: tuple[str, ...]
    subjects: tuple[str, ...]
    regions: tuple[str, ...]
    modules: tuple[str, ...] | None
    coords: np.ndarray | None
    wordings: tuple[Wording, ...]
    left_out: dict[str, str]
    estimate: np.ndarray
    ci_low: np.ndarray
    ci_high: np.ndarray
    between: np.ndarray  # (measures, regions, 2): the level that is subtracted, and the other
    statistic: np.ndarray
    p: np.ndarray
    q: np.ndarray
    p_fwe: np.ndarray
    null: np.ndarray  # the largest statistic as observed, and then in each permutation
    scan_values: dict[str, np.ndarray]
    preparation: dict[str, bool] = field(default_factory=dict)  # what was done, for the methods

    def __repr__(self) -> str:
        return (
            f"<RegionComparison of {' / '.join(self.levels)}: p = {self.p_global:.3g}; "
            f"{counted(self.count(), 'region')} by FWE at 0.05>"
        )

    @property
    def measures(self) -> tuple[str, ...]:
        return tuple(wording.name for wording in self.wordings)

    @property
    def p_global(self) -> float:
        """For any difference in any region."""
        return float(self.p_fwe.min())

    @property
    def n_permutations(self) -> int:
        return len(self.null) - 1

    def count(self, alpha: float = 0.05) -> int:
        """How many regions pass FWE at `alpha` in some measure."""
        return int(np.any(self.p_fwe <= alpha, axis=0).sum())

    def ranked(self, alpha: float = 1.0) -> np.ndarray:
        """The positions (measure, region) that pass FWE at `alpha`, the strongest first."""
        passing = np.isfinite(self.estimate) & (self.p_fwe <= alpha)
        return np.argwhere(passing)[np.argsort(-self.statistic[passing], kind="stable")]

    def table(self) -> pd.DataFrame:
        """One row for each region and measure that was tested, the strongest evidence first."""
        measures, regions = self.ranked().T
        names = {
            "region": np.array(self.regions, object)[regions],
            "measure": np.array(self.measures, object)[measures],
        }
        return pd.DataFrame(names | {c: getattr(self, c)[measures, regions] for c in COLUMNS})

    def tables(self, alpha: float = 0.05) -> dict[str, pd.DataFrame]:
        """By file name: `table`, and each scan's values of what passes FDR or FWE."""
        columns = {
            f"{name}:{self.regions[j]}": self.scan_values[name][:, j]
            for m, j in self.ranked()
            if (name := self.measures[m]) in self.scan_values
            and min(self.q[m, j], self.p_fwe[m, j]) <= alpha
        }
        subjects = pd.DataFrame(columns, pd.Index(self.subjects, name="subject"))
        return {"regions": self.table()} | ({"subjects": subjects} if columns else {})

    def summary(self, alpha: float = 0.05) -> dict[str, Any]:
        passing = (self.p_fwe <= alpha).sum(axis=1).tolist()
        return {
            "p_global": self.p_global,
            "n_permutations": self.n_permutations,
            "regions_fwe": self.count(alpha),
            "regions_fdr": int(np.any(self.q <= alpha, axis=0).sum()),
            "regions_fwe_by_measure": dict(zip(self.measures, passing, strict=True)),
            "left_out": dict(self.left_out),
            "findings": self.findings(alpha)[:10],
        }

    def findings(self, alpha: float = 0.05) -> list[str]:
        """A sentence for each region and measure that passes FWE, the strongest first."""
        return [f"{self.claim(m, j)}." for m, j in self.ranked(alpha)]

    def name(self, region: int) -> str:
        return readable([self.regions[region]], "region")[0]

    def claim(self, measure: int, region: int) -> str:
        """Such as "Thalamus_L is 0.9 s later in B (95% CI 0.62 to 1.18)", to begin a sentence."""
        return say(WORDS, "claim", **self.facts(measure, region))

    def facts(self, measure: int, region: int) -> dict[str, Any]:
        """All that a sentence on one estimate needs."""
        wording, plain = self.wordings[measure], self.question.subject == WHAT
        sizes = np.array([getattr(self, column)[measure, region] for column in COLUMNS[:3]])
        side, percent = int(sizes[0] < 0), plain and wording.unit == "log units"
        if not wording.unsigned:
            sizes = 100 * np.expm1(sizes) if percent else sizes
            sizes = (-sizes[[0, 2, 1]] if side else sizes).round(1 if percent else 2)
        names = self.question.level_names or self.levels
        return {
            "test": self,
            "wording": wording,
            "region": self.name(region),
            "between": [names[level] for level in self.between[measure, region]],
            "sizes": sizes.tolist(),
            "side": side,
            "plain": plain,
            "percent": percent,
        }

    def methods(self) -> str:
        """Whole sentences for a paper."""
        return say(WORDS, "methods", test=self)

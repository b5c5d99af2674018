"""What every part of the report needs to know of a study."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fconn.covariance.base import ThresholdedCovariance
from fconn.inference import significance
from fconn.inference.question import SCORE, Question, readable
from fconn.inference.result import Comparison
from fconn.io.atlas.loading import load_atlas
from fconn.io.store.results import Results

Fits = dict[str, ThresholdedCovariance]
MAX_LEADING = 3000
WIDER = ("pattern", "regions")


class Answer(NamedTuple):
    """The tests that answer one question. Any may be missing."""

    edges: Comparison | None
    pattern: Any
    regions: Any
    overall: dict[str, Any] | None
    alpha: float

    @property
    def asked(self) -> Question | None:
        wider = self.pattern or self.regions
        return self.edges.asked if self.edges else wider and wider.question

    @property
    def is_joint(self) -> bool:
        return bool(self.overall and len(self.overall["parts"]) > 1)

    @property
    def p(self) -> float:
        if self.overall:
            return self.overall["p"]
        return self.edges.p_global if self.edges else 1.0

    @property
    def found(self) -> bool:
        return self.p <= self.alpha


@dataclass
class Overview:
    """A study's results, with the networks at another `sparsity` if one is given."""

    results: Results
    sparsity: float | None = None

    @property
    def summary(self) -> dict[str, Any]:
        return self.results.summary

    @property
    def alpha(self) -> float:
        return self.summary["options"].get("alpha", 0.05)

    @property
    def variable(self) -> str:
        """The column that holds the score or the groups."""
        columns = (self.summary["options"].get(key) for key in ("score", "group_by", "paired"))
        return next(filter(None, columns), SCORE)

    def name(self, group: str) -> str:
        """Such as "visit 2" for a group called 2."""
        groups = list(self.results.fits)
        noun = "group" if self.variable == SCORE else self.variable
        return readable(groups, noun)[groups.index(group)]

    @cached_property
    def fits(self) -> Fits:
        """The networks as they are named and drawn."""
        fits = {self.name(group): fit for group, fit in self.results.fits.items()}
        if self.sparsity is None:
            return fits
        return {name: fit.rethreshold(sparsity=self.sparsity) for name, fit in fits.items()}

    @cached_property
    def regions(self) -> tuple[str, ...]:
        return readable(self.results.curves.regions, "region")

    @cached_property
    def tests(self) -> dict[str, Comparison]:
        """By folder, the primary test first."""
        tests, primary = self.results.tests, self.summary.get("primary_test")
        names = sorted(tests, key=lambda name: name != primary)
        return {name: tests[name].naming(self.variable) for name in names}

    @property
    def primary(self) -> Comparison | None:
        return next(iter(self.tests.values()), None)

    @cached_property
    def questions(self) -> dict[str, Answer]:
        """Each test of edges, with the pattern and regional tests that ask the same."""
        alone = Answer(None, None, None, None, self.alpha)
        found = {folder: alone._replace(edges=test) for folder, test in self.tests.items()}
        for folder, test in self.results.wider.items():
            facts = self.summary["wider_tests"][folder]
            if facts["estimator"] not in WIDER:
                continue
            # Without a coupling test, they join any other test of edges that compares.
            comparing = (name for name, own in self.tests.items() if own.asked.drawing != "alone")
            if (key := facts["follows"] or next(comparing, "")) not in found:
                found = {key: alone} | found
            named = replace(test, question=test.question.naming(self.variable, test.levels))
            found[key] = found[key]._replace(**{facts["estimator"]: named})
        return found

    @cached_property
    def first(self) -> Answer:
        tests = next(iter(self.questions.values()), Answer(None, None, None, None, self.alpha))
        return tests._replace(overall=self.summary.get("overall"))

    @cached_property
    def events(self) -> pd.DataFrame | None:
        return pd.DataFrame(self.summary["events"]) if self.summary["events"] else None

    @cached_property
    def lobes(self) -> list[str] | None:
        """For AAL, whose two modules are too few to find one's way around a figure."""
        curves = self.results.curves
        if self.summary["options"].get("atlas") != "aal116" or len(set(curves.modules or ())) > 2:
            return None
        atlas = load_atlas("aal116")
        known = dict(zip(atlas.regions, atlas.lobes or (), strict=False))
        lobes = [known.get(region, "") for region in curves.regions]
        return lobes if all(lobes) and len(set(lobes)) > 2 else None

    @cached_property
    def leading(self) -> np.ndarray:
        """(edges, 2): each test's significant edges; then the primary's and groups' next."""
        pairs = np.transpose(np.triu_indices(len(self.results.curves.regions), 1))
        sources = [
            pairs[np.argsort(-fit.statistic_[tuple(pairs.T)], kind="stable")[:MAX_LEADING]]
            for fit in self.results.fits.values()
        ]
        passing = [significance.significant(test, self.alpha) for test in self.tests.values()]
        found = np.concatenate([pairs[:0], *passing])
        if test := self.primary:
            sources.insert(0, significance.leading(test, self.alpha, MAX_LEADING))
        ranks = np.concatenate([np.arange(len(source)) for source in sources])
        turns = np.r_[found, np.concatenate(sources)[np.argsort(ranks, kind="stable")]]
        firsts = np.sort(np.unique(self.keys(turns), return_index=True)[1])
        return turns[firsts[: MAX_LEADING + len(found)]]

    def keys(self, pairs: np.ndarray) -> np.ndarray:
        """One number per edge, by which the page knows it."""
        return pairs[:, 0] * len(self.results.curves.regions) + pairs[:, 1]

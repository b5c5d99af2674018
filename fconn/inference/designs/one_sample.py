"""Whether the mean of one group's values differs from 0."""

from functools import cached_property
from typing import Self

import numpy as np

from fconn.errors import warn
from fconn.inference.designs.base import MIN_GROUP, MIN_SITE, Design, units_of
from fconn.inference.linear_model import LinearModel
from fconn.inference.question import Question, of_one_sample

EVERYONE = "all"


class OneSample(Design):
    one_group = True

    @classmethod
    def of_everyone(cls, covariates: np.ndarray, blocks: np.ndarray, has_blocks: bool) -> Self:
        """Blocks that are mostly small are people or families, and others are sites."""
        sizes = np.bincount(blocks)
        are_people = has_blocks and np.median(sizes) < MIN_SITE
        is_close = sizes.max() >= MIN_SITE and np.median(sizes) < 2 * MIN_SITE
        if len(sizes) >= MIN_GROUP and is_close:
            taken = "people, whose scans are related" if are_people else "sites of unrelated people"
            warn(
                f"The {len(sizes)} blocks, of {sizes.min()} to {sizes.max()} scans, were taken for "
                f"{taken}. To say which they are, use fconn.compare with people= or sites=.",
                "fix",
            )
        related = np.full(len(blocks), are_people)
        ones, codes, units = np.ones((len(blocks), 1)), 0 * blocks, units_of(blocks, related)
        return cls((EVERYONE,), ones, ones[:1], codes, covariates, blocks, related, units).checked()

    def words(self) -> Question:
        return of_one_sample()

    @cached_property
    def nuisance(self) -> LinearModel:
        return self.linear_model(self._adjusters, None)

    def full(self, blocks: np.ndarray) -> LinearModel:
        return self.linear_model(self._adjusters, 0 * blocks)

    @property
    def null_freedom(self) -> int:
        return int(self.units.max() + 1 - self.nuisance.rank)

    @property
    def _adjusters(self) -> np.ndarray:
        """The sites' departures from the mean count as covariates."""
        members = np.eye(self.sites.max() + 1)[self.sites, 1:]
        return np.hstack([self.covariates, members - members.mean(axis=0)])

    def weights_at(
        self, points: np.ndarray, blocks: np.ndarray | None = None, whitened: bool = False
    ) -> np.ndarray:
        left = self.null_residuals(self.effect)
        weights = left / np.square(left).sum() * points[:, 0]
        return weights if whitened or self.working is None else self.working.root.T @ weights

    def shuffled(self, draws: np.ndarray) -> np.ndarray:
        return self.flipped(draws)

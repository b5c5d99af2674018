"""Whether the mean of one group's values differs from 0."""

from functools import cached_property
from typing import Self

import numpy as np

from fconn.inference.designs.base import MIN_SITE, Design, units_of
from fconn.inference.linear_model import span
from fconn.inference.question import Question, of_one_sample

EVERYONE = "all"


class OneSample(Design):
    one_group = True

    @classmethod
    def of_everyone(cls, covariates: np.ndarray, blocks: np.ndarray, has_blocks: bool) -> Self:
        """Blocks that are all small are people or families; others are sites."""
        related = np.full(len(blocks), has_blocks and np.bincount(blocks).max() < MIN_SITE)
        ones, own, units = np.ones((len(blocks), 1)), 0 * blocks, units_of(blocks, related)
        return cls((EVERYONE,), ones, ones[:1], own, covariates, blocks, related, units).checked()

    def words(self) -> Question:
        return of_one_sample()

    def null_residuals(self, values: np.ndarray) -> np.ndarray:
        values, basis = self._scaled(values), self._covariate_basis.astype(values.dtype)
        return values - np.tensordot(basis, np.tensordot(basis.T, values, 1), 1)

    @property
    def null_freedom(self) -> int:
        return int(self.units.max() + 1 - self._covariate_basis.shape[1])

    @cached_property
    def _covariate_basis(self) -> np.ndarray:
        """The sites' departures from the mean count as covariates."""
        members = np.eye(self.sites.max() + 1)[self.sites]
        columns = np.hstack([self.covariates, members[:, 1:] - members[:, 1:].mean(axis=0)])
        return span(self._scaled(columns))

    def level_weights(self, blocks: np.ndarray) -> np.ndarray:
        return np.full((len(blocks), 1), 1 / len(blocks))

    def shuffled(self, draws: np.ndarray) -> np.ndarray:
        return self.flipped(draws)

"""What every design has: a linear model, who is independent, and the effect's relabellings."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from fconn.covariance.gram import orthonormal_basis
from fconn.errors import InputError, counted, warn
from fconn.inference.designs.rows import standardized
from fconn.inference.designs.working import Working
from fconn.inference.linear_model import LinearModel
from fconn.inference.question import Question

MIN_GROUP = 4
MAX_SCANS_OF_A_PERSON = 3  # in a block of a comparison, unless there are more groups than that
MIN_SITE, MAX_SITES = 10, 30
SHUFFLED_CELLS = 400_000

Seed: TypeAlias = int | np.random.Generator | None


@dataclass
class Design:
    """A subclass says which labels it suits, how they become an effect, and what is exchanged."""

    levels: tuple[str, ...]
    effect: np.ndarray  # (n, q): what is tested
    at_levels: np.ndarray  # (levels, q): the effect's value at each level
    subject_levels: np.ndarray  # (n,): each scan's position among the levels, or its score
    covariates: np.ndarray  # (n, r), standardized
    blocks: np.ndarray  # (n,) codes: each block has its own mean, and exchanges stay within it
    related: np.ndarray  # (n,): whether the scan's block is one person
    units: np.ndarray  # (n,) codes of what is independent: a family, a person or a scan
    working: Working | None = None  # None if all scans count alike and none are correlated

    continuous: ClassVar[bool] = False  # `subject_levels` holds a score
    one_group: ClassVar[bool] = False  # The effect is the mean itself.

    @classmethod
    def suits(cls, labels: pd.Series, continuous: bool | None) -> bool:
        """Whether to make this design of a label per subject. `continuous` is the user's word."""
        return False

    @classmethod
    def columns(
        cls, labels: pd.Series
    ) -> tuple[tuple[str, ...], np.ndarray, np.ndarray, np.ndarray]:
        """`levels`, `effect`, `at_levels` and `subject_levels`."""
        raise NotImplementedError

    @classmethod
    def of_labels(cls, labels: pd.Series, covariates: np.ndarray, blocks: np.ndarray) -> Self:
        levels, effect, at_levels, codes = cls.columns(labels)
        related = np.bincount(blocks)[blocks] <= max(MAX_SCANS_OF_A_PERSON, len(levels))
        units = units_of(blocks, related)
        design = cls(levels, effect, at_levels, codes, covariates, blocks, related, units).checked()
        if (idle := design.idle).sum() > 1:
            warn(
                f"In {counted(len(set(blocks[idle])), 'block')} all subjects have the same group "
                f"or score, so those {idle.sum():,} of the {len(idle):,} subjects are compared "
                "with nobody. If the blocks are families, fconn.compare(families=...) or "
                "--families uses them.",
                "interpret",
            )
        return design

    def words(self) -> Question:
        """What is asked."""
        raise NotImplementedError

    def question(self) -> Question:
        """The same, with who was scanned more than once."""
        question = self.words()
        repeated = self.units.max() + 1 < len(self.units)
        return replace(question, people=self.units) if repeated else question

    def checked(self) -> Self:
        """Refuse a design that leaves nothing, or too few subjects, to test."""
        q = self.effect.shape[1]
        if np.linalg.matrix_rank(self.null_residuals(self.effect), tol=1e-6) < q:
            raise InputError(
                "The covariates or blocks fully determine the groups, so nothing is left to test. "
                "Blocks (sites, or people in a paired design) must each hold more than one group."
            )
        if self.null_freedom - q < MIN_GROUP - 1:
            raise InputError(
                f"{len(self.blocks)} subjects are too few for so many groups, covariates and "
                "blocks."
            )
        return self

    def select(self, rows: np.ndarray) -> Self:
        """The same question of some scans, by positions or a mask, without their weights."""
        parts = {
            name: getattr(self, name)[rows] for name in ("effect", "subject_levels", "related")
        }
        parts |= {name: pd.factorize(getattr(self, name)[rows])[0] for name in ("blocks", "units")}
        parts |= {"covariates": standardized(self.covariates[rows]), "working": None}
        return replace(self, **parts).checked()

    @property
    def paired(self) -> bool:
        return bool(self.related.all()) and not self.one_group

    @cached_property
    def sites(self) -> np.ndarray:
        """The blocks, with all that are one person merged."""
        return pd.factorize(np.where(self.related, -1, self.blocks))[0]

    @property
    def idle(self) -> np.ndarray:
        """(n,): the scans of blocks within which the effect does not vary."""
        within = LinearModel(self.effect[:, :0], self.blocks).residuals(self.effect)
        return np.bincount(self.blocks, np.abs(within).sum(axis=1))[self.blocks] < 1e-6

    @property
    def people(self) -> np.ndarray:
        """(n,) codes, nested in the units."""
        return self.units

    @property
    def clustered(self) -> bool:
        """Whether some scans are related in a way that no block's own mean takes up."""
        loose = self.units if self.one_group else self.units[~self.related]
        return len(set(loose)) < len(loose)

    @property
    def relative(self) -> bool:
        """Whether the levels are changes or slopes, and not the values themselves."""
        return False

    def weighted(self, weights: np.ndarray, relatives: float = 0, own: float = 0) -> Self:
        """With weights, and working correlations between relatives and a person's own scans."""
        if np.ptp(weights) < 1e-9 and not relatives and not own:
            return replace(self, working=None)
        return replace(self, working=Working.make(weights, self.units, relatives, self.people, own))

    def whiten(self, values: np.ndarray) -> np.ndarray:
        """Per-scan values, made uncorrelated and equally precise under the working covariance."""
        return values if self.working is None else self.working.whiten(values)

    def linear_model(self, columns: np.ndarray, blocks: np.ndarray | None) -> LinearModel:
        """Of whitened values."""
        loadings = self.whiten(np.ones(len(columns))) if self.working else None
        return LinearModel(self.whiten(columns), blocks, loadings)

    @cached_property
    def nuisance(self) -> LinearModel:
        """All that the null hypothesis allows to act."""
        return self.linear_model(self.covariates, self.blocks)

    def full(self, blocks: np.ndarray) -> LinearModel:
        """The nuisance and the effect, with the blocks or the sites."""
        return self.linear_model(np.hstack([self.effect, self.covariates]), blocks)

    def null_residuals(self, values: np.ndarray) -> np.ndarray:
        """What is left of per-scan values under the null hypothesis, whitened."""
        return self.nuisance.residuals(self.whiten(values))

    @property
    def null_freedom(self) -> int:
        return len(self.blocks) - self.nuisance.rank

    @cached_property
    def unit_members(self) -> sparse.csr_array:
        n = len(self.units)
        return sparse.csr_array((np.ones(n, np.float32), (self.units, np.arange(n))))

    def unit_sums(self, values: np.ndarray) -> np.ndarray:
        """(units, ...) from (n, ...)."""
        if np.array_equal(self.units, np.arange(len(values))):
            return values
        return (self.unit_members @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])

    def explained(self, columns: np.ndarray, model: LinearModel | None = None) -> np.ndarray:
        """(units, m): x_g' H_gg x_g for each of (n, m) columns, by default under the null model."""
        model = model or self.nuisance
        if self.units.max() + 1 == len(columns):
            return self.unit_sums(model.leverage[:, None] * np.square(columns))
        sums = (self.unit_sums(axis[:, None] * columns) for axis in model.local_basis.T)
        return sum(map(np.square, sums), np.zeros(()))

    @staticmethod
    def unbiasing(size: np.ndarray, explained: np.ndarray) -> np.ndarray:
        """What makes a unit's squared residual unbiased: 1 / (1 - leverage), or 0 at leverage 1."""
        left = size - explained
        return np.divide(size, left, out=np.zeros_like(left), where=left > 1e-6 * size + 1e-14)

    @property
    def level_points(self) -> np.ndarray:
        """Each level at the average covariates: see `weights_at`."""
        count, departures = len(self.levels), self.at_levels - self.effect.mean(axis=0)
        return np.c_[np.ones(count), departures, np.zeros((count, self.covariates.shape[1]))]

    def weights_at(
        self, points: np.ndarray, blocks: np.ndarray | None = None, whitened: bool = False
    ) -> np.ndarray:
        """(n, m): the weighted sums of the values that give the model's fit at some points.

        A point holds a multiple of the grand mean, and then departures from the means of the
        effect's and the covariates' columns.
        """
        columns = np.hstack([self.effect, self.covariates])
        means = self.linear_model(columns[:, :0], self.blocks if blocks is None else blocks)
        slopes = np.linalg.pinv(means.residuals(self.whiten(columns)), rtol=1e-6)
        shares = np.bincount(means.blocks) / means.sizes
        grand = means.loadings * shares[means.blocks] / len(columns)
        grand += (columns.mean(axis=0) - grand @ self.whiten(columns)) @ slopes
        weights = (points @ np.vstack([grand, slopes])).T
        return weights if whitened or self.working is None else self.working.root.T @ weights

    def level_weights(self, blocks: np.ndarray) -> np.ndarray:
        """(n, levels): weighted sums that give each level's mean at the average covariates."""
        return self.weights_at(self.level_points, blocks)

    def response_columns(self) -> np.ndarray:
        """An orthonormal basis of what may act on the mean curves, with the larger sites."""
        sizes = np.bincount(self.sites)
        large = [site for site in np.argsort(-sizes)[:MAX_SITES] if sizes[site] >= MIN_SITE]
        members = self.sites[:, None] == np.array(large)
        ones = np.ones((len(members), 1))
        return orthonormal_basis(np.hstack([ones, self.effect, self.covariates, members]))

    def amplitude_columns(self) -> np.ndarray:
        """An orthonormal basis of the mean and the effect."""
        return orthonormal_basis(np.hstack([np.ones((len(self.effect), 1)), self.effect]))

    @cached_property
    def exchanged(self) -> np.ndarray:
        """(n, q): the part of the effect that the nuisance does not explain."""
        return orthonormal_basis(replace(self, working=None).null_residuals(self.effect))

    def shuffled(self, draws: np.ndarray) -> np.ndarray:
        """(n, count, q): relabelled effects, from (count, n) uniform draws. Here, within blocks."""
        return shuffled_within(self.blocks, self.exchanged, draws)

    def flipped(self, draws: np.ndarray) -> np.ndarray:
        """What `shuffled` gives where nothing can be exchanged: each unit's sign at random."""
        signs = np.where(draws < 0.5, -1.0, 1.0)[:, self.units]
        return signs.T[:, :, None] * self.exchanged[:, None]

    def permuted(self, n_permutations: int, random_state: Seed) -> np.ndarray:
        """(q, n, 1 + n_permutations): the effect as observed, and then relabelled.

        Each is made orthogonal to the nuisance again, so that all stand on an equal footing (the
        Smith procedure of Winkler et al. 2014, NeuroImage 92).
        """
        rng = np.random.default_rng(random_state)
        n, q = self.exchanged.shape
        result = np.empty((q, n, 1 + n_permutations), dtype=np.float32)
        result[:, :, :1] = _orthonormal(self.null_residuals(self.exchanged[:, None]))
        step = max(16, SHUFFLED_CELLS // (n * q))
        for start in range(1, 1 + n_permutations, step):
            size = min(step, 1 + n_permutations - start)
            shuffled = self.shuffled(rng.random((size, n)))
            result[:, :, start : start + size] = _orthonormal(self.null_residuals(shuffled))
        return result


def units_of(blocks: np.ndarray, related: np.ndarray) -> np.ndarray:
    """Codes that join the scans of each related block, and leave the others alone."""
    return pd.factorize(np.where(related, blocks, -1 - np.arange(len(blocks))))[0]


def shuffled_within(blocks: np.ndarray, rows: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """(n, count, q): the (n, q) rows in a new order in each block, by (count, n) uniform draws."""
    result = np.empty((len(rows), len(draws), rows.shape[1]))
    result[np.argsort(blocks, kind="stable")] = rows[np.argsort(blocks + draws, axis=1).T]
    return result


def _orthonormal(stack: np.ndarray) -> np.ndarray:
    """From (n, count, q) to (q, n, count); a direction that the nuisance took whole becomes 0."""
    if stack.shape[2] == 1:
        sizes = np.sqrt(np.einsum("ibq,ibq->b", stack, stack))
        return (stack[:, :, 0] / np.where(sizes > 1e-8, sizes, np.inf))[None]
    axes, sizes, _ = np.linalg.svd(stack.swapaxes(0, 1), full_matrices=False)
    return (axes * (sizes[:, None] > 1e-8)).T

"""Groups or a score, covariates and blocks as matrices, and their permutations."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fconn.atlas import pick
from fconn.covariance.gram import orthonormal_basis
from fconn.errors import InputError, check_names, listing, warn
from fconn.inference.linear_model import LinearModel, span

MIN_GROUP = 4
MAX_GROUPS = 20
MAX_CODED_GROUPS = 5  # Whole numbers with more distinct values than this are read as a score.
MIN_SITE = 10
MAX_SITES = 30
SCORE_LEVELS = ("lower score", "higher score")
EVERYONE = "all"
SHUFFLED_CELLS = 400_000

PerSubject: TypeAlias = ArrayLike | Mapping[str, Any] | pd.Series | pd.DataFrame
Seed: TypeAlias = int | np.random.Generator | None


@dataclass
class Design:
    """A comparison's linear model. With one level, the effect is the mean itself."""

    levels: tuple[str, ...]
    continuous: bool
    effect: np.ndarray  # (n, q): what is tested
    at_levels: np.ndarray  # (levels, q): the effect's value at each level
    covariates: np.ndarray  # (n, r), centred
    blocks: np.ndarray  # (n,) codes
    related: np.ndarray  # (n,): whether the block is one person, whose scans may be correlated
    subject_levels: np.ndarray  # (n,): each subject's position among the levels, or their score
    roots: np.ndarray | None = None  # (n,): of the subjects' weights under the null, if any

    @property
    def paired(self) -> bool:
        return bool(self.related.all()) and not self.one_group

    @property
    def one_group(self) -> bool:
        return len(self.levels) == 1

    @cached_property
    def nuisance(self) -> LinearModel:
        """All that the null hypothesis allows to act."""
        return LinearModel(self.covariates, self.blocks, self.roots)

    @cached_property
    def full(self) -> LinearModel:
        """The nuisance and the effect."""
        return LinearModel(np.hstack([self.effect, self.covariates]), self.blocks)

    @cached_property
    def sites(self) -> np.ndarray:
        """The blocks, with all that are one person merged."""
        return pd.factorize(np.where(self.related, -1, self.blocks))[0]

    def null_residuals(self, values: np.ndarray) -> np.ndarray:
        """What is left of per-subject values under the null hypothesis."""
        if self.roots is not None:
            values = values * self.roots.astype(values.dtype).reshape(-1, *[1] * (values.ndim - 1))
        if not self.one_group:
            return self.nuisance.residuals(values)
        basis = self._covariate_basis.astype(values.dtype)
        return values - np.tensordot(basis, np.tensordot(basis.T, values, 1), 1)

    @property
    def null_freedom(self) -> int:
        if self.one_group:
            return len(np.unique(self._flipped_together)) - self._covariate_basis.shape[1]
        return len(self.blocks) - self.nuisance.rank

    @cached_property
    def _covariate_basis(self) -> np.ndarray:
        """For one group, where the sites' departures from the mean count as covariates."""
        members = np.eye(self.sites.max() + 1)[self.sites]
        columns = np.hstack([self.covariates, members[:, 1:] - members[:, 1:].mean(axis=0)])
        return span(columns if self.roots is None else columns * self.roots[:, None])

    @cached_property
    def _flipped_together(self) -> np.ndarray:
        alone = -1 - np.arange(len(self.blocks))
        return pd.factorize(np.where(self.related, self.blocks, alone))[0]

    def level_weights(self, blocks: np.ndarray) -> np.ndarray:
        """(n, levels): weighted sums that give each level's mean at the average covariates."""
        n = len(blocks)
        if self.one_group:
            return np.full((n, 1), 1 / n)
        slopes = np.linalg.pinv(LinearModel(self.covariates, blocks).residuals(self.effect))
        return 1 / n + ((self.at_levels - self.effect.mean(axis=0)) @ slopes).T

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

    def permuted(self, n_permutations: int, random_state: Seed) -> np.ndarray:
        """(q, n, 1 + n_permutations): the effect as observed, then shuffled within blocks.

        For one group, each person's sign is flipped at random instead. Each is made orthogonal to
        the nuisance again, so that all stand on an equal footing (the Smith procedure of Winkler
        et al. 2014, NeuroImage 92).
        """
        rng = np.random.default_rng(random_state)
        n = len(self.blocks)
        effect = orthonormal_basis(replace(self, roots=None).null_residuals(self.effect))
        by_block = np.argsort(self.blocks, kind="stable")
        result = np.empty((effect.shape[1], n, 1 + n_permutations), dtype=np.float32)
        result[:, :, :1] = _orthonormal(self.null_residuals(effect[:, None]))
        step = max(16, SHUFFLED_CELLS // effect.size)
        for start in range(1, 1 + n_permutations, step):
            size = min(step, 1 + n_permutations - start)
            draws = rng.random((size, n))
            if self.one_group:
                signs = np.where(draws < 0.5, -1.0, 1.0)[:, self._flipped_together]
                shuffled = signs.T[:, :, None] * effect[:, None]
            else:
                shuffled = np.empty((n, size, effect.shape[1]))
                shuffled[by_block] = effect[np.argsort(self.blocks + draws, axis=1).T]
            result[:, :, start : start + size] = _orthonormal(self.null_residuals(shuffled))
        return result


def _orthonormal(stack: np.ndarray) -> np.ndarray:
    """From (n, count, q) to (q, n, count); a direction that the nuisance took whole becomes 0."""
    if stack.shape[2] == 1:
        sizes = np.sqrt(np.einsum("ibq,ibq->b", stack, stack))
        return (stack[:, :, 0] / np.where(sizes > 1e-8, sizes, np.inf))[None]
    axes, sizes, _ = np.linalg.svd(stack.swapaxes(0, 1), full_matrices=False)
    return (axes * (sizes[:, None] > 1e-8)).T


def make_design(
    subjects: tuple[str, ...],
    groups: PerSubject,
    covariates: PerSubject | None,
    blocks: PerSubject | None,
    continuous: bool | None,
) -> Design:
    labels = aligned("groups", groups, subjects, single=True).iloc[:, 0]
    if continuous is None:
        continuous = _looks_like_a_score(labels)
    levels, effect, at_levels = _score(labels) if continuous else _groups(labels)
    codes = _block_codes(blocks, subjects)
    # Small blocks are people scanned more than once.
    related = np.bincount(codes)[codes] <= max(3, len(levels))
    adjusters = _adjusters(covariates, subjects)
    own = labels.to_numpy(float) if continuous else (effect @ np.arange(1, len(levels))).astype(int)
    design = Design(levels, continuous, effect, at_levels, adjusters, codes, related, own)
    if np.linalg.matrix_rank(design.null_residuals(effect), tol=1e-6) < effect.shape[1]:
        raise InputError(
            "The covariates or blocks fully determine the groups, so nothing is left to test. "
            "Blocks (sites, or people in a paired design) must each hold more than one group."
        )
    return _with_enough_subjects(design)


def one_group_design(
    subjects: tuple[str, ...], covariates: PerSubject | None, blocks: PerSubject | None
) -> Design:
    """The test of a mean. Blocks that are all small are people or families; others are sites."""
    codes = _block_codes(blocks, subjects)
    related = np.full(len(codes), blocks is not None and np.bincount(codes).max() < MIN_SITE)
    ones, adjusters = np.ones((len(codes), 1)), _adjusters(covariates, subjects)
    return _with_enough_subjects(
        Design((EVERYONE,), False, ones, ones[:1], adjusters, codes, related, np.zeros_like(codes))
    )


def _with_enough_subjects(design: Design) -> Design:
    if design.null_freedom - design.effect.shape[1] < MIN_GROUP - 1:
        raise InputError(
            f"{len(design.blocks)} subjects are too few for so many groups, covariates and blocks."
        )
    return design


def _adjusters(covariates: PerSubject | None, subjects: tuple[str, ...]) -> np.ndarray:
    if covariates is None:
        return np.empty((len(subjects), 0))
    table = aligned("covariates", covariates, subjects)
    for name, column in table.select_dtypes(["object", "string"]).items():
        _warn_if_miscoded(name, list(map(str, column.unique())))
    table = pd.get_dummies(table, dtype=float)
    return _standardized(table.loc[:, table.nunique() > 1].to_numpy(dtype=float))


def _warn_if_miscoded(name: object, levels: list[str]) -> None:
    respelled = len({level.strip().casefold() for level in levels}) < len(levels)
    if respelled or sum(level[:1].isdigit() for level in levels) > MAX_CODED_GROUPS:
        warn(
            f"Covariate {name!r} is text, so each of {listing(map(repr, levels), 6)} is a category "
            "of its own. Give a quantity as numbers, and spell each category one way."
        )


def _block_codes(blocks: PerSubject | None, subjects: tuple[str, ...]) -> np.ndarray:
    if blocks is None:
        return np.zeros(len(subjects), dtype=int)
    return pd.factorize(aligned("blocks", blocks, subjects, single=True).iloc[:, 0])[0]


def _looks_like_a_score(labels: pd.Series) -> bool:
    if not pd.api.types.is_numeric_dtype(labels) or labels.nunique() <= 2:
        return False
    return bool(labels.nunique() > MAX_CODED_GROUPS or (labels % 1 != 0).any())


def _groups(labels: pd.Series) -> tuple[tuple[str, ...], np.ndarray, np.ndarray]:
    categories = pd.Categorical(labels).remove_unused_categories()
    levels = check_names("Group", categories.categories)
    counts = np.bincount(categories.codes)
    if not 2 <= len(levels) <= MAX_GROUPS or counts.min() < MIN_GROUP:
        raise InputError(
            f"A comparison needs 2 to {MAX_GROUPS} groups of at least {MIN_GROUP} subjects; got "
            + listing(f"{level}: {count}" for level, count in zip(levels, counts, strict=True))
            + "."
        )
    indicators = np.eye(len(levels))[:, 1:]
    return levels, indicators[categories.codes], indicators


def _score(labels: pd.Series) -> tuple[tuple[str, ...], np.ndarray, np.ndarray]:
    """The two levels lie one standard deviation apart."""
    if not pd.api.types.is_numeric_dtype(labels) or labels.nunique() < 2:
        raise InputError(f"A score must be numbers that vary; got {listing(labels.unique())}.")
    score = _standardized(labels.to_numpy(dtype=float)[:, None])
    return SCORE_LEVELS, score, np.array([[-0.5], [0.5]])


def _standardized(columns: np.ndarray) -> np.ndarray:
    return (columns - columns.mean(axis=0)) / columns.std(axis=0)


def aligned(name: str, data: Any, subjects: tuple[str, ...], single: bool = False) -> pd.DataFrame:
    """One row per subject: by name if the rows carry subjects' names, else by position."""
    if isinstance(data, Mapping) and single:
        data = pd.Series(data)
    table = pd.DataFrame(data).infer_objects()
    has_names = subjects != tuple(map(str, range(len(subjects))))
    by_number = {int(subject): subject for subject in subjects if subject.isdecimal()}
    indexed = isinstance(data, pd.Series | pd.DataFrame) and len(by_number) == len(subjects)
    if has_names and indexed and set(by_number) == set(table.index):
        table = table.rename(index=by_number)  # pandas reads ID 0010001 as the number 10001.
    if has_names and not pd.api.types.is_numeric_dtype(table.index):
        if absent := [subject for subject in subjects if subject not in table.index]:
            raise InputError(f"{name} has no row for subjects {listing(absent)}.")
        table = table.loc[list(subjects)]
    if len(table) != len(subjects) or (single and table.shape[1] != 1):
        raise InputError(
            f"{name} needs one entry per subject ({len(subjects)}); got {table.shape}."
        )
    if (unknown := (table.isna() | table.isin([np.inf, -np.inf])).any(axis=1)).any():
        raise InputError(
            f"{name} is missing for subjects {listing(pick(subjects, np.flatnonzero(unknown)))}: "
            "leave them out first."
        )
    return table

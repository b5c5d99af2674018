"""The result of a comparison."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from fconn.coupling.measures import released_wording
from fconn.coupling.wording import Wording
from fconn.errors import check_choice
from fconn.inference.question import Question, of_groups, of_one_sample, of_score

MATRICES = ("statistic", "effect", "p_edges", "q_edges", "p_fwe", "p_nbs")


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """What `compare_groups` found. Matrices are p x p, with p-values of 1 on the diagonal.

    Attributes
    ----------
    p_global : float
        For the whole network.
    p_edges, q_edges, p_fwe : ndarray
        Per edge: uncorrected, corrected for the false discovery rate, and corrected for the
        family-wise error rate.
    p_nbs : ndarray
        The family-wise p-value of the connected component that an edge belongs to, else 1. It
        speaks for the component as a whole, not for each of its edges.
    p_modules : ndarray
        Uncorrected, per pair of `module_names`; NaN where a pair has no edge.
    strengths : ndarray of shape (levels, p, p)
        Each level's debiased strength given the covariates, which is a size with no sign. For
        the Pearson test, its correlation.
    larger, smaller : ndarray
        The levels with the highest and the lowest of `strengths`.
    effect : ndarray
        The debiased distance between those two levels' covariance functions, in units of
        strength; positive if the later level is the stronger. For the Pearson test, the
        difference in Fisher z. For a score, per standard deviation.
    null : ndarray or None
        The largest evidence on any edge: as observed, and then in each permutation.
    weights : ndarray or None
        Each scan's weight in the test and its estimates, with a mean of 1.
    smallest_p : float
        The smallest corrected p-value that so few subjects and permutations allow.
    tested : ndarray or None
        A p x p mask, if only some edges were tested. The others have p-values of 1.
    question, measures
        What was asked and what was measured, in the words that figures and the report use.
    """

    estimator: str
    levels: tuple[str, ...]
    continuous: bool
    paired: bool
    n_permutations: int
    nbs_threshold: float
    regions: tuple[str, ...]
    modules: tuple[str, ...] | None
    p_global: float
    p_modules: np.ndarray
    statistic: np.ndarray
    effect: np.ndarray
    p_edges: np.ndarray
    q_edges: np.ndarray
    p_fwe: np.ndarray
    p_nbs: np.ndarray
    strengths: np.ndarray
    larger: np.ndarray
    smaller: np.ndarray
    coords: np.ndarray | None = field(default=None, kw_only=True)
    t_r: float | None = field(default=None, kw_only=True)
    null: np.ndarray | None = field(default=None, kw_only=True)
    weights: np.ndarray | None = field(default=None, kw_only=True)
    smallest_p: float = field(default=float("nan"), kw_only=True)
    tested: np.ndarray | None = field(default=None, kw_only=True)
    question: Question = field(default=None, kw_only=True)  # type: ignore[assignment]
    measures: tuple[Wording, ...] = field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        """Results of earlier releases kept no words, so they get those that were theirs."""
        if self.question is None:
            if len(self.levels) == 1:
                question = of_one_sample()
            else:
                question = of_score() if self.continuous else of_groups(self.levels)
            object.__setattr__(self, "question", question)
        if not self.measures:
            object.__setattr__(self, "measures", (released_wording(self.estimator),))

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self.__post_init__()

    def __repr__(self) -> str:
        return (
            f"<Comparison of {' / '.join(self.levels)} ({self.estimator}): "
            f"whole network p = {self.p_global:.3g}; edges at 0.05: "
            f"{self.count('q_edges')} by FDR, {self.count('p_fwe')} by FWE>"
        )

    @property
    def module_names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.modules or ()))

    @property
    def asked(self) -> Question:
        """The design's question, made as definite as the measure allows."""
        return self.question

    @property
    def label(self) -> str:
        """What was measured, as the subject of a sentence."""
        return self.measures[0].label if len(self.measures) == 1 else "coupling"

    @property
    def estimates(self) -> np.ndarray:
        """p x p, each in the unit of its own measure."""
        return self.effect

    @property
    def bounds(self) -> tuple[np.ndarray, ...]:
        """The lower and upper ends of the estimates' 95% intervals, if there are any."""
        return ()

    @property
    def measure_codes(self) -> np.ndarray:
        """p x p: which of `measures` describes each edge."""
        return np.zeros(self.effect.shape, np.int8)

    @property
    def by_measure(self) -> tuple["Comparison", ...]:
        """Each measure's own result."""
        return (self,)

    @property
    def of_modules(self) -> "Comparison | None":
        """The same test with modules in place of regions, if that has estimates of its own."""
        return None

    def pairs(self) -> np.ndarray:
        """(edges, 2): those that were tested."""
        among = np.ones(self.p_fwe.shape, bool) if self.tested is None else self.tested
        return np.argwhere(np.triu(among, 1))

    def kept(self, what: str = "") -> np.ndarray:
        """(edges, 2): those whose subjects' values, or lag "profile" or time "course", are kept."""
        return np.empty((0, 2), int)

    def measure_of(self, j: int, k: int) -> Wording:
        return self.measures[self.measure_codes[j, k]]

    def naming(self, variable: str) -> Self:
        """With the name of a score, or of groups' column, that came without one."""
        question = self.question.naming(variable, self.levels)
        return self if question is self.question else replace(self, question=question)

    def count(self, matrix: str = "q_edges", alpha: float = 0.05) -> int:
        """How many edges have a value of at most `alpha` in one of the matrices."""
        return int(np.triu(self.matrix(matrix).to_numpy() <= alpha, 1).sum())

    def matrix(self, name: str) -> pd.DataFrame:
        """One of the p x p matrices, labelled by region."""
        check_choice("matrix", name, MATRICES)
        return pd.DataFrame(getattr(self, name), self.regions, self.regions)

    def table(self) -> pd.DataFrame:
        """One row per edge, the strongest evidence first."""
        edges = self._edges()
        columns: dict[str, object] = {}
        for kind, names in (("region", self.regions), ("module", self.modules)):
            if names is not None:
                columns |= {f"{kind}_{n + 1}": _named(names, edges[n]) for n in (0, 1)}
        columns |= {name: getattr(self, name)[edges] for name in MATRICES}
        if len(self.levels) > 1:
            columns["larger_in"] = _named(self.levels, self.larger[edges])
            columns["smaller_in"] = _named(self.levels, self.smaller[edges])
        table = pd.DataFrame(columns | self._effect_columns(edges))
        return table.sort_values("statistic", ascending=False, ignore_index=True, kind="stable")

    def tables(self, alpha: float = 0.05) -> dict[str, pd.DataFrame]:
        """All that a study writes of this test, by the file's stem."""
        tables = {"edges": self.table()}
        return tables | {"modules": self.module_table()} if self.modules else tables

    def _edges(self) -> tuple[np.ndarray, ...]:
        return tuple(self.pairs().T)

    def _effect_columns(self, edges: tuple[np.ndarray, ...]) -> dict[str, object]:
        signed = not self.measures[0].is_size
        columns: dict[str, object] = {
            f"{'correlation' if signed else 'strength'}_{level}": strength[edges]
            for level, strength in zip(self.levels, self.strengths, strict=True)
        }
        return columns | {"larger_means": "higher, with sign" if signed else "size, without sign"}

    def module_table(self) -> pd.DataFrame:
        """One row per pair of modules, with Benjamini-Hochberg q-values across the pairs."""
        from scipy.stats import false_discovery_control

        first, second = np.nonzero(np.triu(np.isfinite(self.p_modules)))
        names, p = np.array(self.module_names), self.p_modules[first, second]
        return pd.DataFrame(
            {
                "module_1": names[first],
                "module_2": names[second],
                "p": p,
                "q": false_discovery_control(p),
            }
        )


def _named(names: tuple[str, ...], positions: np.ndarray) -> np.ndarray:
    return np.array(names, dtype=object)[positions]

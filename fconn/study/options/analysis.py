"""The options of a whole study."""

from dataclasses import dataclass, field
from typing import Any

from fconn.covariance.estimators import SparseCovariance
from fconn.errors import check_count, check_number
from fconn.io.cohort.runs import CohortOptions
from fconn.resources import MAX_PERMUTATIONS
from fconn.study.options.cohort import RosterOptions


@dataclass
class StudyOptions(RosterOptions):
    estimator: str
    method: str
    rule: str
    threshold: float | str
    sparsity: float | None
    alpha: float
    norm: str
    max_lag: int
    scale: str
    smooth: float | str | None
    n_grid: int | str
    permutations: int
    stability: int
    sensitivity: bool
    seed: int
    formats: list[str]
    command: str = field(default="")

    def __post_init__(self) -> None:
        super().__post_init__()
        SparseCovariance(**self.estimator_parameters())._check_parameters()
        check_count("--permutations", self.permutations, 0, MAX_PERMUTATIONS)
        check_count("--stability", self.stability, 0)
        check_count("--seed", self.seed, 0, 2**32 - 1)
        check_count("--max-lag", self.max_lag, 0)
        if not isinstance(self.n_grid, str):
            check_count("--n-grid", self.n_grid, 2)
        if isinstance(self.smooth, float):
            check_number("--smooth", self.smooth, 0)

    def estimator_parameters(self) -> dict[str, Any]:
        shared = ("method", "rule", "threshold", "sparsity", "alpha", "norm", "n_jobs")
        return {name: getattr(self, name) for name in shared} | {"random_state": self.seed}

    def cohort_options(self) -> CohortOptions:
        lengths = "pad" if self.estimator == "lag" else "crop"
        return CohortOptions(
            self.filters,
            self.id_pattern,
            self.combine_runs,
            lengths,
            self.min_retained,
            self.skip_bad,
        )

"""The options of a whole study."""

from dataclasses import dataclass, field
from typing import Any, Self

from fconn.covariance.estimators import SparseCovariance
from fconn.errors import InputError, check_count, check_number
from fconn.io.cohort.runs import CohortOptions
from fconn.resources import MAX_PERMUTATIONS
from fconn.study.flags.inputs import ENTITIES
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
    tests: list[str] | None
    contrast: str | None
    events: Any
    permutations: int
    stability: int
    sensitivity: bool
    seed: int
    formats: list[str]
    command: str = field(default="")

    @classmethod
    def from_flags(cls, arguments: dict[str, Any]) -> Self:
        """From the parsed flags of `fconn run`, or the keywords of `run_study`."""
        names = [name.strip() for text in arguments["covariates"] for name in text.split(",")]
        return cls.from_arguments({**with_filters(arguments), "covariates": names})

    def __post_init__(self) -> None:
        super().__post_init__()
        SparseCovariance(**self.estimator_parameters()).check_parameters()
        check_count("--permutations", self.permutations, 0, MAX_PERMUTATIONS)
        check_count("--stability", self.stability, 0)
        check_count("--seed", self.seed, 0, 2**32 - 1)
        check_count("--max-lag", self.max_lag, 0)
        if not isinstance(self.n_grid, str):
            check_count("--n-grid", self.n_grid, 2)
        if isinstance(self.smooth, float):
            check_number("--smooth", self.smooth, 0)
        if not self.permutations and (self.tests or self.contrast):
            raise InputError("--permutations 0 runs no test: drop it, or --tests and --contrast.")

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


def with_filters(arguments: dict[str, Any]) -> dict[str, Any]:
    """Add `filters`: the BIDS entities that the flags choose scans by."""
    filters = {key: list(arguments[name]) for name, key in ENTITIES.items() if arguments[name]}
    for key, value in arguments["select"]:
        filters.setdefault(key, []).append(value)
    return {**arguments, "filters": filters}

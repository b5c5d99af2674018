"""The options of a study. Their help texts are in `cli/parser.py`."""

from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from fconn.covariance.estimators import SparseCovariance
from fconn.errors import InputError, check_count, check_names, check_number
from fconn.extraction.cleaning import Cleaning
from fconn.extraction.plan import Settings
from fconn.io.atlas.loading import load_atlas
from fconn.io.cohort.runs import CohortOptions
from fconn.resources import MAX_PERMUTATIONS

_CLEANING = [option.name for option in fields(Cleaning)]


@dataclass
class InputOptions:
    inputs: list[str]
    output: Path
    atlas: str | None
    atlas_table: str | None
    atlas_dir: str | None
    modules: list[str] | None
    filters: dict[str, list[str]]
    id_pattern: str | None
    layout: str
    t_r: float | None
    confounds: str | None
    mask: str | None
    min_coverage: float
    assume_aligned: bool
    skip_bad: bool
    n_jobs: int | None
    cleaning: Cleaning

    @classmethod
    def from_arguments(cls, arguments: dict[str, Any]) -> Any:
        cleaning = Cleaning(**{name: arguments[name] for name in _CLEANING})
        own = {option.name: arguments.get(option.name) for option in fields(cls)}
        return cls(**{**own, "cleaning": cleaning})  # type: ignore[arg-type]

    def settings(self) -> Settings:
        atlas = None
        if self.atlas is not None:
            atlas = load_atlas(
                self.atlas, self.atlas_table, modules=self.modules, data_dir=self.atlas_dir
            )
        elif self.modules or self.atlas_table:
            raise InputError("--modules and --atlas-table need --atlas.")
        return Settings(
            atlas,
            self.cleaning,
            self.t_r,
            self.confounds,
            self.mask,
            self.min_coverage,
            self.assume_aligned,
            self.layout,
        )


@dataclass
class StudyOptions(InputOptions):
    combine_runs: bool
    min_retained: float | None
    max_missing: float
    participants: str | None
    id_column: str | None
    na_values: list[str]
    where: str | None
    group: list[list[str]]
    group_by: str | None
    score: str | None
    paired: str | None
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
    covariates: list[str]
    blocks: str | None
    stability: int
    sensitivity: bool
    seed: int
    formats: list[str]
    command: str = field(default="")

    def __post_init__(self) -> None:
        SparseCovariance(**self.estimator_parameters())._check_parameters()
        check_names("Group", [name for name, _ in self.group])
        check_count("--permutations", self.permutations, 0, MAX_PERMUTATIONS)
        check_count("--stability", self.stability, 0)
        check_count("--seed", self.seed, 0, 2**32 - 1)
        check_count("--max-lag", self.max_lag, 0)
        check_number("--max-missing", self.max_missing, 0, 1)
        if not isinstance(self.n_grid, str):
            check_count("--n-grid", self.n_grid, 2)
        if isinstance(self.smooth, float):
            check_number("--smooth", self.smooth, 0)
        if sum(map(bool, (self.group, self.group_by, self.score, self.paired))) > 1:
            raise InputError("Give only one of --group, --group-by, --score and --paired.")
        if self.paired and (self.blocks or self.combine_runs):
            raise InputError(
                "--paired makes each person a block of two or more single runs: "
                "drop --blocks and --combine-runs."
            )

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

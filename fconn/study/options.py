"""Every option of a study, declared once: for `fconn run`, `run_study` and summary.json."""
# ruff: noqa: RUF009  (A Flag is a descriptor, and no shared default.)

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

from fconn.errors import InputError, check_choice, check_count, check_names, check_number
from fconn.study.flags import (
    Flag,
    NamedConditions,
    Number,
    One,
    Pairs,
    Several,
    Switch,
    Text,
    Words,
    listed,
    word_or,
)
from fconn.study.input_options import InputOptions

if TYPE_CHECKING:  # These, and the imports within methods, would make --help slow.
    from fconn.io.cohort.events import Events
    from fconn.io.cohort.participant_tables import TableSource
    from fconn.io.cohort.runs import CohortOptions

    Tables: TypeAlias = TableSource | Sequence[TableSource] | Mapping[str, TableSource]

__all__ = ["MAX_LAG", "InputOptions", "StudyOptions"]

MAX_LAG = 5


@dataclass(kw_only=True)
class StudyOptions(InputOptions):
    participants: Several[Tables, Any] = Several(
        "the table of subjects. Tables by site are stacked, and tables of the same people, such "
        "as phenotype/ or sessions.tsv, are joined (default: participants.tsv in INPUT)",
        section="subjects and groups",
        takes=["DataFrame", "Mapping"],
        action="extend",
        metavar="FILE",
    )
    participants_sheet: Text = Flag(
        "the sheet of a participants workbook (default: the one that lists the subjects)",
        metavar="NAME",
    )
    id_column: Text = Flag(
        "the table's column of IDs (default: participant_id, subject, ID or the like)",
        metavar="COLUMN",
    )
    na_values: Words = Several(
        "values that mean missing, besides n/a and its like; write --na-values=-999",
        [],
        action="extend",
        metavar="VALUE",
    )
    where: Text = Flag(
        'keep the subjects who meet it, such as "QC == 1"; in a table with several rows per '
        "subject it also picks the row (default: keep all)",
        metavar="CONDITION",
    )
    group: NamedConditions = NamedConditions(
        'define a group, such as patients "DX != 0"; once per group (default: one group)',
        [],
        nargs=2,
        action="append",
        metavar=("NAME", "CONDITION"),
    )
    group_by: Text = Flag("make one group per value of this column", metavar="COLUMN")
    score: Text = Flag("test a continuous score instead of groups", metavar="COLUMN")
    paired: Text = Flag("compare each person's scans across session, task or run", metavar="ENTITY")
    model: Text = Flag(
        "test a term of this formula over the table's columns and the file names' session, task "
        'and run, such as "arm * session + age"',
        metavar="FORMULA",
    )
    effect: Text = Flag(
        'the term of --model to test, such as arm:session, or "group[a - b]" for a planned '
        "contrast (default: the one highest term)",
        metavar="TERM",
    )
    families: Text = Flag(
        "people with the same value in this column are related (default: nobody is)",
        metavar="COLUMN",
    )
    reference: Pairs = Several(
        "the level that others are compared with, such as arm=placebo or just placebo; may be "
        "repeated (default: the first by the alphabet; with --model, an obvious one such as pre)",
        [],
        action="extend",
        metavar="[COLUMN=]LEVEL",
    )
    combine_runs: Switch = Switch(
        "join each subject's runs end to end (default: several runs are refused)"
    )
    min_retained: Number = Flag(
        "leave out subjects with less time than this after censoring (default: half the run)",
        type=float,
        metavar="SECONDS",
    )
    max_missing: One[float] = Flag(
        "leave out a region that a larger share of subjects lack", 0.1, type=float, metavar="SHARE"
    )

    tests: Words = Several(
        "which tests to run. Of the groups, score or model: coupling (steady, delayed and "
        "changing), pattern (the whole network), regions, surface (whole covariance functions), "
        "lag (covariance by lag), pearson. Of everyone: time (does coupling change over the "
        "scan?). Default: coupling, pattern, regions, pearson, surface (lag with --estimator lag), "
        "and time if the scans look time-locked",
        section="tests",
        action="extend",
        metavar="TEST",
    )
    contrast: Words = Several(
        "test whether coupling differs between conditions of a task; unlabelled time is called "
        "baseline; may be repeated (default: none)",
        [],
        action="append",
        metavar='"A - B"',
    )
    events: Flag[Events, Any] = Flag(
        "the conditions' onsets: BIDS tables, FSL or AFNI timing files or SPM's conditions; may "
        "hold {subject}, {session} and {run} (default: each scan's BIDS events.tsv)",
        takes=["DataFrame", "list", "tuple", "Mapping"],
        metavar="PATH",
    )
    condition_column: Text = Flag(
        "the events' column that names the conditions (default: trial_type, else condition)",
        metavar="COLUMN",
    )
    event_units: Text = Flag(
        "what onsets and durations count (default: seconds; SPM's files do not say)",
        choices=["seconds", "scans"],
    )
    permutations: One[int] = Flag(
        "permutations in each test; 0 runs no test", 5000, type=int, metavar="N"
    )
    covariates: Words = Several(
        "adjust the tests for these columns of the participants table; motion is mean "
        "framewise displacement (default: none)",
        [],
        action="extend",
        metavar="COLUMN",
    )
    blocks: Text = Flag(
        "exchange subjects only within the values of this column, such as site "
        "(default: exchange all)",
        metavar="COLUMN",
    )
    edges_of: Words = Several(
        "test only the edges of these regions or modules, and correct for those alone "
        "(default: all edges)",
        action="extend",
        metavar="REGION",
    )
    motion: Text = Flag(
        "the column with each subject's mean framewise displacement, for the check of motion "
        "(default: from the confounds)",
        metavar="COLUMN",
    )
    weights: Switch = Switch(
        "give every scan the same weight in the tests (default: noisier scans count for less)", True
    )
    alpha: One[float] = Flag(
        "the error rate at which findings are reported, and that of --threshold fdr",
        0.05,
        type=float,
        metavar="LEVEL",
    )
    seed: One[int] = Flag(
        "seed of the permutations, folds and subsamples", 0, type=int, metavar="N"
    )

    estimator: One[Literal["auto", "surface", "smoothed", "lag", "shrunk", "precision"]] = Flag(
        "auto: the networks and secondary tests that suit the scans; surface: covariance between "
        "every two times, for time-locked scans; smoothed: the same through a smoother; lag: "
        "covariance by lag, for rest; shrunk: surfaces with less noise; precision: direct "
        "connections only",
        "surface",
        section="each group's network",
        choices=["auto", "surface", "smoothed", "lag", "shrunk", "precision"],
    )
    method: One[Literal["adaptive", "universal"]] = Flag(
        "adaptive judges each edge against its own variability, universal holds all to one size",
        "adaptive",
        choices=["adaptive", "universal"],
    )
    rule: One[Literal["hard", "soft", "scad", "adaptive_lasso"]] = Flag(
        "how edges above the threshold are shrunk: hard not at all, soft all alike, scad and "
        "adaptive_lasso the weak ones most",
        "soft",
        choices=["hard", "soft", "scad", "adaptive_lasso"],
    )
    threshold: One[Literal["cv", "fdr"] | float] = Flag(
        "which edges to keep: by cross-validation, by false discovery rate at --alpha, or "
        "those whose statistic exceeds a number",
        "cv",
        type=word_or(float, "cv", "fdr"),
        metavar="cv|fdr|NUMBER",
    )
    sparsity: Number = Flag(
        "set this share of the matrix to zero, such as 0.85 (default: as --threshold says)",
        type=float,
        metavar="SHARE",
    )
    norm: One[Literal["hs", "sup"]] = Flag(
        "an edge's size: the root mean square of its surface (hs, Hilbert-Schmidt) or its "
        "largest absolute value (sup)",
        "hs",
        choices=["hs", "sup"],
    )
    max_lag: One[int] = Flag(
        "the longest lag of the lag estimator and the lag test",
        MAX_LAG,
        type=int,
        metavar="VOLUMES",
    )
    scale: One[Literal["none", "subject", "zscore"]] = Flag(
        "demean each curve, then divide by one factor per subject or per curve (zscore); "
        "none leaves the signals as read",
        "subject",
        choices=["none", "subject", "zscore"],
    )
    smooth: One[Literal["auto"] | float | None] = Flag(
        "first smooth each curve over time, with this bandwidth or one chosen from the data "
        "(default: no smoothing)",
        type=word_or(float, "auto"),
        metavar="SECONDS|auto",
    )
    n_grid: One[Literal["auto", "full"] | int] = Flag(
        "time points along each side of a surface; auto takes fewer than the scan has where "
        "the signals are slow enough",
        "auto",
        type=word_or(int, "auto", "full"),
        metavar="auto|full|N",
    )
    stability: One[int] = Flag(
        "count how often each edge returns in N random halves of its group",
        0,
        type=int,
        metavar="N",
    )
    sensitivity: Switch = Switch(
        "skip the refits that show how the number of edges moves with smoothing", True
    )

    formats: Words = Several(
        "file formats of the figures (default: png)",
        ["png"],
        spelt=["--format"],
        section="output",
        choices=["png", "svg", "pdf"],
    )
    check: Switch = Switch(
        "read only headers and tables; print what would be read, every fault, and an "
        "estimate of time and memory; write nothing"
    )
    verbose: bool = False  # The command line always is.

    def __post_init__(self) -> None:
        from fconn.covariance.estimators import SparseCovariance
        from fconn.inference.registry import TESTS
        from fconn.resources import MAX_PERMUTATIONS

        super().__post_init__()
        self.is_auto = self.estimator == "auto"  # It stays so once the estimator is chosen.
        self.covariates = [name.strip() for text in self.covariates for name in text.split(",")]
        if isinstance(self.participants, list) and len(self.participants) == 1:
            vars(self)["participants"] = self.participants[0]
        check_names("Group", [name for name, _ in self.group])
        check_number("--max-missing", self.max_missing, 0, 1)
        if sum(map(bool, (self.group, self.group_by, self.score, self.paired))) > 1:
            raise InputError(
                "Give only one of --group, --group-by, --score and --paired. To combine them, "
                'write a model, such as --model "group * session".'
            )
        if self.paired and (self.blocks or self.combine_runs):
            raise InputError(
                "--paired makes each person a block of two or more single runs: "
                "drop --blocks and --combine-runs."
            )
        SparseCovariance(**self.estimator_parameters()).check_parameters()
        named = [name for name, test in TESTS.items() if test.asks != "contrast"]
        for name in self.tests or ():
            check_choice("--tests", name, named)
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

    @property
    def contrasts(self) -> list[str]:
        return list(dict.fromkeys(self.contrast))

    @property
    def participant_files(self) -> list[str]:
        given = self.participants
        tables = listed(given.values() if isinstance(given, dict) else given)
        return [str(item) for item in tables if isinstance(item, str | os.PathLike)]

    def estimator_parameters(self) -> dict[str, Any]:
        shared = ("method", "rule", "threshold", "sparsity", "alpha", "norm", "n_jobs")
        return {name: getattr(self, name) for name in shared} | {"random_state": self.seed}

    def cohort_options(self) -> CohortOptions:
        from fconn.io.cohort.runs import CohortOptions

        lengths = "pad" if self.estimator in ("lag", "auto") else "crop"
        rules = (self.combine_runs, lengths, self.min_retained, self.skip_bad)
        return CohortOptions(self.filters, self.id_pattern, *rules)

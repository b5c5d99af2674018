"""The options that say who is in a study, and in which group."""

import os
from dataclasses import dataclass

from fconn.errors import InputError, check_names, check_number
from fconn.io.cohort.participant_tables import Source
from fconn.study.options.inputs import InputOptions


@dataclass
class RosterOptions(InputOptions):
    combine_runs: bool
    min_retained: float | None
    max_missing: float
    participants: Source | list[Source] | dict[str, Source] | None
    participants_sheet: str | None
    id_column: str | None
    na_values: list[str]
    where: str | None
    group: list[list[str]]
    group_by: str | None
    score: str | None
    paired: str | None
    covariates: list[str]
    blocks: str | None

    @property
    def participant_files(self) -> list[str]:
        given = self.participants
        tables = list(given.values()) if isinstance(given, dict) else given
        items = tables if isinstance(tables, list | tuple) else [tables]
        return [str(item) for item in items if isinstance(item, str | os.PathLike)]

    def __post_init__(self) -> None:
        if isinstance(self.participants, list | tuple) and len(self.participants) < 2:
            self.participants = self.participants[0] if self.participants else None
        check_names("Group", [name for name, _ in self.group])
        check_number("--max-missing", self.max_missing, 0, 1)
        if sum(map(bool, (self.group, self.group_by, self.score, self.paired))) > 1:
            raise InputError("Give only one of --group, --group-by, --score and --paired.")
        if self.paired and (self.blocks or self.combine_runs):
            raise InputError(
                "--paired makes each person a block of two or more single runs: "
                "drop --blocks and --combine-runs."
            )

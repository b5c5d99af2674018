"""The options for reading scans. Their help texts are in `flags/`."""

from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

from fconn.atlas import Atlas
from fconn.errors import InputError
from fconn.extraction.cleaning import Cleaning
from fconn.extraction.plan import Settings
from fconn.io.atlas.loading import load_atlas
from fconn.io.sources.repetition import RepetitionTimes
from fconn.io.sources.scan import Request

_FOR_FILES = ("filters", "id_pattern", "t_r", "confounds", "mask", "variable", "sheet", "columns")
_CLEANING = [option.name for option in fields(Cleaning)]


@dataclass
class InputOptions:
    inputs: list[str]
    output: Path
    atlas: Atlas | str | None
    atlas_table: str | None
    atlas_dir: str | None
    atlas_sheet: str | None
    atlas_columns: list[str]
    grouping: str
    modules: list[str] | None
    filters: dict[str, list[str]]
    id_pattern: str | None
    layout: str
    variable: str | None
    sheet: str | None
    columns: list[str] | None
    t_r: RepetitionTimes | str  # Text names a column of the participants table.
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

    def only_for_files(self) -> list[str]:
        """The options in use that mean nothing for curves that are already read."""
        given = {name: getattr(self, name) for name in _FOR_FILES} | asdict(self.cleaning)
        unset = (
            value is None or (isinstance(value, int | dict) and not value)
            for value in given.values()
        )
        return [name for name, is_unset in zip(given, unset, strict=True) if not is_unset]

    def load_atlas(self) -> Atlas | None:
        if self.atlas is not None:
            return load_atlas(
                self.atlas,
                self.atlas_table,
                modules=self.modules,
                data_dir=self.atlas_dir,
                grouping=self.grouping,
                sheet=self.atlas_sheet,
                columns=self.atlas_columns,
            )
        names = ("modules", "atlas_table", "atlas_sheet", "atlas_columns")
        given = [name for name in names if getattr(self, name)] + ["grouping"] * (
            self.grouping == "lobes"
        )
        if given:
            raise InputError(f"--{given[0].replace('_', '-')} needs --atlas.")
        return None

    def settings(self) -> Settings:
        atlas = self.load_atlas()
        request = Request(
            atlas,
            self.filters,
            self.id_pattern,
            self.layout,
            self.variable,
            self.sheet,
            self.columns,
        )
        return Settings(
            atlas,
            self.cleaning,
            self.t_r,
            self.confounds,
            self.mask,
            self.min_coverage,
            self.assume_aligned,
            request,
        )

"""The options for reading scans. Their help texts are in `flags/`."""

from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

from fconn.errors import InputError
from fconn.extraction.cleaning import Cleaning
from fconn.extraction.plan import Settings
from fconn.io.atlas.loading import load_atlas

_FOR_FILES = ("atlas", "modules", "filters", "id_pattern", "t_r", "confounds", "mask")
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

    def only_for_files(self) -> list[str]:
        """The options in use that mean nothing for curves that are already read."""
        given = {name: getattr(self, name) for name in _FOR_FILES} | asdict(self.cleaning)
        return [name for name, value in given.items() if value not in (None, False, {}, [])]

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

"""The options for finding, reading and cleaning scans, which `extract` and `run` share."""
# ruff: noqa: RUF009  (A Flag is a descriptor, and no shared default.)

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, asdict, dataclass, fields
from itertools import permutations
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Self

from fconn.errors import InputError
from fconn.study.flags import (
    File,
    Flag,
    Number,
    One,
    Pairs,
    PathLike,
    Several,
    Switch,
    Text,
    Words,
    flags_of,
    key_and_value,
    seconds_or_column,
)

if TYPE_CHECKING:  # These, and the imports within methods, would make --help slow.
    from fconn.atlas import Atlas
    from fconn.curves import Curves
    from fconn.extraction.cleaning import Cleaning
    from fconn.extraction.settings import ExtractionSettings

_ENTITIES = {
    "participant_label": "sub",
    "task": "task",
    "session": "ses",
    "run": "run",
    "space": "space",
}
_LAYOUTS = ["auto", "regions-in-columns", "regions-in-rows"]
_LAYOUTS += map(",".join, permutations(["subjects", "time", "regions"]))
_OF_ATLAS = ("modules", "atlas_table", "atlas_sheet", "atlas_columns", "grouping", "radius")
_FOR_FILES = ("filters", "id_pattern", "t_r", "confounds", "mask", "variable", "sheet", "columns")


def _labels(entity: str, usual: str = "all", section: str = "") -> Words:
    text = f"keep only the scans with these {entity}- labels (default: {usual})"
    return Several(text, metavar="LABEL", section=section)


@dataclass
class InputOptions:
    inputs: Several[PathLike | Sequence[PathLike] | Curves, list[str]] = Several(
        "files, globs or folders of images or tables", [], spelt=["inputs"], metavar="INPUT"
    )
    output: Flag[PathLike, Path] = Flag(
        "the output folder", spelt=["-o", "--output"], type=Path, required=True, metavar="OUT"
    )
    _: KW_ONLY

    atlas: Flag[PathLike | Atlas | Any, Any] = Flag(
        "a name from `fconn atlases`; a label image (NIfTI, dlabel, GIFTI, .annot), 4D maps or a "
        "folder of masks, where {subject} stands for each subject; or a table of names or "
        "coordinates (default: none; images need one)",
        section="atlas",
        takes=["Atlas", "BaseEstimator", "Mapping", "DataobjImage"],
    )
    atlas_table: File = Flag(
        "names and modules for your own label image (default: the table beside it)", metavar="FILE"
    )
    grouping: One[Literal["modules", "lobes"]] = Flag(
        "group regions by the atlas's modules or its lobes, in tests, figures and --modules",
        "modules",
        choices=["modules", "lobes"],
    )
    atlas_sheet: Text = Flag(
        "the sheet of a label workbook (default: the one that fits the image)", metavar="NAME"
    )
    atlas_columns: Pairs = Several(
        "the label table's column for value, name, module, lobe, x, y or z, such as value=ID; "
        "once per role (default: known from the headings)",
        [],
        action="append",
        metavar="ROLE=COLUMN",
    )
    atlas_dir: File = Flag(
        "a folder with the files of Shen's or Schaefer's atlas (default: download them once)",
        metavar="DIR",
    )
    radius: Number = Flag(
        "make spheres of this radius around the coordinates in an --atlas table (default: its "
        "radius column)",
        type=float,
        metavar="MM",
    )
    modules: Words = Several("keep only these modules (default: all)", metavar="NAME")

    participant_label: Words = _labels("sub", section="choosing scans")
    task: Words = _labels("task")
    session: Words = _labels("ses")
    run: Words = _labels("run")
    space: Words = _labels("space", "the atlas's")
    select: Pairs = Several(
        "keep only the scans with this label, such as res=2, atlas=Gordon or prefix=w; may be "
        "repeated (default: the pipeline's final output)",
        [],
        action="append",
        type=key_and_value,
        metavar="KEY=VALUE",
    )
    id_pattern: Text = Flag(
        "its first group finds the subject's ID in a path (default: the sub- label, else the "
        "part of the path that differs)",
        metavar="REGEX",
    )
    skip_bad: Switch = Switch("leave bad files out, on record (default: stop and list them)")

    t_r: Flag[float | str | Sequence[float] | Mapping[str, float], Any] = Flag(
        "the repetition time, or for `run` the participants table's column that holds each "
        "subject's (default: the sidecar's, else the header's)",
        section="reading scans",
        takes=["Series", "list", "tuple", "Mapping"],
        type=seconds_or_column,
        metavar="SECONDS|COLUMN",
    )
    layout: One[str] = Flag(
        "regions-in-columns or regions-in-rows; for a 3D array the order of its axes, such as "
        "time,regions,subjects; auto asks when in doubt",
        "auto",
        choices=_LAYOUTS,
        metavar="LAYOUT",
    )
    variable: Text = Flag(
        "the variable with the signals in a MATLAB, .npz or HDF5 file (default: the only one "
        "that fits)",
        metavar="NAME",
    )
    sheet: Text = Flag(
        "the sheet with the signals in a workbook (default: the only one with numbers)",
        metavar="NAME",
    )
    columns: Words = Several(
        "the regions of each table: names, patterns such as 'atlas.*', or positions such as "
        "1-116 (default: all)",
        takes=["int", "integer"],
        metavar="COLUMN",
    )
    mask: File = Flag("a brain mask; may hold {subject} (default: fMRIPrep's)", metavar="FILE")
    min_coverage: One[float] = Flag(
        "a region with a smaller share of valid voxels is missing", 0.5, type=float, metavar="SHARE"
    )
    assume_aligned: Switch = Switch("take images to be in the atlas's space (default: check)")

    denoise: Text = Flag(
        "regress out the confounds that this strategy chooses",
        section="cleaning (none by default)",
        choices=["motion", "simple", "scrubbing", "compcor", "ica_aroma"],
    )
    global_signal: Switch = Switch("add the global signal to the strategy")
    confounds: File = Flag(
        "your own confounds, all regressed out unless --denoise chooses; holds {subject} and "
        "perhaps {session}, {task} or {run} (default for --denoise: the file beside each scan)",
        metavar="FILE",
    )
    fd_threshold: Number = Flag("censor volumes that move more than this", type=float, metavar="MM")
    dummy_scans: One[int] = Flag("censor the first N volumes", 0, type=int, metavar="N")
    detrend: Switch = Switch("remove a linear trend")
    high_pass: Number = Flag("filter out slower changes; 0.01 is usual", type=float, metavar="HZ")
    low_pass: Number = Flag("filter out faster changes; 0.08 is usual", type=float, metavar="HZ")

    n_jobs: Flag[int, int | None] = Flag(
        "local workers (default: every core)", section="computing", type=int, metavar="N"
    )
    scheduler: Text = Flag(
        "send the work to this Dask cluster (default: work on this machine)", metavar="ADDRESS"
    )

    def __post_init__(self) -> None:
        from fconn.extraction.cleaning import Cleaning

        steps = {step.name: getattr(self, step.name) for step in fields(Cleaning)}
        self.cleaning: Cleaning = Cleaning(**steps)
        self.command = ""
        chosen = {key: getattr(self, name) for name, key in _ENTITIES.items()}
        self.filters: dict[str, list[str]] = {k: list(v) for k, v in chosen.items() if v}
        for key, _, value in (text.partition("=") for text in self.select):
            self.filters.setdefault(key, []).append(value)

    @classmethod
    def from_flags(cls, arguments: Mapping[str, Any]) -> Self:
        """From what the command line's parser gives."""
        options = cls(**{name: arguments[name] for name in flags_of(cls)})
        options.command = arguments.get("command", "")
        return options

    def only_for_files(self) -> list[str]:
        """The options in use that mean nothing for curves that are already read."""
        given = {name: getattr(self, name) for name in _FOR_FILES} | asdict(self.cleaning)
        return [
            name
            for name, value in given.items()
            if value is not None and (not isinstance(value, int | dict) or value)
        ]

    def load_atlas(self) -> Atlas | None:
        from fconn.extraction.maskers import is_masker
        from fconn.io.atlas.loading import load_atlas

        if self.atlas is not None and not is_masker(self.atlas):
            return load_atlas(
                self.atlas,
                self.atlas_table,
                modules=self.modules,
                data_dir=self.atlas_dir,
                grouping=self.grouping,
                sheet=self.atlas_sheet,
                columns=self.atlas_columns,
                radius=self.radius,
            )
        for name in _OF_ATLAS:
            if getattr(self, name) != (flag := flags_of(type(self))[name]).default:
                raise InputError(f"{flag.spelt[-1]} needs --atlas.")
        return None

    def settings(self) -> ExtractionSettings:
        from fconn.extraction.maskers import is_masker
        from fconn.extraction.settings import ExtractionSettings
        from fconn.io.sources.scan import ReadRequest

        atlas = self.load_atlas()
        parts = (self.layout, self.variable, self.sheet, self.columns)
        return ExtractionSettings(
            self.atlas if is_masker(self.atlas) else atlas,
            self.cleaning,
            self.t_r,
            self.confounds,
            self.mask,
            self.min_coverage,
            self.assume_aligned,
            ReadRequest(atlas, self.filters, self.id_pattern, *parts),
        )

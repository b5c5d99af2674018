"""The flags of `fconn run` as Python keywords. Defaults and checks come from the flags."""

import argparse
import os
from collections.abc import Iterable, Mapping, Sequence
from difflib import get_close_matches
from functools import cache
from typing import Any, Literal, TypeAlias, TypedDict

import numpy as np
import pandas as pd

from fconn.atlas import Atlas
from fconn.errors import InputError, check_choice
from fconn.io.cohort.events import Events
from fconn.study.flags.run import add_run

PathLike = str | os.PathLike[str]
Table: TypeAlias = PathLike | pd.DataFrame
Words = str | Sequence[str]
Labels = str | int | Sequence[str | int]
Test = Literal["coupling", "surface", "lag", "pearson", "time"]
Format = Literal["png", "svg", "pdf"]


class StudyFlags(TypedDict, total=False):
    """The keywords of `run_study`, for editors and type checkers."""

    atlas: PathLike | Atlas | None
    atlas_table: PathLike | None
    atlas_sheet: str | None
    atlas_columns: Mapping[str, str] | Words
    grouping: Literal["modules", "lobes"]
    atlas_dir: PathLike | None
    modules: Words | None
    participant_label: Labels | None
    task: Labels | None
    session: Labels | None
    run: Labels | None
    space: Labels | None
    select: Mapping[str, str | int] | Words
    id_pattern: str | None
    layout: str
    variable: str | None
    sheet: str | None
    columns: Labels | None
    t_r: float | str | Sequence[float] | Mapping[str, float] | None
    mask: PathLike | None
    min_coverage: float
    assume_aligned: bool
    skip_bad: bool
    denoise: Literal["motion", "simple", "scrubbing", "compcor", "ica_aroma"] | None
    global_signal: bool
    confounds: PathLike | None
    fd_threshold: float | None
    dummy_scans: int
    detrend: bool
    high_pass: float | None
    low_pass: float | None
    n_jobs: int | None
    scheduler: str | None
    participants: Table | Sequence[Table] | Mapping[str, Table] | None
    participants_sheet: str | None
    id_column: str | None
    na_values: Labels
    where: str | None
    group: Mapping[str, str] | Sequence[tuple[str, str]]
    group_by: str | None
    score: str | None
    paired: str | None
    combine_runs: bool
    min_retained: float | None
    max_missing: float
    tests: Test | Sequence[Test] | None
    contrast: str | None
    events: Events | None
    permutations: int
    covariates: Words
    blocks: str | None
    alpha: float
    seed: int
    estimator: Literal["surface", "smoothed", "lag", "shrunk", "precision"]
    method: Literal["adaptive", "universal"]
    rule: Literal["hard", "soft", "scad", "adaptive_lasso"]
    threshold: Literal["cv", "fdr"] | float
    sparsity: float | None
    norm: Literal["hs", "sup"]
    max_lag: int
    scale: Literal["none", "subject", "zscore"]
    smooth: Literal["auto"] | float | None
    n_grid: Literal["auto", "full"] | int
    stability: int
    sensitivity: bool
    no_sensitivity: bool
    format: Format | Sequence[Format]
    formats: Format | Sequence[Format]


# What Python can pass and a command line cannot. These go through as they are.
_OBJECTS: dict[str, Any] = {
    "atlas": Atlas,
    "columns": int | np.integer,
    "participants": pd.DataFrame,
    "events": pd.DataFrame | list | tuple | Mapping,
    "t_r": pd.Series | list | tuple | Mapping,
}


@cache
def flags_by_keyword() -> dict[str, argparse.Action]:
    """Each flag under its own name, and under the one that summary.json records it by."""
    parser = argparse.ArgumentParser(add_help=False)
    add_run(parser)
    return {
        name: flag
        for flag in parser._actions
        if flag.dest not in ("inputs", "output")
        for name in (flag.dest, flag.option_strings[-1].lstrip("-").replace("-", "_"))
    }


def as_arguments(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """What the command line's parser would make of the same options."""
    flags = flags_by_keyword()
    arguments = {flag.dest: flag.default for flag in flags.values()}
    given: dict[str, str] = {}
    for name, value in keywords.items():
        if name not in flags:
            close = get_close_matches(name, flags, n=2)
            hint = f" Did you mean {' or '.join(map(repr, close))}?" if close else ""
            raise InputError(
                f"run_study has no option {name!r}.{hint} Its keywords are the flags of "
                "`fconn run`, with _ for -."
            )
        flag = flags[name]
        if given.setdefault(flag.dest, name) != name:
            raise InputError(f"{given[flag.dest]} and {name} are one option: give only one.")
        if value is not None:
            arguments[flag.dest] = _parsed(name, flag, value)
    return {name: list(v) if isinstance(v, list) else v for name, v in arguments.items()}


def _parsed(name: str, flag: argparse.Action, value: Any) -> Any:
    if flag.nargs == 0:
        check_choice(name, value, (True, False))
        return bool(value) if name == flag.dest else flag.const if value else flag.default
    if name == "group":
        pairs = value.items() if isinstance(value, Mapping) else _several(value)
        if any(isinstance(pair, str) or len(_several(pair)) != 2 for pair in pairs):
            raise InputError("group maps names to conditions, such as {'old': 'age > 60'}.")
        return [[_word(name, flag, word) for word in pair] for pair in pairs]
    if name == "participants" and isinstance(value, Mapping):
        return dict(value)
    if name in ("select", "atlas_columns") and isinstance(value, Mapping):
        value = [f"{key}={label}" for key, labels in value.items() for label in _several(labels)]
    if flag.nargs in ("+", "*") or isinstance(flag.default, list):
        words = [_word(name, flag, item) for item in _several(value)]
        if not words and flag.default != []:
            raise InputError(f"{name} is empty: give at least one value, or leave it out.")
        return words
    return _word(name, flag, value)


def _several(value: Any) -> list[Any]:
    is_one = isinstance(value, str | pd.DataFrame) or not isinstance(value, Iterable)
    return [value] if is_one else list(value)


def _word(name: str, flag: argparse.Action, value: Any) -> Any:
    if name in _OBJECTS:
        value = value.tolist() if isinstance(value, np.ndarray) else value
        if isinstance(value, _OBJECTS[name]):
            return value
    if isinstance(value, bool) or (isinstance(value, Iterable) and not isinstance(value, str)):
        kind = type(value).__name__
        raise InputError(f"{name} cannot be a {kind}: it takes what {_spelled(flag)} takes.")
    text = os.fspath(value) if isinstance(value, os.PathLike) else str(value)
    try:
        parsed = flag.type(text) if callable(flag.type) else text
    except argparse.ArgumentTypeError as error:
        raise InputError(f"{name}: {error}.") from None
    except ValueError:
        number = "a whole number" if flag.type is int else "a number"
        raise InputError(f"{name} must be {number}; got {value!r}.") from None
    if flag.choices is not None:
        check_choice(name, parsed, list(flag.choices))
    return parsed


def _spelled(flag: argparse.Action) -> str:
    return f"`{flag.option_strings[-1]} {flag.metavar or flag.dest.upper()}`"

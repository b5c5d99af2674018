"""Values that users give per subject, as rows in the order of the scans."""

import re
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fconn.atlas import pick
from fconn.errors import InputError, listing, warn

MAX_CODED_GROUPS = 5  # Whole numbers with more distinct values than this are read as a score.

PerSubject: TypeAlias = ArrayLike | Mapping[str, Any] | pd.Series | pd.DataFrame


def aligned(name: str, data: Any, subjects: tuple[str, ...], single: bool = False) -> pd.DataFrame:
    """One row per subject: by name if the rows carry subjects' names, else by position."""
    if isinstance(data, Mapping):
        by_subject = single or set(subjects) <= set(data) or not any(map(np.ndim, data.values()))
        data = pd.DataFrame.from_dict(dict(data), orient="index") if by_subject else data
    table = pd.DataFrame(data).infer_objects()
    are_unnamed = subjects == tuple(map(str, range(len(subjects))))
    has_names = not are_unnamed or set(table.index) == set(subjects)
    is_indexed = isinstance(data, pd.Series | pd.DataFrame)
    if has_names and is_indexed and pd.api.types.is_numeric_dtype(table.index):
        table = _by_number(name, table, subjects)
    if has_names and not pd.api.types.is_numeric_dtype(table.index):
        if absent := [subject for subject in subjects if subject not in table.index]:
            raise InputError(f"{name} has no row for subjects {listing(absent)}.")
        table = table.loc[list(subjects)]
    if len(table) != len(subjects) or (single and table.shape[1] != 1):
        raise InputError(
            f"{name} needs one entry per subject ({len(subjects)}); got {table.shape}."
        )
    if (unknown := (table.isna() | table.isin([np.inf, -np.inf])).any(axis=1)).any():
        raise InputError(
            f"{name} is missing for subjects {listing(pick(subjects, np.flatnonzero(unknown)))}: "
            "leave them out first."
        )
    return table


def subject_rows(name: str, index: pd.Index, subjects: tuple[str, ...]) -> np.ndarray:
    """Each subject's position in a table with this index, as `aligned` finds it."""
    return aligned(name, pd.Series(range(len(index)), index), subjects).to_numpy()[:, 0]


def _by_number(name: str, table: pd.DataFrame, subjects: tuple[str, ...]) -> pd.DataFrame:
    """pandas reads the ID 0010001 as the number 10001, but it also numbers rows that have no ID."""
    digits = [re.fullmatch(r"\D*(\d+)", subject) for subject in subjects]
    numbers = {int(found[1]): found[0] for found in digits if found}
    if len(numbers) < len(subjects):
        return table
    is_counter = table.index.equals(pd.RangeIndex(len(table)))
    are_ids = set(numbers) == set(table.index) or (
        set(numbers) < set(table.index) and not is_counter
    )
    if are_ids and all(map(str.isdecimal, subjects)):
        return table.rename(index=numbers)
    pairs = [pair for pair in zip(table.index, numbers, strict=False) if pair[0] in numbers]
    if not is_counter and 2 * len(pairs) >= len(subjects) and any(a != b for a, b in pairs):
        absent = [subject for number, subject in numbers.items() if number not in table.index]
        fault = f"it has no row for subjects {listing(absent)}" if absent else "in another order"
        raise InputError(
            f"The index of {name} looks like the subjects' numbers, but {fault}. Index it by their "
            "names, or pass .to_numpy() to match the rows by position."
        )
    return table


def block_codes(blocks: PerSubject | None, subjects: tuple[str, ...]) -> np.ndarray:
    if blocks is None:
        return np.zeros(len(subjects), dtype=int)
    return pd.factorize(aligned("blocks", blocks, subjects, single=True).iloc[:, 0])[0]


def covariate_columns(covariates: PerSubject | None, subjects: tuple[str, ...]) -> np.ndarray:
    if covariates is None:
        return np.empty((len(subjects), 0))
    table = aligned("covariates", covariates, subjects)
    for _, column in table.select_dtypes(["object", "string"]).items():
        warn_if_miscoded(column)
    return standardized(pd.get_dummies(table, dtype=float).to_numpy(dtype=float))


def warn_if_miscoded(column: pd.Series) -> None:
    name, levels = column.name, list(map(str, column.unique()))
    respelled = len({level.strip().casefold() for level in levels}) < len(levels)
    if respelled or sum(level[:1].isdigit() for level in levels) > MAX_CODED_GROUPS:
        warn(
            f"Covariate {name!r} is text, so each of {listing(map(repr, levels), 6)} is a category "
            "of its own. Give a quantity as numbers, and spell each category one way."
        )


def standardized(columns: np.ndarray) -> np.ndarray:
    """The columns that vary, with mean 0 and standard deviation 1."""
    columns = columns[:, np.ptp(columns, axis=0) > 0]
    return (columns - columns.mean(axis=0)) / columns.std(axis=0)

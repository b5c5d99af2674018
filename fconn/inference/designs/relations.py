"""Who is independent of whom: scans within people, within families, within sites."""

import re
from collections.abc import Mapping
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from fconn.errors import InputError, listing, warn

_ENTITY = re.compile(r"_(?:ses|task|acq|dir|run)-.*")
FAMILY_HEADING = re.compile(r"(?i)(rel_)?fam(ily)?[ _]?id|family")
_ID_COLUMNS = {
    "people": re.compile(
        r"(?i)(participant|subject|subj|sub|person|patient)[ _]?id|id|subject|person|participant"
    ),
    "families": FAMILY_HEADING,
}
_ADVICE = {
    "people": "Give each person a name of their own",
    "families": "Give each family a name of its own",
}


class Relations(NamedTuple):
    """Codes for each scan."""

    people: np.ndarray
    units: np.ndarray  # families, or else people
    sites: np.ndarray


def read_relations(table: pd.DataFrame, columns: Mapping[str, str]) -> Relations:
    """`columns` names any of "people", "families" and "sites", in that order."""
    for inner, outer in pairwise(columns):
        spans = table[columns[outer]].groupby(table[columns[inner]], observed=True).nunique()
        if len(split := spans.index[spans > 1]):
            instead = ", or put the site in the model instead" if outer == "sites" else ""
            raise InputError(
                f"{inner.capitalize()} must lie within {outer}, but {columns[inner]} "
                f"{listing(split, 4)} has more than one {columns[outer]}. "
                f"{_ADVICE[inner]}{instead}."
            )
    codes = {role: pd.factorize(table[name])[0] for role, name in columns.items()}
    people = codes.get("people", np.arange(len(table)))
    return Relations(people, codes.get("families", people), codes.get("sites", 0 * people))


def warn_of_ignored_relations(
    table: pd.DataFrame, columns: Mapping[str, str], units: np.ndarray
) -> None:
    """Look for people or families whose scans count as independent. The index names the scans."""
    scans = pd.Series([_ENTITY.sub("", scan) for scan in table.index], table.index)
    clues = [("people", "The scans' names show", scans)] + [
        (role, f"Column {name!r} shows", column)
        for role, pattern in _ID_COLUMNS.items()
        for name, column in table.items()
        if pattern.fullmatch(str(name)) and name not in columns.values()
    ]
    for role, source, labels in clues:
        spans = pd.Series(units).groupby(labels.to_numpy()).nunique()
        if role not in columns and len(repeated := spans.index[spans > 1]):
            warn(
                f"{source} {role} with several scans ({listing(repeated, 4)}), but the design "
                f"treats those scans as independent, so p-values may be wrong. Give {role}."
            )
            return


def varies_within(columns: np.ndarray, codes: np.ndarray) -> bool:
    return not np.allclose(columns, columns[firsts(codes)][codes], rtol=0, atol=1e-9)


def firsts(codes: np.ndarray) -> np.ndarray:
    """The first scan with each code."""
    return np.unique(codes, return_index=True)[1]


def means_within(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """A row for each code."""
    return pd.DataFrame(values).groupby(codes).mean().to_numpy()

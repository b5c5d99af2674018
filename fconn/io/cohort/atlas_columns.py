"""Which atlas region each column of a table is."""

import re
from functools import lru_cache

import numpy as np

from fconn.atlas import Atlas
from fconn.errors import InputError, check_names, listing

_Labels = list[int | None]
_LABEL_PREFIX = re.compile(r"(nz)?(mean|med(ian)?)_|label_?", re.IGNORECASE)  # as in AFNI's Mean_12


def join_atlas(
    values: np.ndarray, names: list[str] | None, atlas: Atlas
) -> tuple[np.ndarray, str, list[str]]:
    """The columns in the atlas's order, NaN for regions that the table lacks; how; and notes."""
    notes = []
    if names is None and fits_label_gaps(values, atlas):
        labels: _Labels = list(range(1, values.shape[1] + 1))
        how = "with column k as label value k"
    elif names is None:
        labels, how = _by_position(values.shape[1], atlas), "by position"
    else:
        labels, how = _by_header(tuple(names), atlas)
        if unknown := [name for name, label in zip(names, labels, strict=True) if label is None]:
            notes.append(
                f"Columns that are no region of {atlas.name} were ignored: {listing(unknown)}"
            )
    columns = {label: index for index, label in enumerate(labels) if label is not None}
    if len(columns) < sum(label is not None for label in labels):
        raise InputError(f"two of its columns name the same region of atlas {atlas.name}.")
    order = np.array([columns.get(label, -1) for label in atlas.labels])
    joined = values.take(order, axis=1)
    joined[:, order < 0] = np.nan
    return joined, how, notes


def fits_label_gaps(values: np.ndarray, atlas: Atlas) -> bool:
    """Whether there is a column for every value up to the largest label, empty where unused."""
    labels, count = np.array(atlas.whole.labels), values.shape[1]
    if not (count == labels.max() > len(labels) and labels.min() > 0):
        return False
    return not np.nan_to_num(np.delete(values, labels - 1, axis=1)).any()


def listed_names(lists: list[list[str]], count: int, atlas: Atlas) -> list[str] | None:
    """The one list in a file that gives the atlas's names for `count` columns, if there is one."""
    fitting = {n for n in map(tuple, lists) if len(n) == count and _are_regions_of(n, atlas)}
    return list(fitting.pop()) if len(fitting) == 1 else None


@lru_cache(maxsize=4)
def _are_regions_of(names: tuple[str, ...], atlas: Atlas) -> bool:
    labels = _by_name(list(names), atlas.whole)
    return bool(labels) and None not in labels


@lru_cache(maxsize=4)  # A cohort's tables mostly share one header.
def _by_header(header: tuple[str, ...], atlas: Atlas) -> tuple[_Labels, str]:
    names = list(header)
    check_names("Column", [name for name in names if name])
    if labels := _by_name(names, atlas.whole):
        _check_numbering(names, labels, atlas.whole)
        return labels, "by name"
    return _by_number(names, atlas)


def _by_position(count: int, atlas: Atlas) -> _Labels:
    for candidate in (atlas, atlas.whole):
        if count == len(candidate):
            return list(candidate.labels)
    advice = " Choose the atlas's with columns (--columns)." if count > len(atlas) else ""
    raise InputError(
        f"it has {count} unnamed regions, but atlas {atlas.name} has {len(atlas)}.{advice}"
    )


def _by_name(names: list[str], atlas: Atlas) -> _Labels:
    def loose(name: str) -> str:
        return re.sub(r"^7networks|[\W_]", "", name.casefold())

    exact = dict(zip(atlas.regions, atlas.labels, strict=True))
    similar = {loose(name): label for name, label in exact.items()}
    if len(similar) < len(exact):
        similar = {}
    labels = [exact.get(name, similar.get(loose(name))) for name in names]
    if not any(labels):  # They may come after the name of their set, as in `atlas.Precuneus`.
        labels = [similar.get(loose(name.partition(".")[2])) for name in names]
    unmatched = labels.count(None)
    numeric = all(map(str.isdigit, atlas.regions))
    return [] if (unmatched and numeric) or 2 * unmatched >= len(labels) else labels


def _check_numbering(names: list[str], labels: _Labels, atlas: Atlas) -> None:
    """A new release of an atlas may renumber its parcels, so that equal names are other places."""

    def family(name: str) -> str:
        return re.sub(r"^7networks|[\W_]|\d+$", "", name.casefold())

    found = set(labels)
    absent = [
        name for name, label in zip(atlas.regions, atlas.labels, strict=True) if label not in found
    ]
    unknown = [name for name, label in zip(names, labels, strict=True) if label is None]
    matched = {family(name) for name, label in zip(names, labels, strict=True) if label is not None}
    are_numbered = (name[-1:].isdigit() and family(name) in matched for name in absent + unknown)
    if absent and unknown and any(are_numbered):
        raise InputError(
            f"it has regions that atlas {atlas.name} lacks ({listing(unknown, 3)}) and lacks some "
            f"that the atlas has ({listing(absent, 3)}). They may be numbered differently, as "
            "between releases, so even equal names are in doubt. Give the atlas that made the "
            "table, or none."
        )


def label_numbers(names: list[str]) -> list[int] | None:
    """The numbers in names such as `Mean_2001`, if the names differ in nothing else."""
    matches = [re.fullmatch(r"(\D*)(\d+)(?:\.0+)?", name) for name in names]
    if not all(matches) or len({match[1] for match in matches if match}) > 1:
        return None
    return [int(match[2]) for match in matches if match]


def _by_number(names: list[str], atlas: Atlas) -> tuple[_Labels, str]:
    whole, numbers = atlas.whole, label_numbers(names)
    if numbers is not None:
        codes = dict(zip(whole.codes or (), whole.labels, strict=False))
        if set(numbers) <= set(codes):
            return [codes[number] for number in numbers], "by code"
        first = min(numbers)
        counting = first <= 1 and sorted(numbers) == list(range(first, first + len(numbers)))
        if counting and len(numbers) in (len(atlas), len(whole)):
            in_order = _by_position(len(numbers), atlas)
            return [in_order[number - first] for number in numbers], "by position"
        if counting and len(numbers) < len(whole) and not _LABEL_PREFIX.match(names[0]):
            raise InputError(
                f"its columns ({listing(names, 3)}) only count to {len(names)}, and atlas "
                f"{atlas.name} has {len(whole)} regions, so which are missing cannot be told. "
                "Name the columns after their regions, or extract the signals again."
            )
        # Nearly all of the atlas must be there, or another atlas's table would fit by chance.
        labelled = set(numbers) - ({0} if len(numbers) > len(whole) else set())
        enough = min(0.9 * len(atlas), len(atlas) - 1)
        if _LABEL_PREFIX.match(names[0]) and not counting:  # Another atlas would have no gaps.
            enough = min(enough, 0.6 * len(atlas))
        if labelled <= set(whole.labels) and len(labelled & set(atlas.labels)) >= enough:
            return [number or None for number in numbers], "by label value"
    raise InputError(
        f"its {len(names)} columns ({listing(names, 3)}) are not the names, codes or label values "
        f"of the {len(atlas)} regions of atlas {atlas.name} ({listing(atlas.regions, 3)})."
    )

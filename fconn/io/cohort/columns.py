"""Which axis of a table holds the regions, and which atlas region each column is."""

import re
from collections.abc import Sequence

import numpy as np

from fconn.atlas import Atlas
from fconn.errors import InputError, check_names, listing
from fconn.io.formats.matrices import Matrix

LAYOUTS = ("auto", "regions-in-columns", "regions-in-rows")
_ASK = "Say which with layout (--layout regions-in-columns or regions-in-rows)."


def regions_in_rows(matrix: Matrix, atlas: Atlas | None, shapes: Sequence[tuple[int, ...]]) -> bool:
    """Decide by names, else by the atlas's size, else by the axis that all `shapes` agree on."""
    n_rows, n_columns = matrix.values.shape
    if _are_words(matrix.columns) or _are_words(matrix.rows):
        return not _are_words(matrix.columns)
    if atlas is not None:
        sizes = {len(atlas), len(atlas._whole or atlas)}
        codes = set((atlas._whole or atlas).codes or ())
        coded = bool(matrix.columns) and set(_numbers(matrix.columns or []) or [-1]) <= codes
        if coded or (n_rows not in sizes and (n_columns in sizes or matrix.columns)):
            return False
        if n_rows not in sizes:
            raise InputError(
                f"it has {n_rows} rows and {n_columns} columns, but atlas {atlas.name} has "
                f"{len(atlas)} regions."
            )
        if n_columns not in sizes:
            return True
    rows_vary, columns_vary = (len(set(lengths)) > 1 for lengths in zip(*shapes, strict=True))
    if rows_vary == columns_vary:
        raise InputError(
            f"in a {n_rows} x {n_columns} table either axis could be the regions. {_ASK}"
        )
    return columns_vary


def _are_words(names: list[str] | None) -> bool:
    """As opposed to numbers, or the V1, V2, ... that software makes up for any axis."""
    made_up = re.compile(r"(v|x|var|col|column|t|tr|vol|time)?_?[\d.]+", re.IGNORECASE)
    return names is not None and not all(map(made_up.fullmatch, names))


def join_atlas(
    values: np.ndarray, names: list[str] | None, atlas: Atlas
) -> tuple[np.ndarray, list[str]]:
    """The columns in the atlas's order, NaN for regions that the table lacks; and any notes."""
    whole = atlas._whole or atlas
    if names is None:
        labels = _by_position(values.shape[1], atlas)
    else:
        check_names("Column", [name for name in names if name])
        labels = _by_name(names, whole) or _by_number(names, atlas)
    columns = {label: index for index, label in enumerate(labels) if label is not None}
    if len(columns) < sum(label is not None for label in labels):
        raise InputError(f"two of its columns name the same region of atlas {atlas.name}.")
    notes = []
    if unknown := [name for name, label in zip(names or (), labels, strict=False) if label is None]:
        notes.append(f"Columns that are no region of {atlas.name} were ignored: {listing(unknown)}")
    padded = np.column_stack([values, np.full(len(values), np.nan)])
    return padded[:, [columns.get(label, -1) for label in atlas.labels]], notes


def _by_position(count: int, atlas: Atlas) -> list[int | None]:
    for candidate in (atlas, atlas._whole or atlas):
        if count == len(candidate):
            return list(candidate.labels)
    raise InputError(f"it has {count} unnamed regions, but atlas {atlas.name} has {len(atlas)}.")


def _by_name(names: list[str], atlas: Atlas) -> list[int | None]:
    def loose(name: str) -> str:
        return re.sub(r"^7networks|[\W_]", "", name.casefold())

    exact = dict(zip(atlas.regions, atlas.labels, strict=True))
    similar = {loose(name): label for name, label in exact.items()}
    if len(similar) < len(exact):
        similar = {}
    labels = [exact.get(name, similar.get(loose(name))) for name in names]
    unmatched = labels.count(None)
    numeric = all(map(str.isdigit, atlas.regions))
    return [] if (unmatched and numeric) or 2 * unmatched >= len(labels) else labels


def _numbers(names: list[str]) -> list[int] | None:
    """The numbers in names such as `Mean_2001`, if the names differ in nothing else."""
    matches = [re.fullmatch(r"(\D*)(\d+)(?:\.0+)?", name) for name in names]
    if not all(matches) or len({match[1] for match in matches if match}) > 1:
        return None
    return [int(match[2]) for match in matches if match]


def _by_number(names: list[str], atlas: Atlas) -> list[int | None]:
    whole, numbers = atlas._whole or atlas, _numbers(names)
    if numbers is not None:
        codes = dict(zip(whole.codes or (), whole.labels, strict=False))
        if set(numbers) <= set(codes):
            return [codes[number] for number in numbers]
        first = min(numbers)
        counting = first <= 1 and sorted(numbers) == list(range(first, first + len(numbers)))
        if counting and len(numbers) in (len(atlas), len(whole)):
            in_order = _by_position(len(numbers), atlas)
            return [in_order[number - first] for number in numbers]
        # Nearly all of the atlas must be there, or another atlas's table would fit by chance.
        labelled = set(numbers) - ({0} if len(numbers) > len(whole) else set())
        if labelled <= set(whole.labels) and len(labelled & set(atlas.labels)) >= min(
            0.9 * len(atlas), len(atlas) - 1
        ):
            return [number or None for number in numbers]
    raise InputError(
        f"its {len(names)} columns ({listing(names, 3)}) are not the names, codes or label values "
        f"of the {len(atlas)} regions of atlas {atlas.name} ({listing(atlas.regions, 3)})."
    )

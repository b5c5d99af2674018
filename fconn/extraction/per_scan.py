"""Confounds and masks that the user gives, handed to the scans that they belong to."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fconn.errors import InputError
from fconn.io.sources.bids import RUN_ENTITIES, parse_name
from fconn.io.sources.scan import Scan
from fconn.io.sources.subjects import entries_by_subject, same_label
from fconn.io.sources.templates import fill


def per_scan(name: str, given: Any, scans: list[Scan]) -> list[Any]:
    """One item per scan, from a list, a mapping by subject, or a path holding {subject}."""
    if isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.ndim == 3):
        if len(given) != len(scans):
            raise InputError(f"{name} has {len(given)} entries, for {len(scans)} scans.")
        items = list(given)
    elif isinstance(given, Mapping):
        items = entries_by_subject(name, given, scans)
    elif isinstance(given, str | os.PathLike):
        items = [path_for(scan, str(given)) for scan in scans]
    else:
        items = [given] * len(scans)
    if name == "confounds":
        _check_owners(scans, items, in_list=isinstance(given, list | tuple))
    return items


def path_for(scan: Scan, template: str) -> str:
    return fill(template, scan.entities, scan.subject, scan.entities.get("sub", scan.subject))


def _check_owners(scans: list[Scan], confounds: list[Any], in_list: bool) -> None:
    """Confounds belong to one run of one subject."""
    owners: dict[Any, Scan] = {}
    for scan, item in zip(scans, confounds, strict=True):
        is_path = isinstance(item, str | os.PathLike)
        if item is None or (in_list and not is_path):
            continue
        if owners.setdefault(str(item) if is_path else id(item), scan) is not scan:
            raise InputError(
                "Each scan needs its own confounds: give a list, or a path holding {subject} and, "
                "for several runs, {session}, {task} or {run}."
            )
        theirs = parse_name(Path(item)).entities if is_path else {}
        ours = {} if scan.image is not None else scan.name.entities
        for key in ("sub", *RUN_ENTITIES):
            if key in theirs and key in ours and not same_label(theirs[key], ours[key]):
                raise InputError(
                    f"The confounds {item} are of {key}-{theirs[key]}, and would be used for "
                    f"{scan.path}. A list must be in the order of the scans; a path holding "
                    "{subject} needs none."
                )

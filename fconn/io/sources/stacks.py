"""A whole cohort in one file: a 3D array, a cell array, or one variable per subject."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from fconn.curves.arrays import centre
from fconn.errors import InputError, check_names, listing
from fconn.io.formats.arrays import (
    ARRAY_EXTENSIONS,
    is_connectivity,
    is_filled,
    is_grid,
    is_matrix,
    read_arrays,
    region_lists,
    signal_variables,
    subject_list,
)
from fconn.io.formats.matrices import Matrix, checked
from fconn.io.sources.bids import Neighbours, parse_name
from fconn.io.sources.scan import AXES, ORDERS, ReadRequest, Scan

MAX_FILES = 64  # Any more arrays are taken for one subject each, without a look inside.
MIN_VOLUMES = 20  # An axis that is shorter, while another is longer, is hardly time.
MAX_SESSIONS = 3  # cells along an axis: too few to be a study's subjects
_LAYOUTS = {"regions-in-rows": "subjects,regions,time"}
_GROUP = re.compile(r"^\D*$|site|group|cohort|batch", re.IGNORECASE)
_PERSON = re.compile(r"(?<![a-z])(s|sub|subj|subject)[-_]?\d|sub-|\d{5}|^\d+$", re.IGNORECASE)


@dataclass
class Stack:
    members: list[np.ndarray]
    variable: str
    ids: list[str] | None
    region_lists: list[list[str]]
    order: str | None = None  # of a 3D array's axes
    n_sessions: int = 1  # members per subject


def expand(scans: list[Scan], near: Neighbours, request: ReadRequest) -> list[Scan]:
    """A scan for each subject of the files that hold several."""
    arrays = [s for s in scans if s.name.extension in ARRAY_EXTENSIONS and not s.subject]
    if len(arrays) > MAX_FILES:
        return scans
    members: dict[Scan, list[Scan]] = {}
    for scan in arrays:
        if _PERSON.search(scan.name.stem):
            continue  # Several matrices in one person's file are runs, or something else.
        stack = _open(scan.path, request, near)
        if stack and (stack.ids or len(arrays) == 1 or _GROUP.search(scan.name.stem)):
            prefix = f"{scan.name.stem}_" if len(arrays) > 1 else ""
            count = len(stack.members) // stack.n_sessions
            names = stack.ids or [f"{prefix}{number + 1}" for number in range(count)]
            members[scan] = [
                _member(scan, index, names[index // stack.n_sessions], stack)
                for index, cell in enumerate(stack.members)
                if stack.n_sessions == 1 or is_filled(cell)
            ]
    return [member for scan in scans for member in members.get(scan, [scan])]


def _member(scan: Scan, index: int, name: str, stack: Stack) -> Scan:
    entities = scan.entities | parse_name(Path(f"{name.replace('/', '_')}.npy")).entities
    subject = entities.get("sub", name)
    entities["sub"], numbered = subject, stack.ids is None
    if stack.n_sessions > 1:
        entities["ses"] = str(index % stack.n_sessions + 1)
    return replace(scan, subject=subject, entities=entities, member=index, numbered=numbered)


def read_member(scan: Scan, near: Neighbours, request: ReadRequest) -> Matrix:
    stack = _open(scan.path, request, near)
    assert stack and scan.member is not None
    matrix = Matrix(np.array(stack.members[scan.member], dtype=float), part=stack.variable)
    matrix.name_lists, sizes = stack.region_lists, request.atlas_sizes
    regions = stack.region_lists[0] if len(stack.region_lists) == 1 else None
    if stack.order:
        if sizes and not (regions or request.columns or matrix.values.shape[1] in sizes):
            raise InputError(
                f"read as {stack.order}, it has {matrix.values.shape[1]} regions, and the atlas "
                f"has {max(sizes)}. If its axes are in another order, give it with layout "
                f"(--layout {ORDERS[3]})."
            )
        matrix.regions_in, matrix.layout_origin = "columns", f"from an array of {stack.order}"
        matrix.is_oriented = True
    elif request.layout == "auto" and not sizes and near.once(_fits_usual_order, scan.path, near):
        matrix.regions_in, matrix.layout_origin = "columns", "as the signals suggest"
    if regions and len(regions) == matrix.values.shape[1]:
        matrix.columns = regions
    elif regions and len(regions) == len(matrix.values):
        matrix.rows, matrix.regions_in = regions, None
    return checked(matrix, scan.path)


def _fits_usual_order(path: Path, near: Neighbours) -> bool:
    members = list(filter(is_filled, near.open_stack[path].members))
    return len({m.shape for m in members}) == 1 and not _doubt(np.stack(members[:50]), True, False)


def _open(path: Path, request: ReadRequest, near: Neighbours) -> Stack | None:
    if path not in near.open_stack:
        near.open_stack.clear()
        near.open_stack[path] = _read_stack(path, request)
    return near.open_stack[path]


def _read_stack(path: Path, request: ReadRequest) -> Stack | None:
    try:
        arrays = read_arrays(path)
        found = signal_variables(arrays, request.variable, path)
    except InputError:
        return None  # It is reported with the other faults, when the file is read.
    if {"header", "a0"} <= arrays.keys():
        raise InputError(
            f"{path} is an object that fconn saved. Open it with fconn.load; fconn.run_study "
            "takes the curves."
        )
    regions = region_lists(arrays)
    if len(found) > 1:
        if not all(is_matrix(arrays[name]) and _PERSON.search(name) for name in found):
            return None
        return Stack([arrays[name] for name in found], listing(found, 2), found, regions)
    content, order, n_sessions = arrays[found[0]], None, 1
    if is_matrix(content):
        return None
    if is_grid(content):
        content = _subjects_by_sessions(content, arrays, found[0], path)
        n_sessions = content.shape[1]
    elif not isinstance(content, list):
        content, order = _subjects_first(content, request, path)
    ids = subject_list(arrays, len(content))
    ids = ids and list(check_names(f"{path}: subject", ids))
    members = list(content.flat if is_grid(content) else content)
    return Stack(members, found[0], ids, regions, order, n_sessions)


def _subjects_first(array: np.ndarray, request: ReadRequest, path: Path) -> tuple[np.ndarray, str]:
    """A 3D array as (subjects, time, regions), and the order in which its axes were."""
    for matrix in (array[0], array[:, :, 0]):
        if is_connectivity(matrix):
            checked(Matrix(matrix), path)
    layout = request.layout
    order = layout if layout in ORDERS else _LAYOUTS.get(layout, ORDERS[0])
    cube = array.transpose([order.split(",").index(axis) for axis in AXES])
    fits = [length in request.atlas_sizes for length in cube.shape]
    may_swap_time = layout == "auto" and (fits[1] or not fits[2])
    if layout not in ORDERS and (doubt := _doubt(cube, may_swap_time, fits[0] or not fits[2])):
        raise InputError(
            f"{path}: its array of shape {array.shape} does not look like {order}: {doubt}. Give "
            f"the order of its axes with layout, as in --layout {ORDERS[3]}."
        )
    return cube, order


def _subjects_by_sessions(cells: Any, arrays: dict[str, Any], variable: str, path: Path) -> Any:
    """The subjects are on the axis that the IDs fit, or else on the one that is long enough."""
    grids = [grid for grid in (cells, cells.T) if subject_list(arrays, len(grid))]
    grids = grids or [grid for grid in (cells, cells.T) if len(grid) > MAX_SESSIONS]
    if len(grids) != 1:
        raise InputError(
            f"{path}: in the {len(cells)} x {len(cells.T)} cells of {variable}, either axis could "
            "be the subjects and the other their sessions. Add a variable `subjects` with their "
            "IDs, or save one file for each scan."
        )
    return grids[0]


def _doubt(cube: np.ndarray, may_swap_time: bool, may_swap_subjects: bool) -> str:
    """Why this is not (subjects, time, regions): signals are smooth in time, and people differ.

    The flags say whether the regions could be on the axis of time, or on that of the subjects.
    """
    n, n_times, p = cube.shape
    if n_times < min(MIN_VOLUMES, max(n, p if may_swap_time else 0)):
        return f"it would have only {n_times} volumes"
    part = np.nan_to_num(np.array(cube[:100, :200, :100], dtype=float))
    smoothness = [_smoothness(part, axis) for axis in range(3)]
    margin = 0.15 + 4 / np.sqrt(part.size)
    if smoothness[0] > smoothness[1] + margin:
        return "it runs smoothly along the first axis, as signals do in time"
    if may_swap_time and smoothness[2] > smoothness[1] + margin:
        return "it runs more smoothly along the last axis than along the second"
    among_regions = _likeness(part.transpose(2, 1, 0))
    if may_swap_subjects and _likeness(part) > 1.2 * among_regions + 1 / part.shape[1]:
        return "its subjects are more alike than the regions of one subject are"
    return ""


def _likeness(cube: np.ndarray) -> float:
    """The mean squared correlation over time between items of the first axis."""
    curves = centre(cube[:40, :, :40], axis=1).transpose(2, 0, 1)
    curves /= np.linalg.norm(curves, axis=2, keepdims=True).clip(1e-300)
    pairs = np.triu_indices(curves.shape[1], 1)
    return float(np.square(curves @ curves.transpose(0, 2, 1))[:, *pairs].mean())


def _smoothness(cube: np.ndarray, axis: int) -> float:
    """The mean correlation of neighbours along an axis: near 0 for noise, near 1 if smooth."""
    lines = np.moveaxis(cube, axis, -1)
    spread = lines.var(axis=-1, ddof=1) if lines.shape[-1] > 2 else np.zeros(lines.shape[:-1])
    if not (varying := spread > 0).any():
        return 0.0
    steps = np.square(np.diff(lines[varying])).mean(axis=-1)
    return float(1 - np.mean(steps / spread[varying]) / 2)

"""Parsing a cohort's tables: in this process, or in several if there is much text."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from tqdm import tqdm

from fconn.curves.arrays import needs_compact
from fconn.errors import InputError
from fconn.io.formats.arrays import ARRAY_EXTENSIONS
from fconn.io.formats.matrices import Matrix
from fconn.io.sources.bids import Neighbours
from fconn.io.sources.registry import SOURCES
from fconn.io.sources.scan import ReadRequest, Scan
from fconn.parallel import cluster, count_workers, run_tasks, show_progress
from fconn.resources import slices

WORTH_PROCESSES = 30_000_000  # numbers in text; below this, starting workers costs more
N_BATCHES = 64  # A fixed number, as each batch may list its folders again.


def parse_tables(
    scans: list[Scan], request: ReadRequest, near: Neighbours, may_compact: bool, n_jobs: int | None
) -> Iterator[tuple[Scan, Matrix | str]]:
    """Each scan's matrix, or what is wrong with its file.

    The first matrix shows how large the cohort is. With `may_compact`, a very large one is held
    in single precision.
    """
    dtype: Any = None
    bar = {"leave": False, "delay": 2, "mininterval": 2, "disable": not show_progress.get()}
    for index, scan in enumerate(tqdm(scans, "Tables", **bar)):
        matrix = _parse(scan, request, near, dtype or float)
        if dtype is not None or isinstance(matrix, str):
            yield scan, matrix
            continue
        size = len(scans) * matrix.values.size
        dtype = np.float32 if may_compact and needs_compact(size) else float
        matrix.values = matrix.values.astype(dtype, copy=False)
        yield scan, matrix
        is_much = size > WORTH_PROCESSES and scan.name.extension not in ARRAY_EXTENSIONS
        # A cluster's workers need not see the tables, so they are never sent there.
        if is_much and count_workers(n_jobs) > 1 and cluster.active_client() is None:
            yield from _in_processes(scans[index + 1 :], request, dtype, n_jobs)
            break
    near.open_stack.clear()


def _in_processes(
    scans: list[Scan], request: ReadRequest, dtype: Any, n_jobs: int | None
) -> Iterator[tuple[Scan, Matrix | str]]:
    batches = [scans[part] for part in slices(0, len(scans), len(scans) // N_BATCHES + 1)]
    shared = request, dtype
    results = run_tasks(_parse_all, shared, batches, n_jobs=n_jobs, label="Tables", processes=True)
    for batch, (matrices, caught) in zip(batches, results, strict=True):
        for warning in caught:
            warnings.warn(warning, stacklevel=2)
        yield from zip(batch, matrices, strict=True)


def _parse_all(
    shared: tuple[ReadRequest, Any], scans: list[Scan]
) -> tuple[list[Matrix | str], list[Any]]:
    (request, dtype), near = shared, Neighbours()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        matrices = [_parse(scan, request, near, dtype) for scan in scans]
    return matrices, [record.message for record in caught]


def _parse(scan: Scan, request: ReadRequest, near: Neighbours, dtype: Any) -> Matrix | str:
    if scan.kind != "table":
        return "this is an image, not a table: use extract_curves."
    try:
        matrix = SOURCES[scan.source].matrix(scan, near, request)
    except (InputError, OSError) as error:
        return str(error)
    matrix.values = matrix.values.astype(dtype, copy=False)
    # Thousands of tables share one copy of their names.
    matrix.columns = matrix.columns and near.once(list, tuple(matrix.columns))
    matrix.name_lists = [near.once(list, tuple(names)) for names in matrix.name_lists]
    return matrix

"""Partially observed curves, from any of the forms users hold them in."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fconn.curves import Curves
from fconn.curves.arrays import check_column_order, pad_with_nan, real_array
from fconn.errors import InputError, listing

LONG_COLUMNS = ("subject", "region", "time", "value")

Observed: TypeAlias = Curves | pd.DataFrame | ArrayLike | Sequence[ArrayLike]
Times: TypeAlias = ArrayLike | Sequence[ArrayLike] | None


class Observations(NamedTuple):
    """`curves.values[i, l, j]` was seen at `times[i, l, j]`, rescaled to [0, 1].

    Both are NaN where there is no observation. When a subject's regions share their time
    points, the last axis of `times` has length 1.
    """

    curves: Curves
    times: np.ndarray
    domain: tuple[float, float]
    shared_times: np.ndarray | None  # unscaled, if one time axis serves every subject

    @property
    def span(self) -> float:
        return self.domain[1] - self.domain[0]


def as_observations(data: Any, times: Any = None, domain: Any = None) -> Observations:
    if isinstance(data, Curves | pd.DataFrame) and times is not None:
        raise InputError("Curves and long tables carry their own times; leave out `times`.")
    if isinstance(data, pd.DataFrame):
        curves, times = _from_long_table(data)
    elif isinstance(data, Curves):
        curves, times = data, data.times
    elif times is None:
        curves = Curves(data)
        times = curves.times
    else:
        try:
            curves, times = _from_arrays(data, times)
        except InputError:
            raise
        except (TypeError, ValueError, IndexError) as error:
            raise InputError(f"Cannot match the values with their times: {error}.") from None
    if curves.compact:
        curves = replace(curves, compact=False)
    shared = times if times.ndim == 1 else None
    missing = np.isnan(curves.values)
    if shared is not None and (missing == missing[:, :, :1]).all():
        missing = missing[:, :, :1]  # This spares a second array of the curves' size.
    stamps = np.where(missing, np.nan, times[:, None] if times.ndim == 1 else times)
    if not np.isfinite(stamps[~missing]).all():
        raise InputError("Every value needs a finite time.")
    gone = np.broadcast_to(missing.all(axis=(0, 1)), len(curves.regions))
    if unseen := list(compress(curves.regions, gone)):
        raise InputError(f"Regions {listing(unseen)} have no observation: leave them out.")
    if np.array_equal(stamps, np.broadcast_to(stamps[:, :, :1], stamps.shape), equal_nan=True):
        stamps = stamps[:, :, :1]
    start, end = _domain(float(np.nanmin(stamps)), float(np.nanmax(stamps)), domain)
    return Observations(curves, (stamps - start) / (end - start), (start, end), shared)


def _domain(first: float, last: float, domain: Any) -> tuple[float, float]:
    if domain is None:
        on_unit_interval = 0 <= first < 0.1 and 0.9 < last <= 1
        domain = (0, 1) if on_unit_interval else (first, last)
    if np.shape(domain) != (2,) or not domain[0] <= first < last <= domain[1]:
        raise InputError(
            f"domain must be (start, end) around times that vary; got {domain!r} "
            f"for times from {first:g} to {last:g}."
        )
    return float(domain[0]), float(domain[1])


def _from_arrays(values: Any, times: Any) -> tuple[Curves, np.ndarray]:
    if np.isscalar(times[0]):
        curves = Curves(values, times)
        return curves, curves.times
    if len(values) != len(times):
        raise InputError(f"There are values for {len(values)} subjects but times for {len(times)}.")
    check_column_order(values)
    tables: list[np.ndarray] = []
    stamps = []
    for index, (table, stamp) in enumerate(zip(values, times, strict=True)):
        by_region = isinstance(stamp, list | tuple) or stamp.dtype == object
        if by_region and np.ndim(stamp[0]) == 1:
            if [len(curve) for curve in table] != [len(curve) for curve in stamp]:
                raise InputError(f"Subject {index}: values and times differ in length.")
            table, stamp = (pad_with_nan(list(map(real_array, x))).T for x in (table, stamp))
        table, stamp = real_array(table, float), real_array(stamp, float)
        if table.ndim != 2 or stamp.shape not in (table.shape, table.shape[:1]):
            raise InputError(
                f"Subject {index} has values of shape {table.shape} and times of shape "
                f"{stamp.shape}; expected (n_times, n_regions) and (n_times,)."
            )
        if tables and table.shape[1] != tables[0].shape[1]:
            raise InputError(
                f"Subject {index} has {table.shape[1]} regions; subject 0 has {tables[0].shape[1]}."
            )
        tables.append(table)
        stamps.append(np.broadcast_to(stamp if stamp.ndim == 2 else stamp[:, None], table.shape))
    return Curves(pad_with_nan(tables)), pad_with_nan(stamps)


def _from_long_table(table: pd.DataFrame) -> tuple[Curves, np.ndarray]:
    if absent := [name for name in LONG_COLUMNS if name not in table]:
        raise InputError(
            f"A long table needs the columns {listing(LONG_COLUMNS)}; it lacks {listing(absent)}."
        )
    if table.empty or table[["subject", "region"]].isna().to_numpy().any():
        raise InputError("A long table needs rows, each with a subject and a region.")
    if (twice := table.duplicated(["subject", "region", "time"])).any():
        row = table[twice].iloc[0]
        raise InputError(
            f"Subject {row['subject']}, region {row['region']} has two rows at time {row['time']}."
        )
    try:
        stamps, numbers = table[["time", "value"]].to_numpy(dtype=float).T
    except (TypeError, ValueError) as error:
        raise InputError(f"The time and value columns must hold numbers: {error}.") from None
    (subject, subjects), (region, regions) = (pd.factorize(table[c]) for c in LONG_COLUMNS[:2])
    ranks = pd.Series(stamps).groupby([subject, region]).rank(method="first", na_option="bottom")
    slot = ranks.to_numpy(dtype=int) - 1
    values, times = np.full((2, len(subjects), slot.max() + 1, len(regions)), np.nan)
    values[subject, slot, region], times[subject, slot, region] = numbers, stamps
    return replace(Curves(values), subjects=tuple(subjects), regions=tuple(regions)), times

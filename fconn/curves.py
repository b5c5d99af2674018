"""Labelled region curves at their true times."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fconn.atlas import find_name, pick
from fconn.errors import InputError, check_choice, check_names, check_number, listing

SCALINGS = ("none", "subject", "zscore")


@dataclass(frozen=True, eq=False, repr=False)
class Curves:
    """The signals of a cohort.

    values: (n_subjects, n_times, n_regions), NaN where unobserved.
    times: increasing; seconds when the repetition time is known. Default: [0, 1], evenly.
    subjects, regions: names. Default: "0", "1", ...
    modules, coords: one per region, or None.
    coverage: (n_subjects, n_regions), the share of each region that the image covered.
    motion: each subject's mean framewise displacement in mm, NaN if unknown.
    run_starts: for joined runs, the times at which each subject's runs begin; else None.
    excluded, excluded_regions: name to reason, for all that was left out on the way here.
    """

    values: np.ndarray
    times: np.ndarray = None  # type: ignore[assignment]
    subjects: tuple[str, ...] = ()
    regions: tuple[str, ...] = ()
    t_r: float | None = field(default=None, kw_only=True)
    modules: tuple[str, ...] | None = field(default=None, kw_only=True)
    coords: np.ndarray | None = field(default=None, kw_only=True)
    coverage: np.ndarray | None = field(default=None, kw_only=True)
    motion: np.ndarray | None = field(default=None, kw_only=True)
    run_starts: tuple[tuple[float, ...], ...] | None = field(default=None, kw_only=True)
    excluded: dict[str, str] = field(default_factory=dict, kw_only=True)
    excluded_regions: dict[str, str] = field(default_factory=dict, kw_only=True)

    def __post_init__(self) -> None:
        values = _stack(self.values)
        n, n_times, p = values.shape
        times: Any = self.times
        if self.t_r is not None:
            check_number("t_r", self.t_r, 1e-6)
        if times is None:
            times = (
                np.linspace(0, 1, n_times) if self.t_r is None else self.t_r * np.arange(n_times)
            )
        times = np.asarray(times, dtype=float)
        if times.shape != (n_times,) or not (np.isfinite(times).all() and all(np.diff(times) > 0)):
            raise InputError(f"times must be {n_times} increasing numbers, one per time point.")
        checked = {
            "values": values,
            "times": times,
            "subjects": check_names("Subject", self.subjects if len(self.subjects) else range(n)),
            "regions": check_names("Region", self.regions if len(self.regions) else range(p)),
            "modules": None if self.modules is None else tuple(map(str, self.modules)),
            "coords": None if self.coords is None else np.asarray(self.coords, dtype=float),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        shapes = {"subjects": (n,), "regions": (p,), "modules": (p,), "coords": (p, 3)}
        for name, shape in {**shapes, "coverage": (n, p), "motion": (n,)}.items():
            if (given := getattr(self, name)) is not None and np.shape(given) != shape:
                raise InputError(f"{name} must have shape {shape}; got {np.shape(given)}.")
        if np.isinf(values).any():
            raise InputError(f"There is an infinite value at {locate(self, np.isinf(values))}.")

    def __len__(self) -> int:
        return len(self.subjects)

    def __repr__(self) -> str:
        return "<Curves: {} subjects, {} time points, {} regions>".format(*self.values.shape)

    def __getitem__(self, subjects: Any) -> "Curves":
        return self.select(subjects)

    def __iter__(self) -> Iterator["Curves"]:
        return (self.select(index) for index in range(len(self)))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype=dtype, copy=copy)

    def select(self, subjects: Any = None, regions: Any = None) -> "Curves":
        """Some subjects and regions, each given as names, positions, a slice or a mask."""
        rows = _positions("subject", self.subjects, subjects)
        columns = _positions("region", self.regions, regions)
        values = self.values if subjects is None else self.values[rows]
        return replace(
            self,
            values=values if regions is None else values[:, :, columns],
            subjects=pick(self.subjects, rows),
            regions=pick(self.regions, columns),
            modules=pick(self.modules, columns),
            coords=pick(self.coords, columns),
            coverage=None if self.coverage is None else self.coverage[np.ix_(rows, columns)],
            motion=pick(self.motion, rows),
            run_starts=pick(self.run_starts, rows),
        )

    @property
    def observed(self) -> np.ndarray:
        """(n_subjects, n_times): False at censored volumes."""
        return ~np.isnan(self.values).all(axis=2)

    def scale(self, how: str = "subject") -> "Curves":
        """Demean each curve, then divide by one factor per "subject" or per curve ("zscore").

        The factor is the root mean square of the observed values. "none" changes nothing.
        """
        check_choice("scale", how, SCALINGS)
        if how == "none":
            return self
        centred = centre(self.values, axis=1)
        axes = (1, 2) if how == "subject" else (1,)
        counts = np.sum(~np.isnan(self.values), axis=axes, keepdims=True)
        size = np.sqrt(np.square(centred).sum(axis=axes, keepdims=True) / np.maximum(counts, 1))
        centred /= np.where(size > 0, size, 1)
        centred[np.isnan(self.values)] = np.nan
        return replace(self, values=centred)

    def drop_missing(self, max_missing: float = 0.1) -> "Curves":
        """Apply the cohort-wide rule for missing regions, and record what it leaves out.

        A subject lacks a region that is flat, or NaN in over a tenth of their observed volumes.
        A region that more than `max_missing` of the subjects lack is left out for everyone;
        then subjects who lack any remaining region are left out. Stray NaN cells that remain
        censor their whole volume.
        """
        check_number("max_missing", max_missing, 0, 1)
        lacking = lacking_regions(self)
        empty = lacking.all(axis=1)  # Such subjects say nothing about any one region.
        counts = lacking[~empty].sum(axis=0)
        lost = counts > max_missing * np.sum(~empty)
        leaving = lacking[:, ~lost].any(axis=1)
        cause = "flat, n/a or poorly covered"
        if np.sum(~lost) < 2 or leaving.all():
            raise InputError(
                f"Too little is left once {cause} regions are left out: "
                f"{listing(pick(self.regions, np.flatnonzero(lacking.any(axis=0))))}."
            )
        regions = {
            self.regions[j]: f"{cause} in {counts[j]} of {np.sum(~empty)} subjects"
            for j in np.flatnonzero(lost)
        }
        subjects = {
            self.subjects[i]: f"{cause}: "
            + listing(pick(self.regions, np.flatnonzero(lacking[i] & ~lost)))
            for i in np.flatnonzero(leaving)
        }
        kept = self.select(~leaving, ~lost if lost.any() else None)
        kept.values[np.isnan(kept.values).any(axis=2)] = np.nan
        return replace(
            kept,
            excluded=self.excluded | subjects,
            excluded_regions=self.excluded_regions | regions,
        )


def lacking_regions(curves: Curves) -> np.ndarray:
    """(n_subjects, n_regions): True where a curve is flat or largely NaN."""
    present = np.sum(~np.isnan(curves.values), axis=1)
    patchy = present < 0.9 * curves.observed.sum(axis=1, keepdims=True)
    return patchy | is_constant(curves.values, axis=1)[:, 0]


def is_constant(values: np.ndarray, axis: int) -> np.ndarray:
    """Where the observed values along `axis` differ by rounding at most. Keeps the axis."""
    high = np.fmax.reduce(values, axis=axis, keepdims=True)
    low = np.fmin.reduce(values, axis=axis, keepdims=True)
    return ~(high - low > 1e-14 * np.abs(high))


def centre(values: np.ndarray, axis: int) -> np.ndarray:
    """Subtract the mean of the observed values along `axis`; unobserved values become 0.

    Constants become exactly 0: standardizing would blow their rounding error up into signal.
    """
    mean = values.mean(axis=axis, keepdims=True)
    if np.isnan(mean).any():
        missing = np.isnan(values)
        centred = np.where(missing, 0.0, values - observed_mean(values, axis))
    else:
        centred = values - mean
    if (constant := is_constant(values, axis)).any():
        centred *= ~constant
    return centred


def observed_mean(values: np.ndarray, axis: int) -> np.ndarray:
    """The mean of the observed values along `axis`, 0 if there are none. Keeps the axis."""
    counts = np.sum(~np.isnan(values), axis=axis, keepdims=True)
    return np.nansum(values, axis=axis, keepdims=True) / np.maximum(counts, 1)


def as_curves(data: Any, *, pad: bool = False) -> Curves:
    """Curves from Curves, an array or a list of arrays; `pad` allows unequal lengths."""
    return data if isinstance(data, Curves) else Curves(_stack(data, pad))


def locate(curves: Curves, faulty: np.ndarray) -> str:
    """Name the first True cell of `faulty`, for a message."""
    i, t, j = np.unravel_index(faulty.argmax(), faulty.shape)
    return f"subject {curves.subjects[i]}, time point {t}, region {curves.regions[j]}"


def check_whole_volumes(curves: Curves) -> None:
    """Refuse NaN other than censored volumes, and subjects with next to nothing observed."""
    missing = np.isnan(curves.values)
    if not missing.any():
        return
    observed = ~missing.all(axis=2)
    if (stray := missing & observed[:, :, None]).any():
        raise InputError(
            f"There is a NaN at {locate(curves, stray)}, where other regions are observed. "
            "Call curves.drop_missing(), or use SmoothedSparseCovariance."
        )
    if empty := pick(curves.subjects, np.flatnonzero(observed.sum(axis=1) < 2)):
        raise InputError(f"Subjects {listing(empty)} are NaN nearly throughout: leave them out.")


def check_evenly_spaced(curves: Curves, job: str) -> None:
    steps = np.diff(curves.times)
    if not np.allclose(steps, steps[0], rtol=1e-4):
        raise InputError(f"{job} needs evenly spaced times. Keep censored volumes in, as NaN.")


def _stack(data: Any, pad: bool = False) -> np.ndarray:
    layout = "Curves must be real numbers of shape (n_subjects, n_times, n_regions)"
    try:
        if isinstance(data, Sequence) and len(data):
            data = _stack_list([np.asarray(subject) for subject in data], pad)
        if np.iscomplexobj(data):
            raise TypeError("they are complex")
        if np.ma.isMaskedArray(data):
            data = np.ma.filled(data.astype(float), np.nan)
        values = np.asarray(data, dtype=float)
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(f"{layout}: {error}.") from None
    if values.ndim != 3 or 0 in values.shape:
        raise InputError(f"{layout}; got shape {values.shape}.")
    return values


def _stack_list(subjects: list[np.ndarray], pad: bool) -> np.ndarray:
    first = subjects[0].shape
    for index, subject in enumerate(subjects):
        if subject.shape[int(pad) :] != first[int(pad) :] or subject.ndim != 2:
            raise InputError(
                "Subjects must have one shape (n_times, n_regions); "
                f"subject 0 has shape {first} and subject {index} has {subject.shape}."
            )
    return pad_with_nan(subjects) if pad else np.stack(subjects)


def pad_with_nan(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Stack arrays that differ in length."""
    padded = np.full((len(arrays), max(map(len, arrays)), *arrays[0].shape[1:]), np.nan)
    for row, array in zip(padded, arrays, strict=True):
        row[: len(array)] = array
    return padded


def _positions(kind: str, names: tuple[str, ...], keys: Any) -> list[int]:
    if keys is None or isinstance(keys, slice):
        return list(range(len(names))[keys or slice(None)])
    keys = list(keys) if isinstance(keys, Iterable) and not isinstance(keys, str) else [keys]
    if keys and all(isinstance(key, bool | np.bool_) for key in keys):
        if len(keys) != len(names):
            raise InputError(f"The mask has {len(keys)} entries for {len(names)} {kind}s.")
        keys = np.flatnonzero(keys)
    if len(keys) == 0:
        raise InputError(f"The selection holds no {kind}.")
    return [find_name(kind, names, key) for key in keys]

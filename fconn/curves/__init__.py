"""Labelled region curves at their true times."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from fconn.atlas import find_name, pick
from fconn.curves.arrays import (
    centre,
    is_constant,
    needs_compact,
    observed_mean,
    pad_with_nan,
    scaled,
    stack,
    subject_batches,
    take,
    whole_volumes,
)
from fconn.curves.display import html_table
from fconn.curves.own_samples import OwnSamples, fingerprint, rate_groups
from fconn.errors import InputError, check_choice, check_names, check_number, listing, warn

# Others import the array functions from here too.
__all__ = ["Curves", "centre", "is_constant", "needs_compact", "observed_mean", "pad_with_nan"]

SCALINGS = ("none", "subject", "zscore")
Selection = str | int | slice | Iterable[str | int] | np.ndarray | None


@dataclass(frozen=True, eq=False, repr=False)
class Curves:
    """The signals of a cohort.

    Index it as ``curves[subjects]``, by names, positions, a slice or a mask. Each parameter is
    also an attribute.

    Parameters
    ----------
    values : array of shape (n_subjects, n_times, n_regions)
        NaN where unobserved. A list of (n_times, n_regions) arrays is stacked.
    times : array of shape (n_times,), optional
        Increasing, and in seconds when the repetition time is known. The default is a step of
        `t_r`, or even steps from 0 to 1.
    subjects, regions : tuple of str, optional
        Names. The default is "0", "1" and so on.
    t_r : float, optional
        The repetition time in seconds.
    modules : tuple of str, optional
        The module of each region.
    coords : array of shape (n_regions, 3), optional
        The position of each region in mm.
    coverage : array of shape (n_subjects, n_regions), optional
        The share of each region that the image covered.
    motion : array of shape (n_subjects,), optional
        Mean framewise displacement in mm, NaN if unknown.
    displacement : array of shape (n_subjects, n_times), optional
        Framewise displacement in mm at each time, NaN if unknown. It is dropped if it does not
        have this shape, as when `values` are replaced by fewer.
    run_starts : tuple of tuple of float, optional
        For joined runs, the times at which each subject's runs begin.
    run_labels : tuple of tuple of str, optional
        For each subject's runs, the entities of their names, such as ``"sub-01_ses-2_run-1"``.
        Events go with runs by these.
    excluded, excluded_regions : dict
        Name to reason, for the subjects and regions that were left out on the way here.
    compact : bool, default False
        Hold `values` in single precision, which halves their memory and keeps seven digits.
    own_samples : tuple, optional
        What the readers keep of scans that they resampled. Read it through `by_rate`.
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
    compact: bool = field(default=False, kw_only=True)
    displacement: np.ndarray | None = field(default=None, kw_only=True)
    run_labels: tuple[tuple[str, ...], ...] | None = field(default=None, kw_only=True)
    own_samples: tuple[OwnSamples | None, ...] | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        values = stack(self.values, dtype=np.float32 if self.compact else float)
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
        n_runs = list(map(len, self.run_starts)) if self.run_starts else [1] * n
        checked = {
            "run_labels": self.run_labels
            if list(map(len, self.run_labels or ())) == n_runs
            else None,
            "values": values,
            "times": times,
            "subjects": check_names("Subject", self.subjects if len(self.subjects) else range(n)),
            "regions": check_names("Region", self.regions if len(self.regions) else range(p)),
            "modules": None if self.modules is None else tuple(map(str, self.modules)),
            "coords": None if self.coords is None else np.asarray(self.coords, dtype=float),
            "displacement": np.asarray(self.displacement, np.float32)
            if np.shape(self.displacement) == (n, n_times)  # type: ignore[arg-type]
            else None,
            "own_samples": _one_each(self.own_samples, n),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        shapes = {"subjects": (n,), "regions": (p,), "modules": (p,), "coords": (p, 3)}
        for name, shape in {**shapes, "coverage": (n, p), "motion": (n,)}.items():
            if (given := getattr(self, name)) is not None and np.shape(given) != shape:
                raise InputError(f"{name} must have shape {shape}; got {np.shape(given)}.")
        if any(np.isinf(values[batch]).any() for batch in subject_batches(values)):
            raise InputError(f"There is an infinite value at {locate(self, np.isinf(values))}.")

    def __len__(self) -> int:
        return len(self.subjects)

    def __repr__(self) -> str:
        return "<Curves: {} subjects, {} time points, {} regions{}>".format(
            *self.values.shape, f", TR {self.t_r:g} s" if self.t_r else ""
        )

    def _repr_html_(self) -> str:
        span = f"from {self.times[0]:g} to {self.times[-1]:g}"
        rows = {
            "Subjects": f"{len(self):,}: {listing(self.subjects, 4)}",
            "Regions": f"{len(self.regions):,}: {listing(self.regions, 4)}",
            "Modules": listing(dict.fromkeys(self.modules or ())),
            "Time points": f"{len(self.times):,}, {span}" + " s" * bool(self.t_r),
            "Repetition time": f"{self.t_r:g} s" if self.t_r else "unknown",
            "Volumes observed": f"{self.observed.mean():.1%}",
            "Subjects left out": listing(self.excluded, 4),
            "Regions left out": listing(self.excluded_regions, 4),
        }
        return html_table("Curves", rows)

    def __getitem__(self, subjects: Selection) -> "Curves":
        return self.select(subjects)

    def __iter__(self) -> Iterator["Curves"]:
        return (self.select(index) for index in range(len(self)))

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype=dtype, copy=copy)

    def select(self, subjects: Selection = None, regions: Selection = None) -> "Curves":
        """Keep some subjects and regions, in the order given.

        Parameters
        ----------
        subjects, regions : names, positions, a slice or a mask, optional
            The default keeps all.

        Returns
        -------
        Curves
        """
        rows = _positions("subject", self.subjects, subjects)
        columns = _positions("region", self.regions, regions)
        everything = subjects is None and regions is None
        values = self.values if everything else take(self.values, rows, columns)
        part = self._part(values, rows, columns)
        if columns == list(range(len(self.regions))):
            return part
        own = pick(valid_samples(self), rows)
        return with_samples(part, own, lambda values: values[:, columns])

    def _part(
        self, values: np.ndarray, rows: list[int], columns: list[int], **changes: Any
    ) -> "Curves":
        picked: dict[str, Any] = dict(  # noqa: C408
            subjects=pick(self.subjects, rows),
            regions=pick(self.regions, columns),
            modules=pick(self.modules, columns),
            coords=pick(self.coords, columns),
            coverage=None if self.coverage is None else self.coverage[np.ix_(rows, columns)],
            motion=pick(self.motion, rows),
            run_starts=pick(self.run_starts, rows),
            run_labels=pick(self.run_labels, rows),
            displacement=pick(self.displacement, rows),
            own_samples=pick(self.own_samples, rows),
        )
        return replace(self, values=values, **(picked | changes))

    def by_rate(self) -> list[tuple[np.ndarray, "Curves"]]:
        """Each scan's own samples, grouped by its own repetition time.

        Scans of mixed repetition times are resampled at the slowest when they are read, and their
        own samples are kept. These follow `select`, `scale` and `drop_missing`. Where `values` or
        their times were changed in any other way, the changed values are given, with a warning.

        Returns
        -------
        list of (rows, Curves)
            The positions of the scans of each repetition time, fastest first, and their curves,
            padded with NaN. If nothing was resampled, the one entry holds these very curves.
        """
        own = valid_samples(self) or ()
        if stale := [self.subjects[i] for i, o in enumerate(own) if o and o.values is None]:
            warn(
                f"The curves of subjects {listing(stale, 4)} were changed after they were "
                "resampled, so the changed curves are used, and not the scans' own samples."
            )
        usable = [o if o and o.values is not None else None for o in own]
        if not any(usable):
            return [(np.arange(len(self)), self)]
        groups = rate_groups(np.array([o.t_r if o else self.t_r for o in usable]))
        return [(rows, self._at_own_rate(rows.tolist(), usable)) for rows in groups]

    def _at_own_rate(self, rows: list[int], samples: list[Any]) -> "Curves":
        own, columns = pick(samples, rows), list(range(len(self.regions)))
        if not all(own):
            return without_empty_ends(replace(self.select(rows), own_samples=None))
        values = pad_with_nan([o.values for o in own], self.values.dtype)
        moves = [
            np.full(len(o.values), np.nan) if o.displacement is None else o.displacement
            for o in own
        ]
        part = self._part(
            values,
            rows,
            columns,
            times=np.arange(values.shape[1]) * own[0].t_r,
            t_r=own[0].t_r,
            run_starts=self.run_starts and tuple(o.starts for o in own),
            displacement=None if self.displacement is None else pad_with_nan(moves),
            own_samples=None,
        )
        return without_empty_ends(part)

    @property
    def observed(self) -> np.ndarray:
        """A mask of shape (n_subjects, n_times): False at censored volumes."""
        observed = ~np.isnan(self.values[:, :, 0])
        for batch in subject_batches(self.values):
            if (unsure := ~observed[batch]).any():
                observed[batch][unsure] = ~np.isnan(self.values[batch][unsure]).all(axis=1)
        return observed

    def scale(self, how: str = "subject", *, copy: bool = True) -> "Curves":
        """Demean each curve, then divide by the root mean square of the observed values.

        Parameters
        ----------
        how : {"subject", "zscore", "none"}
            One divisor per subject, which keeps the regions' relative amplitudes; one per curve;
            or no change at all.
        copy : bool, default True
            False saves memory by overwriting `values`; use only the result afterwards.

        Returns
        -------
        Curves
        """
        check_choice("scale", how, SCALINGS)
        if how == "none":
            return self
        axes, own = (1, 2) if how == "subject" else (1,), valid_samples(self)
        values = np.empty_like(self.values, order="C") if copy else self.values
        for batch in subject_batches(self.values):
            values[batch] = scaled(self.values[batch], axes)
        result = replace(self, values=values)
        return with_samples(result, own, lambda v: scaled(v[None], axes)[0].astype(np.float32))

    def drop_missing(self, max_missing: float = 0.1, *, copy: bool = True) -> "Curves":
        """Apply the cohort-wide rule for missing regions, and record what it leaves out.

        A subject lacks a region that is flat, or NaN in over a tenth of their observed volumes.
        Stray NaN cells that remain censor their whole volume.

        Parameters
        ----------
        max_missing : float, default 0.1
            A region that more than this share of the subjects lack is left out for everyone.
            Then subjects who lack any remaining region are left out.
        copy : bool, default True
            False saves memory by overwriting `values`; use only the result afterwards.

        Returns
        -------
        Curves
            With the reasons in `excluded` and `excluded_regions`.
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
        rows, columns = np.flatnonzero(~leaving).tolist(), np.flatnonzero(~lost).tolist()
        own = pick(valid_samples(self), rows)
        kept = self._part(
            take(self.values, rows, columns, copy),
            rows,
            columns,
            excluded=self.excluded | subjects,
            excluded_regions=self.excluded_regions | regions,
        )
        for batch in subject_batches(kept.values):
            whole_volumes(kept.values[batch])
        return with_samples(kept, own, lambda values: whole_volumes(values.take(columns, axis=1)))


def _one_each(samples: Sequence[Any] | None, n: int) -> tuple[OwnSamples | None, ...] | None:
    """Samples as loaded from a file are plain tuples. Those of other scans are out of date."""
    if not (samples and any(samples)):
        return None
    if len(samples) != n:
        return (OwnSamples(1.0, None),) * n
    return tuple(own and OwnSamples(*own) for own in samples)


def _fingerprint(curves: Curves, row: int) -> int:
    starts = curves.run_starts[row] if curves.run_starts else (0,)
    return fingerprint(curves.values[row], [curves.t_r or 0, *curves.times, *starts])


def valid_samples(curves: Curves) -> tuple[OwnSamples | None, ...] | None:
    """Each scan's own samples, emptied where its curves have changed since they were recorded."""
    return curves.own_samples and tuple(
        own._replace(values=None) if own and own.fingerprint != _fingerprint(curves, row) else own
        for row, own in enumerate(curves.own_samples)
    )


def with_samples(
    fresh: Curves,
    samples: Sequence[OwnSamples | None] | None,
    change: Callable[[np.ndarray], np.ndarray] = np.asarray,
) -> Curves:
    """Record that these valid samples, after `change`, stand for curves that were just made."""
    stamped = [
        own and own.changed(change)._replace(fingerprint=_fingerprint(fresh, row))
        for row, own in enumerate(samples or ())
    ]
    object.__setattr__(fresh, "own_samples", _one_each(stamped, len(fresh)))
    return fresh


def with_whole_volumes(curves: Curves) -> Curves:
    """Censor every volume at which any region is NaN. The values are overwritten."""
    own = valid_samples(curves)
    for batch in subject_batches(curves.values):
        whole_volumes(curves.values[batch])
    return with_samples(replace(curves), own, lambda values: whole_volumes(values.copy()))


def without_empty_ends(curves: Curves) -> Curves:
    """Dummy scans and padding leave first and last times at which nobody is observed."""
    seen = np.flatnonzero(curves.observed.any(axis=0))
    if len(seen) == 0 or seen[-1] - seen[0] + 1 == len(curves.times):
        return curves
    span = slice(seen[0], seen[-1] + 1)
    moves = None if curves.displacement is None else curves.displacement[:, span]
    cut = replace(
        curves, values=curves.values[:, span], times=curves.times[span], displacement=moves
    )
    return with_samples(cut, valid_samples(curves))


def from_time_zero(curves: Curves) -> Curves:
    """With an empty start put back, so that row k is the scan's volume k."""
    if not (curves.t_r and (count := round(curves.times[0] / curves.t_r)) > 0):
        return curves
    moves, before = curves.displacement, [(0, 0), (count, 0)]
    padded = replace(
        curves,
        values=np.pad(curves.values, [*before, (0, 0)], constant_values=np.nan),
        times=np.r_[np.arange(count) * curves.t_r, curves.times],
        displacement=None if moves is None else np.pad(moves, before, constant_values=np.nan),
    )
    return with_samples(padded, valid_samples(curves))


def lacking_regions(curves: Curves) -> np.ndarray:
    """(n_subjects, n_regions): True where a curve is flat or largely NaN."""
    lacking = np.empty((len(curves), len(curves.regions)), dtype=bool)
    volumes = curves.observed.sum(axis=1, keepdims=True)
    for batch in subject_batches(curves.values):
        part = curves.values[batch]
        patchy = np.sum(~np.isnan(part), axis=1) < 0.9 * volumes[batch]
        lacking[batch] = patchy | is_constant(part, axis=1)[:, 0]
    return lacking


def as_curves(data: Curves | ArrayLike, *, pad: bool = False) -> Curves:
    """Curves from Curves, an array or a list of arrays; `pad` allows unequal lengths."""
    return data if isinstance(data, Curves) else Curves(stack(data, pad))


def locate(curves: Curves, faulty: np.ndarray) -> str:
    """Name the first True cell of `faulty`, for a message."""
    i, t, j = np.unravel_index(faulty.argmax(), faulty.shape)
    return f"subject {curves.subjects[i]}, time point {t}, region {curves.regions[j]}"


def check_whole_volumes(curves: Curves) -> None:
    """Refuse NaN other than censored volumes, and subjects with next to nothing observed."""
    values, observed = curves.values, curves.observed
    if any(np.isnan(values[b]).any(axis=2)[observed[b]].any() for b in subject_batches(values)):
        stray = np.isnan(values) & observed[:, :, None]
        raise InputError(
            f"There is a NaN at {locate(curves, stray)}, where other regions are observed. "
            "Call curves.drop_missing(), or use SmoothedSparseCovariance."
        )
    nearly_empty = np.flatnonzero(observed.sum(axis=1) < 2)
    if not observed.all() and (empty := pick(curves.subjects, nearly_empty)):
        raise InputError(f"Subjects {listing(empty)} are NaN nearly throughout: leave them out.")


def check_evenly_spaced(curves: Curves, job: str) -> None:
    steps = np.diff(curves.times)
    if not np.allclose(steps, steps[0], rtol=1e-4):
        raise InputError(f"{job} needs evenly spaced times. Keep censored volumes in, as NaN.")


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
    if len(keys) > 8:  # Searching the names for each key would be quadratic.
        places = {name: place for place, name in enumerate(names)}
        keys = [places.get(key, key) if isinstance(key, str) else key for key in keys]
    return [find_name(kind, names, key) for key in keys]

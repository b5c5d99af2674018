"""Labelled region curves at their true times."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from fconn.atlas import find_name, pick
from fconn.curves.arrays import pad_with_nan, scaled, stack, subject_batches, take, whole_volumes
from fconn.curves.display import html_table
from fconn.curves.gaps import left_out, locate, without_empty_ends
from fconn.curves.own_samples import Samples, one_each, rate_groups, valid_samples, with_samples
from fconn.errors import InputError, check_choice, check_names, check_number, listing, warn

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
    own_samples: Samples = field(default=None, kw_only=True)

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
        if len(n_runs) != n:
            raise InputError(f"run_starts must have {n} entries, one each; got {len(n_runs)}.")
        labels_fit = list(map(len, self.run_labels or ())) == n_runs
        moves = np.asarray(self.displacement)
        checked = {
            "values": values,
            "times": times,
            "subjects": check_names("Subject", self.subjects if len(self.subjects) else range(n)),
            "regions": check_names("Region", self.regions if len(self.regions) else range(p)),
            "modules": None if self.modules is None else tuple(map(str, self.modules)),
            "coords": None if self.coords is None else np.asarray(self.coords, dtype=float),
            "coverage": None if self.coverage is None else np.asarray(self.coverage),
            "motion": None if self.motion is None else np.asarray(self.motion, dtype=float),
            "run_labels": self.run_labels if labels_fit else None,
            "displacement": np.asarray(moves, np.float32) if moves.shape == (n, n_times) else None,
            "own_samples": one_each(self.own_samples, n),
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
        span = f"from {self.times[0]:g} to {self.times[-1]:g}{' s' if self.t_r else ''}"
        rows = {
            "Subjects": f"{len(self):,}: {listing(self.subjects, 4)}",
            "Regions": f"{len(self.regions):,}: {listing(self.regions, 4)}",
            "Modules": listing(dict.fromkeys(self.modules or ())),
            "Time points": f"{len(self.times):,}, {span}",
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
        subjects, regions = left_out(self, check_number("max_missing", max_missing, 0, 1))
        rows = [row for row, name in enumerate(self.subjects) if name not in subjects]
        columns = [column for column, name in enumerate(self.regions) if name not in regions]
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


def as_curves(data: Curves | ArrayLike, *, pad: bool = False) -> Curves:
    """Curves from Curves, an array or a list of arrays; `pad` allows unequal lengths."""
    return data if isinstance(data, Curves) else Curves(stack(data, pad))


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

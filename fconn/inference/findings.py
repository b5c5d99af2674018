"""The result of a coupling, condition or change-over-time test."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import ndimage

from fconn.atlas import find_name
from fconn.coupling.measures import released_wording
from fconn.coupling.measures.changing import Changing
from fconn.coupling.wording import Wording
from fconn.errors import InputError, check_choice, check_number
from fconn.inference.intervals import critical_value
from fconn.inference.question import Question, of_contrast, of_one_sample, over_time
from fconn.inference.result import MATRICES, Comparison

TIMING_SHARE = 1 - Changing.share  # of alpha; choosing the edges spends the rest
INTERVAL_COLUMNS = ("region_1", "region_2", "start", "end", "peak_time", "difference", "smoothing")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CouplingComparison(Comparison):
    """What a coupling test found: a `Comparison` with kinds, estimates and intervals.

    Its p-values are corrected over edges and kinds together. An estimate is the later of
    ``levels`` minus the earlier (of more than two, the two furthest apart), or the change per
    standard deviation of a score:

    ========= ==========================================================================
    kind      each level's value
    ========= ==========================================================================
    steady    Pearson's r, averaged as Fisher z
    delayed   c(h) - c(-h) averaged over the lags; positive if the row's region leads
    changing  r at ``peak_time``, where the levels differ most. For one group, r at that
              time minus the edge's average
    condition r in each condition; with groups or a score, the difference between the two
    ========= ==========================================================================

    Attributes
    ----------
    parts : dict
        Each kind's own result, corrected over edges only.
    by_module : CouplingComparison or None
        The same test of each subject's mean over the edges of each pair of modules. Its
        ``regions`` are the modules, and its diagonal counts.
    estimate, ci_low, ci_high : ndarray of shape (p, p)
        For the kind named in `kind`. The 95% intervals are not corrected over edges.
    strengths : ndarray of shape (levels, p, p)
        Each level's value at the average covariates. ``larger`` is the higher, sign included.
    effect : ndarray of shape (p, p)
        The estimate, but in Fisher z for a steady edge.
    peak_time : ndarray of shape (p, p)
        NaN unless the kind is changing.
    peak_lag : ndarray of shape (p, p) or None
        NaN, except for steady edges whose coupling differs at a lag, in strength and not in
        timing. Their estimate is of r at that lag, which is positive if the row's region leads.
    statistic : ndarray of shape (p, p)
        The evidence, on a scale of -log p.
    detectable : float
        The difference in r (of the first kind) that a typical edge would need to pass FWE at 0.05
        in four studies of five. It is infinite if so few subjects can show nothing.
    response_removed : bool
        Whether the scans share a mean response. If so, it was removed for every kind; if not,
        steady coupling is exactly Pearson's.
    response : dict or None
        What was taken out: each scan's own response to its ``"events"``, and the ``"shared"`` mean
        curves. ``"own_rates"`` says that resampled scans were read at their own repetition time,
        and ``"within_unit"`` is the working correlation between related scans.
    conditions : tuple of str
        For a contrast, its two conditions.
    subjects, subject_levels : tuple of str, ndarray
        Who was tested, and each one's position in ``levels``, or their score.
    """

    kinds: tuple[str, ...]
    kind_codes: np.ndarray
    estimate: np.ndarray
    ci_low: np.ndarray
    ci_high: np.ndarray
    peak_time: np.ndarray
    detectable: float
    response_removed: bool
    subjects: tuple[str, ...]
    subject_levels: np.ndarray
    time_unit: str
    details: dict[str, Any]  # of the strongest edges: see `details["pairs"]`
    conditions: tuple[str, ...] = ()
    condition_values: np.ndarray | None = None  # (2, levels, p, p), with groups or a score
    parts: dict[str, "CouplingComparison"] = field(default_factory=dict)
    by_module: "CouplingComparison | None" = None
    peak_lag: np.ndarray | None = None
    response: dict[str, Any] | None = None

    def __post_init__(self) -> None:
        # One group's levels may be conditions.
        if self.question is None and not np.ptp(self.subject_levels):
            object.__setattr__(self, "question", of_one_sample())
        if tuple(measure.name for measure in self.measures) != self.kinds:
            known = {m.name: m for part in (self, *self.parts.values()) for m in part.measures}
            measures = tuple(known.get(kind) or released_wording(kind) for kind in self.kinds)
            object.__setattr__(self, "measures", measures)
        super().__post_init__()

    @property
    def kind(self) -> np.ndarray:
        """p x p: the kind of each edge's difference."""
        return np.array(self.kinds)[self.kind_codes]

    @property
    def asked(self) -> Question:
        if self.conditions:
            return of_contrast(self.question, self.conditions)
        if self.question.drawing == "alone" and self.measures[0].view == "time":
            return over_time(self.question)
        return self.question

    @property
    def estimates(self) -> np.ndarray:
        return self.estimate

    @property
    def bounds(self) -> tuple[np.ndarray, ...]:
        return self.ci_low, self.ci_high

    @property
    def measure_codes(self) -> np.ndarray:
        return self.kind_codes

    @property
    def by_measure(self) -> tuple[Comparison, ...]:
        return tuple(self.parts.values()) if len(self.kinds) > 1 else (self,)

    @property
    def of_modules(self) -> "CouplingComparison | None":
        return self.by_module

    def kept(self, what: str = "") -> np.ndarray:
        rows = self.details.get(what or self.kinds[0], ())
        return self.details["pairs"][: len(rows)] if len(rows) else super().kept()

    def measure_of(self, j: int, k: int) -> Wording:
        measure = super().measure_of(j, k)
        if self.peak_lag is None or np.isnan(lag := self.peak_lag[j, k]):
            return measure
        at = f"at a lag of {abs(lag):.3g} {self.time_unit}"
        return replace(measure, view="lag", of_edge=f"{measure.of_edge} {at}", qualifier=at)

    def naming(self, variable: str) -> Self:
        if (named := super().naming(variable)) is self:
            return self
        parts = {name: part.naming(variable) for name, part in self.parts.items()}
        modules = self.by_module and self.by_module.naming(variable)
        return replace(named, parts=parts, by_module=modules)

    def tables(self, alpha: float = 0.05) -> dict[str, pd.DataFrame]:
        tables = super().tables(alpha) | {"subjects": self.subject_table(alpha)}
        if self._has_times:
            tables["intervals"] = self.intervals(alpha)
        if self.weights is not None:
            subjects = pd.Index(self.subjects, name="subject")
            tables["weights"] = pd.DataFrame({"weight": self.weights}, subjects)
        return tables

    def matrix(self, name: str) -> pd.DataFrame:
        """One of the p x p matrices, labelled by region."""
        check_choice("matrix", name, (*MATRICES, "kind", "estimate", "ci_low", "ci_high"))
        return pd.DataFrame(getattr(self, name), self.regions, self.regions)

    def module_table(self) -> pd.DataFrame:
        """One row per pair of modules: as `table`, with ``p`` and ``q`` across the pairs."""
        if self.by_module is None:
            return super().module_table()
        names = {"region_1": "module_1", "region_2": "module_2", "p_edges": "p", "q_edges": "q"}
        table = self.by_module.table().rename(columns=names).drop(columns="p_nbs")
        return table[[*names.values(), *table.columns.difference(list(names.values()), False)]]

    def subject_table(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each subject's value for the edges that pass FDR or FWE, and for all pairs of modules.

        Columns are named ``kind:first--second``. An edge has a column for its own kind, and a
        pair of modules one for each kind. Values are not adjusted for covariates.
        """
        levels = self.subject_levels
        columns = {"score": levels} if self.continuous else {}
        if not self.continuous and levels.any():
            # At -1 are scans on neither side of a planned contrast.
            columns["group"] = np.array([*self.levels, ""], dtype=object)[levels]
        passing = np.minimum(self.q_edges, self.p_fwe) <= alpha
        for row, (j, k) in enumerate(self.kept()):
            if passing[j, k]:
                kind = self.kinds[self.kind_codes[j, k]]
                columns[f"{kind}:{self.regions[j]}--{self.regions[k]}"] = self.details[kind][row]
        if (modules := self.by_module) is not None:
            for kind in self.kinds:
                estimate = modules.parts.get(kind, modules).estimate
                for row, (a, b) in enumerate(modules.details["pairs"]):
                    if not np.isnan(estimate[a, b]):
                        name = f"{kind}:module {modules.regions[a]}--{modules.regions[b]}"
                        columns[name] = modules.details[kind][row]
        return pd.DataFrame(columns, pd.Index(self.subjects, name="subject"))

    def subject_values(self, first: str | int, second: str | int, kind: str = "") -> pd.Series:
        """Each subject's value for one edge, by default of the edge's own kind."""
        row, j, k = self._row(first, second, self.kinds[0])
        kind = kind or self.kinds[self.kind_codes[j, k]]
        check_choice("kind", kind, self.kinds)
        sign = -1 if j > k and kind in self.details["directed"] else 1
        return pd.Series(sign * self.details[kind][row], self.subjects, name=kind)

    def time_course(self, first: str | int, second: str | int) -> pd.DataFrame:
        """Each level's correlation over time, with a pointwise 95% band.

        The mean response, changes in amplitude and filter transients are out of it. It is smoothed
        over about a tenth of the scan. Columns: level, time, correlation, ci_low, ci_high.
        """
        row = self._row(first, second, "course")[0]
        return self._band("course", row, "time", self.details["course_times"])

    def lag_profile(self, first: str | int, second: str | int) -> pd.DataFrame:
        """Each level's correlation by lag, with a pointwise 95% band; `first` leads at lags > 0."""
        row, j, k = self._row(first, second, "profile")
        table = self._band("profile", row, "lag", self.details["lags"] * (1 if j <= k else -1))
        return table.sort_values(["level", "lag"], ignore_index=True)

    def intervals(self, alpha: float = 0.05) -> pd.DataFrame:
        """When the levels differ, for the edges whose change over time passes FWE at `alpha`.

        For one group: when the correlation is above or below the edge's own average. The error
        rate is family-wise over those edges and all times. An interval's ends are uncertain by
        about its ``smoothing``, and ``difference`` is that at its peak. A change that is spread
        thinly over the scan may have no interval.
        """
        check_number("alpha", alpha, 1e-12, 1)
        details, rows = self.details, []
        timed = np.flatnonzero(details.get("p_timed", np.empty(0)) <= alpha).tolist()
        for row in timed:
            level = TIMING_SHARE * alpha / len(timed) / details["contrasts"]
            bar = critical_value(level, details["length"][row], details["freedom"])
            names = [self.regions[end] for end in details["pairs"][row]]
            rows += [(*names, *found) for found in self._runs(row, float(bar))]
        return pd.DataFrame(rows, columns=INTERVAL_COLUMNS)

    def _runs(self, row: int, bar: float) -> list[tuple[float, ...]]:
        """Those found with fine smoothing; failing any, those found with broad smoothing."""
        times, widths, found = self.details["times"], self.details["widths"], []
        for width in np.unique(widths):
            t = np.where(widths == width, self.details["t"][row], 0)
            half_step = np.abs(np.diff(times[widths == width])).max() / 2
            for sign in (1, -1):
                for (run,) in ndimage.find_objects(ndimage.label(sign * t > bar)[0]):
                    peak = run.start + np.abs(t[run]).argmax()
                    ends = times[run].min() - half_step, times[run].max() + half_step
                    start, end = np.clip(ends, times.min(), times.max())
                    found.append(
                        (start, end, times[peak], self.details["difference"][row, peak], width)
                    )
            if found:
                break
        return sorted(found)

    def _row(self, first: str | int, second: str | int, what: str) -> tuple[int, int, int]:
        j, k = (find_name("region", self.regions, end) for end in (first, second))
        if what not in self.details:
            raise InputError(f"This test ({self.estimator}) has no such curve.")
        pairs = self.kept(what)
        if not len(rows := np.flatnonzero((pairs == sorted((j, k))).all(axis=1))):
            raise InputError(
                f"A result keeps this for its {len(pairs):,} strongest edges, and "
                f"{self.regions[j]}--{self.regions[k]} is not among them. Test fewer regions with "
                "curves.select(regions=...), or use fconn.Coupling."
            )
        return int(rows[0]), j, k

    def _band(self, name: str, row: int, axis: str, places: np.ndarray) -> pd.DataFrame:
        mean, margin = (self.details[key][row].ravel() for key in (name, f"{name}_margin"))
        return pd.DataFrame(
            {
                "level": pd.Categorical(np.repeat(self.levels, len(places)), self.levels),
                axis: np.tile(places, len(self.levels)),
                "correlation": mean,
                "ci_low": mean - margin,
                "ci_high": mean + margin,
            }
        )

    @property
    def _has_times(self) -> bool:
        return any(measure.view == "time" for measure in self.measures)

    def _edges(self) -> tuple[np.ndarray, ...]:
        return np.nonzero(np.triu(~np.isnan(self.estimate)))

    def _effect_columns(self, edges: tuple[np.ndarray, ...]) -> dict[str, object]:
        columns: dict[str, object] = {"kind": np.array(self.kinds, object)[self.kind_codes[edges]]}
        columns |= {name: getattr(self, name)[edges] for name in ("estimate", "ci_low", "ci_high")}
        if len(self.levels) > 1:
            columns["higher_in"] = np.array(self.levels, dtype=object)[self.larger[edges]]
        for index, level in enumerate(self.levels):
            columns[f"value_{level}"] = self.strengths[index][edges]
            if self.condition_values is not None:
                for condition, values in zip(self.conditions, self.condition_values, strict=True):
                    columns[f"correlation_{condition}_{level}"] = values[index][edges]
        if self._has_times:
            columns["peak_time"] = self.peak_time[edges]
        if self.peak_lag is not None:
            columns["peak_lag"] = self.peak_lag[edges]
        if len(self.parts) > 1:
            columns |= {f"p_{name}": part.p_edges[edges] for name, part in self.parts.items()}
        return columns

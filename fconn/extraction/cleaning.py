"""Detrending, filtering and confound regression, on which censored volumes have no influence."""

from dataclasses import dataclass

import numpy as np

from fconn.curves.arrays import is_constant
from fconn.errors import InputError, check_choice, check_count, check_number

STRATEGIES = ("motion", "simple", "scrubbing", "compcor", "ica_aroma")
MIN_FREEDOM = 8  # With fewer independent values, chance alone gives correlations of 0.7.
MIN_FILTERED_VOLUMES = 34  # What nilearn's Butterworth band-pass needs for its padding.


@dataclass(frozen=True)
class Cleaning:
    """See `extract_curves`."""

    denoise: str | None = None
    global_signal: bool = False
    fd_threshold: float | None = None
    dummy_scans: int = 0
    detrend: bool = False
    high_pass: float | None = None
    low_pass: float | None = None

    def __post_init__(self) -> None:
        check_choice("denoise", self.denoise, (None, *STRATEGIES))
        check_count("dummy_scans", self.dummy_scans, 0)
        for name in ("fd_threshold", "high_pass", "low_pass"):
            if getattr(self, name) is not None:
                check_number(name, getattr(self, name), 1e-9)
        if self.high_pass and self.low_pass and self.high_pass >= self.low_pass:
            raise InputError(
                f"high_pass ({self.high_pass:g} Hz) must be below low_pass ({self.low_pass:g} Hz): "
                "the band 0.01-0.08 Hz is high_pass=0.01, low_pass=0.08."
            )
        if self.global_signal and self.denoise is None:
            raise InputError("global_signal adds to a denoise strategy: name one.")

    @property
    def filters(self) -> bool:
        return bool(self.high_pass or self.low_pass)

    def check_run(self, t_r: float | None, n_volumes: int) -> None:
        if self.dummy_scans >= n_volumes - 1:
            raise InputError(
                f"{self.dummy_scans} dummy scans leave nothing of {n_volumes} volumes."
            )
        if not self.filters:
            return
        if t_r is None:
            raise InputError(
                "filtering needs the repetition time (TR), which it lacks: give t_r (--t-r)."
            )
        if (highest := max(self.high_pass or 0, self.low_pass or 0)) >= 0.5 / t_r:
            raise InputError(
                f"a cutoff of {highest:g} Hz is not below the Nyquist frequency, "
                f"{0.5 / t_r:.3g} Hz "
                f"at a TR of {t_r:g} s."
            )
        if n_volumes < MIN_FILTERED_VOLUMES:
            raise InputError(
                f"{n_volumes} volumes are too few to filter; it takes {MIN_FILTERED_VOLUMES}."
            )

    def why_unusable(self, kept: np.ndarray, n_confounds: int) -> str:
        left = f"only {kept.sum()} of {len(kept)} volumes are left after censoring"
        if kept.sum() < (n_confounds + 3 if n_confounds else 2):
            return left + (f", too few for {n_confounds} confounds" if n_confounds else "")
        if self.filters and np.ptp(np.flatnonzero(kept)) + 1 < MIN_FILTERED_VOLUMES:
            return left + ", too few to filter"
        return ""

    def notes(self, kept: np.ndarray, n_confounds: int, t_r: float | None) -> list[str]:
        if not (self.filters and t_r):
            return []
        band = (self.low_pass or 0.5 / t_r) - (self.high_pass or 0)
        freedom = min(2 * band * t_r * len(kept), kept.sum())
        if freedom < MIN_FREEDOM:
            return [
                f"A pass band {band:g} Hz wide leaves about {freedom:.0f} independent values of a "
                f"{t_r * len(kept):g} s scan, too few to measure connectivity. Check the cutoffs: "
                "the usual band is high_pass=0.01, low_pass=0.08"
            ]
        if n_confounds < 0.8 * freedom:
            return []
        return ["The confounds use up nearly all degrees of freedom in the pass band; use fewer"]


def clean(
    values: np.ndarray,
    kept: np.ndarray,
    confounds: np.ndarray | None,
    t_r: float | None,
    cleaning: Cleaning,
) -> np.ndarray:
    """Cleaned (n_times, n_regions) values, NaN wherever `kept` is False.

    nilearn's own handling of a sample mask lets censored volumes leak through the filter. So the
    ends are trimmed and the gaps bridged here, from kept volumes only; nilearn filters the result,
    and then regresses out the confounds over the kept volumes.
    """
    result = np.where(kept[:, None], values, np.nan)
    if not (cleaning.detrend or cleaning.filters or confounds is not None):
        return result
    # Filtering would turn a flat region's rounding error into something that looks like signal.
    usable = ~is_constant(result, axis=0)[0]
    if not usable.any():
        return result
    from nilearn import signal

    data = result[:, usable].astype(float)
    missing, width = np.isnan(data), data.shape[1]
    if confounds is not None:
        varying = confounds[:, ~is_constant(confounds[kept], axis=0)[0]]
        data = np.hstack([data, np.where(kept[:, None], varying, np.nan)])
    first, last = np.flatnonzero(kept)[[0, -1]]
    span = np.arange(first, last + 1)
    data = np.column_stack(
        [np.interp(span, np.flatnonzero(~np.isnan(c)), c[~np.isnan(c)]) for c in data.T]
    )
    data = signal.clean(
        data,
        detrend=cleaning.detrend,
        standardize=None,
        filter="butterworth" if cleaning.filters else False,
        high_pass=cleaning.high_pass,
        low_pass=cleaning.low_pass,
        t_r=t_r,
    )[kept[span]]
    signals, nuisance = data[:, :width], data[:, width:]
    if nuisance.size:
        signals = signal.clean(
            signals, detrend=False, standardize=None, filter=False, confounds=nuisance
        )
    result[np.ix_(kept, usable)] = np.where(missing[kept], np.nan, signals)
    return result

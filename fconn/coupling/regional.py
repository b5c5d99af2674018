"""What a region's own curve says: its amplitude, timescale and latency in each scan.

Each is read against the scan's median region. That cancels what a scanner's gain, a filter or the
repetition time does to all regions alike, and one changed region does not move the others.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.interpolate import CubicSpline
from scipy.sparse.csgraph import connected_components

from fconn.coupling.wording import DELAYS, Wording
from fconn.curves.lags import pair_counts

LAG_SECONDS = 2.0
LINEAR_SECONDS = 2.0  # A lead is proportional to delays up to about this.
MIN_PEERS = 3  # regions, for a median
EQUAL_SIZES = 2e-3  # in log SD: z-scores that were stored with three digits
RIDGE, LINK_LEVEL = 0.3, 0.05


class NotMeasurableError(Exception):
    """The input cannot give a measure. The message is the reason."""


class Part(NamedTuple):
    """A few scans that share a repetition time."""

    rows: np.ndarray  # (m,): their positions in the cohort
    curves: np.ndarray  # (m, p, T): z-scored, and 0 where unobserved
    observed: np.ndarray  # (m, T)
    step: float

    def halves(self) -> np.ndarray:
        """(m, 2, T): the earlier and the later half of each scan's observed volumes."""
        early = 2 * self.observed.cumsum(axis=1) <= self.observed.sum(axis=1, keepdims=True)
        return np.stack([early, ~early], axis=1) & self.observed[:, None]


@lru_cache(maxsize=64)
def _spline_weights(lag: float, step: float, derivative: int) -> tuple[np.ndarray, np.ndarray]:
    """Whole lags from 0, and (2, lags) weights for a function's values at plus and minus them.

    Together they give its cubic spline at `lag`, or that spline's derivative.
    """
    reach = int(np.ceil(lag / step - 1e-6)) + 2
    lags = np.arange(-reach, reach + 1)
    weights = CubicSpline(step * lags, np.eye(len(lags)))(lag, derivative)
    weights[reach] /= 2
    return lags[reach:], np.stack([weights[reach:], weights[reach::-1]]).round(7)


@dataclass(frozen=True)
class Signals:
    """A cohort's scans, each at its own repetition time."""

    parts: Callable[[], Iterable[Part]]
    sizes: np.ndarray  # (n, p): each curve's SD as it was given
    cleaned_sizes: np.ndarray  # the same, once any response is removed
    slowest_step: float
    in_seconds: bool

    @property
    def lag(self) -> float:
        """No scan can tell what happens within one of its volumes."""
        return max(LAG_SECONDS, self.slowest_step) if self.in_seconds else self.slowest_step

    def gathered(self, read: Callable[[Part], np.ndarray]) -> np.ndarray:
        rows, values = zip(*((part.rows, read(part)) for part in self.parts()), strict=True)
        return np.concatenate(values)[np.argsort(np.concatenate(rows))]

    @cached_property
    def half_sizes(self) -> np.ndarray:
        """(n, p, 2): the log SD of each half of the z-scored curves."""

        def read(part: Part) -> np.ndarray:
            halves = part.halves()
            means = _means(part.curves, halves)
            return _log(_means(np.square(part.curves), halves) - np.square(means)) / 2

        return self.gathered(read)


class RegionValues(NamedTuple):
    values: np.ndarray  # (n, p), NaN where a curve is flat
    peers: np.ndarray  # (p,) codes: a region can be compared with those of its own code

    def relative(self, reference: np.ndarray | None = None) -> np.ndarray:
        """(n, p): each scan less its median departure from the cohort's means.

        The median is over a region's peers in the `reference` mask. A flat curve gets the cohort's
        mean, and a region with too few peers is NaN throughout.
        """
        values = np.ma.masked_invalid(self.values)
        usable, result = values.count(axis=0) > 0, np.full(values.shape, np.nan)
        usual = values.mean(axis=0).filled(0)
        for code in np.flatnonzero(np.bincount(self.peers[usable]) >= MIN_PEERS):
            members = usable & (self.peers == code)
            middle = members if reference is None else members & reference
            shift = np.ma.median((values - usual)[:, middle if middle.any() else members], axis=1)
            departures = (values - usual - shift[:, None]).filled(0)
            result[:, members] = (departures + usual - np.median(usual[members]))[:, members]
        return result


def count_z_scored(sizes: np.ndarray) -> int:
    """How many scans have the same SD in most of their regions, from (n, p) SDs."""
    logs = np.log(np.maximum(sizes, 1e-300))
    spread = np.abs(logs - np.median(logs, axis=1, keepdims=True))
    return int(np.sum(np.quantile(spread, 0.75, axis=1, method="higher") < EQUAL_SIZES))


def amplitude(signals: Signals) -> RegionValues:
    """The log of a curve's SD. Less the mean over its halves, the bias of a short scan cancels.

    That is the half-sample jackknife (Quenouille 1949, Journal of the Royal Statistical Society B
    11): a bias in 1/T is twice as large in half of the scan.
    """
    scaled, n = count_z_scored(signals.sizes), len(signals.sizes)
    if 0 < scaled < n:
        raise NotMeasurableError(f"{scaled} of the {n} scans are z-scored")
    # Curves that were z-scored before they were cut or censored differ less than chance allows.
    varied = _spread(_log(signals.sizes))
    if scaled or varied < 0.7 * _spread(np.diff(signals.half_sizes)[:, :, 0] / 2):
        raise NotMeasurableError("the curves are z-scored")
    values = _log(signals.cleaned_sizes) - signals.half_sizes.mean(axis=2)
    return RegionValues(values, np.zeros(values.shape[1], dtype=int))


def timescale(signals: Signals) -> RegionValues:
    """The log of h SD(x) / RMS(x(t + h) - x(t)): how long x takes to move by its own SD.

    With an autocorrelation of a at the lag h, that time is h / sqrt(2 - 2a). It is jackknifed as
    the amplitude is.
    """

    def log_changes(part: Part) -> np.ndarray:
        sets = np.concatenate([part.observed[:, None], part.halves()], axis=1)
        lags, weights = _spline_weights(signals.lag, part.step, 0)
        squares = np.zeros((*part.curves.shape[:2], 3))
        for lag, weight in zip(lags[1:], weights.sum(axis=0)[1:], strict=True):
            if weight:
                changes = np.square(part.curves[..., lag:] - part.curves[..., :-lag])
                squares += weight * _means(changes, sets[..., lag:] & sets[..., :-lag])
        return _log(squares) @ [1, -0.25, -0.25]

    values = np.log(signals.lag) - signals.half_sizes.mean(axis=2) - signals.gathered(log_changes)
    return RegionValues(values, np.zeros(values.shape[1], dtype=int))


def latency(signals: Signals) -> RegionValues:
    """The delays d, in seconds, that account for the leads of all edges together.

    With c the cross-correlation of regions j and k, their lead L = c(h) - c(-h) is about
    S (d_k - d_j), where S = c'(-h) - c'(h). The cohort's delays solve, for every k,
    sum_j W_jk (L_jk - S_jk (d_k - d_j)) = 0 in the mean L and S. A scan's own are one Newton step
    from there. The step uses the scan's own S, so that weaker coupling is not read as less delay.
    """
    if not signals.in_seconds:
        raise NotMeasurableError("the repetition time is unknown")
    n, p = signals.sizes.shape
    lead, slope, squares = np.zeros((3, p, p))
    for part in signals.parts():
        leads, slopes = _leads_and_slopes(part, signals.lag)
        lead += leads.sum(axis=0) / n
        slope += slopes.sum(axis=0) / n
        squares += np.einsum("ijk,ijk->jk", slopes, slopes) / n
    error = np.sqrt(np.maximum(squares - np.square(slope), 0) / (n - 1))
    linked = np.abs(slope) > stats.t.isf(LINK_LEVEL / (p * (p - 1)), n - 1) * error
    peers = connected_components(linked)[1]
    if np.bincount(peers).max() < MIN_PEERS:
        raise NotMeasurableError("too few regions are coupled for one to be timed against others")
    # Partial correlations as weights leave a third less noise than plain ones.
    sizes, axes = np.linalg.eigh(slope * (peers[:, None] == peers) / np.mean(np.diag(slope)))
    weights = -(axes / (np.maximum(sizes, 0) + RIDGE)) @ axes.T
    laplacian = np.diag(np.sum(weights * slope, axis=1)) - weights * slope
    solver = np.linalg.pinv(laplacian, rtol=1e-9, hermitian=True)
    usual = np.sum(weights * lead, axis=0) @ solver
    factors = np.stack([weights, weights * (usual[:, None] - usual)]).astype(np.float32)

    def misfits(part: Part) -> np.ndarray:
        pairs = zip(_leads_and_slopes(part, signals.lag), factors, strict=True)
        return np.sum([np.einsum("ijk,jk->ik", *pair) for pair in pairs], axis=0)

    values = usual + signals.gathered(misfits) @ solver
    return RegionValues(np.where(signals.sizes > 0, values, np.nan), peers)


def _leads_and_slopes(part: Part, lag: float) -> Iterator[np.ndarray]:
    """L and then S, each (m, p, p). Filtering the curves first leaves one product for each."""
    for derivative, sign in ((0, -1), (1, 1)):
        lags, (ahead, behind) = _spline_weights(lag, part.step, derivative)
        weights = -sign * (ahead + sign * behind) / np.maximum(pair_counts(part.observed, lags), 1)
        filtered = np.zeros_like(part.curves)
        for step, weight in zip(lags, weights.T.astype(np.float32), strict=True):
            if weight.any():
                filtered[..., : -step or None] += weight[:, None, None] * part.curves[..., step:]
        products = part.curves @ filtered.mT
        yield products + products.mT if sign > 0 else products - products.mT


def _means(curves: np.ndarray, sets: np.ndarray) -> np.ndarray:
    """(m, p, sets): over each of (m, sets, T) sets of volumes; NaN where a set is empty."""
    counts = sets.sum(axis=2)[:, None]
    return curves @ sets.mT.astype(np.float32) / np.where(counts, counts, np.nan)


def _log(values: np.ndarray) -> np.ndarray:
    return np.log(np.where(values > 0, values, np.nan))


def _spread(values: np.ndarray) -> float:
    """The typical size of (n, p) values, once each scan's and each region's mean is out."""
    known = np.ma.masked_invalid(values)
    known = known - known.mean(axis=1, keepdims=True)
    return float(np.ma.median(np.abs(known - known.mean(axis=0))))


class RegionalMeasure(NamedTuple):
    wording: Wording
    read: Callable[[Signals], RegionValues]
    reach: float = np.inf  # the largest difference that it reads truly
    beyond_reach: str = ""  # the warning for a larger one


REGIONAL_MEASURES = [
    RegionalMeasure(
        Wording(
            "amplitude",
            "amplitude",
            "log units",
            methods="the log standard deviation of its signal",
            caveat="Amplitude also follows blood vessels, head motion and coil sensitivity.",
            comparatives=("larger", "smaller"),
        ),
        amplitude,
    ),
    RegionalMeasure(
        Wording(
            "timescale",
            "timescale",
            "log units",
            methods="the log of the time that its signal takes to move by one standard deviation",
            caveat="More noise in a region shortens its timescale too.",
            comparatives=("longer", "shorter"),
        ),
        timescale,
    ),
    RegionalMeasure(
        Wording(
            "latency",
            "latency",
            "seconds",
            methods="the delay that best accounts for the asymmetry of its cross-correlations",
            caveat=DELAYS,
            comparatives=("later", "earlier"),
        ),
        latency,
        LINEAR_SECONDS,
        f"A latency of over {LINEAR_SECONDS:g} s is approximate: in real scans a delay of 3 s "
        "reads as about 3.7 s. The lag profiles of the region's edges show it.",
    ),
]

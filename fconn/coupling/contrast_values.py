"""Each subject's difference in coupling between two conditions.

The subject's own evoked response is regressed out of every curve, and the amplitude that goes with
the conditions is divided out. Then u(t), what each volume adds to the correlation (see `changing`),
is regressed on the conditions' expected responses. The contrast of the slopes is the difference in
correlation. Being linear in u, it has no bias from conditions of unequal length, as the difference
of two correlations from short stretches has.
"""

import numpy as np
from scipy import fft
from scipy.ndimage import gaussian_filter1d

from fconn.coupling.measures.base import Batch, Measure, fisher_slope
from fconn.coupling.measures.changing import influence_sums
from fconn.coupling.response import AMPLITUDE_FLOOR, PROBED_SUBJECTS, Remover
from fconn.coupling.scans import Scans, observed_bases, z_scored
from fconn.coupling.task_design import Contrast
from fconn.coupling.tiles import Tile
from fconn.coupling.values import EdgeValues
from fconn.coupling.wording import CONDITION

FAINTEST_REGRESSOR = 0.03  # relative to the strongest, for a direction to be regressed out
COLLINEAR = 1e-3  # the same, for one to be estimated
BOLD_HZ, FLATTENING_FLOOR = 0.1, 0.1


class Condition(Measure):
    """Rows: the difference in Fisher z, the difference in r, and r in each condition."""

    wording = CONDITION
    n_rows, reported = 4, slice(1, 2)

    def __init__(self, weights: np.ndarray) -> None:
        self.weights = weights  # (n, 3, window): the mean, and each condition's departure from it

    def values(self, batch: Batch, tile: Tile) -> np.ndarray:
        sums = influence_sums(tile, batch.levelled(), self.weights[batch.rows])
        r, first, second = sums.swapaxes(0, 1)
        rows = (first - second) / fisher_slope(r), first - second, r + first, r + second
        return np.stack(rows, axis=1)

    def courses(self) -> np.ndarray:
        return self.weights[:, 1:2] - self.weights[:, 2:]

    def level_means(self, values: np.ndarray) -> dict[str, np.ndarray]:
        return {"condition_values": values[:, 2:]}


def condition_values(
    scans: Scans,
    regressors: np.ndarray,
    contrast: Contrast,
    mean_columns: np.ndarray,
    amplitude_columns: np.ndarray,
) -> EdgeValues:
    """From (n, T, conditions, kernels) regressors. The scans' curves are overwritten."""
    n, n_times = scans.observed.shape
    flexible = regressors.reshape(n, n_times, -1)
    flexible = np.dstack([np.ones((n, n_times), dtype=np.float32), flexible])
    for some in scans.batches():
        bases = evoked_bases(flexible[some], scans.observed[some])
        left = scans.curves[some] - scans.curves[some] @ bases @ bases.mT
        scans.curves[some] = z_scored(left, scans.observed[some])
    _flatten_spectrum(scans)
    _level_by_condition(scans, flexible, amplitude_columns)
    remover = Remover.learn(scans, mean_columns, amplitude_columns, n_times, faint=False)
    window = remover.response.window
    weights = _weights(regressors[:, window, :, 0], scans.observed[:, window], contrast)
    return EdgeValues(scans, remover, [Condition(weights)], remover.response.time_locked)


def evoked_bases(flexible: np.ndarray, observed: np.ndarray) -> np.ndarray:
    sizes = np.linalg.norm(flexible, axis=1, keepdims=True)
    return observed_bases(flexible / np.maximum(sizes, 1e-3), observed, FAINTEST_REGRESSOR)


def _flatten_spectrum(scans: Scans) -> None:
    """Partly whiten the BOLD band, whose slowest waves otherwise hold most of the noise.

    Faster frequencies are not raised, since they hold little signal. All curves get one filter,
    so a correlation that is the same throughout stays so.
    """
    n_times = len(scans.times)
    probed = scans.curves[:: -(-len(scans.curves) // PROBED_SUBJECTS)]
    power = gaussian_filter1d(sum(np.square(fft.dct(x)).sum(axis=0) for x in probed), 3)
    share = power / max(power.max(), 1e-9)
    share[np.arange(n_times) / (2 * n_times * scans.step) > BOLD_HZ] = 1
    gain = gaussian_filter1d((share + FLATTENING_FLOOR) ** -0.5, 2)
    for some in scans.batches():
        filtered = fft.idct(fft.dct(scans.curves[some]) * gain) * scans.observed[some, None]
        scans.curves[some] = z_scored(filtered, scans.observed[some])


def _level_by_condition(scans: Scans, flexible: np.ndarray, columns: np.ndarray) -> None:
    """Divide out the variance that each group shows at each stage of its events.

    The variance by clock time, which is removed next, misses it where subjects' timings differ.
    """

    def design(some: slice) -> np.ndarray:
        seen = flexible[some] * scans.observed[some, :, None]
        both = seen[..., None] * columns[some, None, None].astype(np.float32)
        return both.reshape(*seen.shape[:2], -1)

    size = flexible.shape[2] * columns.shape[1]
    scatter, sums = np.zeros((size, size)), np.zeros((size, scans.curves.shape[1]))
    for some in scans.batches():
        part = design(some)
        scatter += (part.mT @ part).sum(axis=0)
        sums += (np.square(scans.curves[some]) @ part).sum(axis=0).T
    slopes = np.linalg.pinv(scatter, rtol=FAINTEST_REGRESSOR**2, hermitian=True) @ sums
    for some in scans.batches():
        variance = np.maximum(slopes.T.astype(np.float32) @ design(some).mT, AMPLITUDE_FLOOR)
        scans.curves[some] = z_scored(scans.curves[some] / np.sqrt(variance), scans.observed[some])


def _weights(expected: np.ndarray, observed: np.ndarray, contrast: Contrast) -> np.ndarray:
    """Least-squares weights that read u at the height of each side's response.

    Brief events never reach a block's height, so theirs is the height that is reported.
    """
    named = np.flatnonzero(contrast.points[:, : len(contrast.conditions)].any(axis=0))
    height = min(float(np.median(expected[:, :, named].max(axis=(1, 2)))), 1)
    points = np.column_stack([(1, 1), height * contrast.points])
    mean = observed / np.maximum(observed.sum(axis=1, keepdims=True), 1)
    readers = points @ np.linalg.pinv(_with_mean(expected, observed), rtol=COLLINEAR)
    return np.concatenate([mean[:, None], readers], axis=1).astype(np.float32)


def is_estimable(expected: np.ndarray, observed: np.ndarray, contrast: Contrast) -> np.ndarray:
    """For each scan, whether its (T, conditions) responses tell the two sides apart."""
    design, wanted = _with_mean(expected, observed), np.r_[0, np.subtract(*contrast.points)]
    reached = wanted @ (np.linalg.pinv(design, rtol=COLLINEAR) @ design)
    return np.abs(reached - wanted).max(axis=1) < 0.1 * np.abs(wanted).max()


def _with_mean(expected: np.ndarray, observed: np.ndarray) -> np.ndarray:
    return np.dstack([np.ones(observed.shape), expected]) * observed[:, :, None]

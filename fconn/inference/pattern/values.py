"""Each scan's values, in the parts that the pattern test weighs together."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from fconn.coupling.measures.base import fisher_z
from fconn.coupling.regional import LAG_SECONDS, MIN_PEERS, count_z_scored
from fconn.coupling.response import PROBED_SUBJECTS
from fconn.coupling.scans import Scans
from fconn.coupling.tiles import Tile
from fconn.coupling.values import EdgeValues
from fconn.coupling.whitening import Whitening, scan_matrices, upper
from fconn.curves import Curves
from fconn.errors import warn
from fconn.inference.coupling_tests import own_scans
from fconn.inference.data import TestData
from fconn.inference.designs import Design
from fconn.inference.pattern import artefacts
from fconn.inference.weighting import independent_volumes
from fconn.resources import chunks

STEADY, DELAYED, REGIONAL, PLAIN = "steady", "delayed", "regional", "plain"
SHARES = {STEADY: 1.0, DELAYED: 0.3, REGIONAL: 0.15, PLAIN: 0.1}
TILE_SIDE = 64
MIN_TEMPERED = 30  # regions: among fewer, the direction that is removed holds too much
SMALLEST_SPREAD = 0.01  # of a regional value: less is rounding


@dataclass(frozen=True)
class PatternValues:
    correlations: np.ndarray  # (n, p, p) `scan_matrices`, from which the whitening is learnt
    volumes: np.ndarray  # (n,): how many independent ones each scan is worth
    edges: np.ndarray | None = None  # a mask of the only edges to read
    contrast: np.ndarray | None = None  # (n, p, p): read in place of the correlations
    regional: tuple[np.ndarray, ...] = ()  # each (n, p)
    notes: tuple[str, ...] = ()
    shared_response: bool = False  # One was removed.

    @classmethod
    def of_scans(cls, data: TestData, design: Design) -> Self:
        n, _, p = data.curves.values.shape
        groups, durations = data.curves.by_rate(), np.empty(n)
        for rows, curves in groups:
            last = len(curves.times) - 1 - curves.observed[:, ::-1].argmax(axis=1)
            durations[rows] = curves.times[last] + curves.times[1] - 2 * curves.times[0]
        kept = artefacts.matched_durations(durations, design)
        effects = design.permuted(artefacts.SHUFFLES, 0)
        slowest = max(curves.t_r or 0 for _, curves in groups)
        matrices, volumes = np.empty((n, p, p), np.float32), np.empty(n)
        sizes, autocorrelations, notes = np.empty((n, p)), np.empty((n, p)), []
        shared = False
        for rows, whole in groups:
            curves = artefacts.cut(whole, kept[rows])
            scans = own_scans(data, rows, curves)
            shared |= artefacts.remove_shared_response(scans, effects[:, rows])
            lag = max(LAG_SECONDS, slowest, scans.step) if scans.in_seconds else 1
            volumes[rows] = independent_volumes(scans)
            for some in scans.batches(300_000):
                matrices[rows[some]], autocorrelations[rows[some]] = scan_matrices(scans, lag, some)
                sizes[rows[some]] = _sizes(curves, scans, some)
        if shortened := np.sum(kept < durations):
            notes.append(
                f"Scan length goes with what is tested, and coupling drifts during a scan. So for "
                f"the pattern test {shortened:,} of the {n:,} scans were cut short, which dropped "
                f"{1 - kept.sum() / durations.sum():.0%} of all scanning time."
            )
            warn(notes[-1], "report")
        regional = [autocorrelations - autocorrelations.mean(axis=1, keepdims=True)]
        if count_z_scored(np.nanstd(data.curves.values[:: -(-n // PROBED_SUBJECTS)], axis=1)):
            notes.append("The regions' amplitudes were left out, as scans are z-scored.")
        else:
            logs = np.ma.log(sizes)
            logs -= np.ma.median(logs, axis=1, keepdims=True)
            regional.append(np.where(logs.mask, logs.mean(axis=0).filled(0), logs))
        return cls(matrices, volumes, data.edges, None, tuple(regional), tuple(notes), shared)

    @classmethod
    def of_contrast(cls, data: TestData, source: EdgeValues) -> Self:
        scans = source.scans
        n, p, _ = scans.curves.shape
        correlations, contrast = np.zeros((2, n, p, p), np.float32)
        for some in scans.batches(300_000):
            correlations[some] = scan_matrices(scans, scans.step, some)[0]
        for pairs in data.tiles(TILE_SIDE):
            values = source.of(np.unique(pairs)).values(Tile(pairs))[:, 0]
            contrast[:, *pairs.T] = contrast[:, *pairs.T[::-1]] = values
        volumes, shared = independent_volumes(scans), source.beyond_response
        return cls(correlations, volumes, data.edges, contrast, shared_response=shared)

    @cached_property
    def precisions(self) -> np.ndarray:
        """Half of the median scan's variance is taken to be noise, and half the person's own."""
        return 2 / (1 + np.median(self.volumes) / self.volumes)

    def can_temper(self, design: Design) -> bool:
        """Tempering shrinks a short scan more, so length must not go with the effect."""
        is_balanced = artefacts.imbalance(self.volumes, design) <= artefacts.VOLUME_IMBALANCE
        return is_balanced and self._is_whole and self.correlations.shape[1] >= MIN_TEMPERED

    @property
    def _is_whole(self) -> bool:
        return self.contrast is None and self.edges is None

    def parts(self, learn_from: np.ndarray, tempered: bool = False) -> dict[str, np.ndarray]:
        """(n, values) for each part, with all that is learnt taken from the scans in a mask."""
        whitening = Whitening.learn(self.correlations, self.precisions * learn_from)
        steady, delayed, variances = whitening.apply(self._read, correlations=self._is_whole)
        if tempered:
            whitening.temper(steady, self.precisions)
        parts = {STEADY: steady} | ({DELAYED: delayed} if self.contrast is None else {})
        if self._is_whole and variances.shape[1] >= MIN_PEERS:
            logs = np.log(variances) / 2
            each = (*self.regional, logs - logs.mean(axis=1, keepdims=True))
            spreads = [max(np.median(v[learn_from].std(axis=0)), SMALLEST_SPREAD) for v in each]
            parts[REGIONAL] = np.hstack(
                [v / s for v, s in zip(each, spreads, strict=True)], dtype="f"
            )
        return parts | {PLAIN: self._plain}

    @cached_property
    def _read(self) -> np.ndarray:
        """Other edges are set to 0 first, or whitening would let their differences in."""
        if self.contrast is not None:
            return self.contrast
        return self.correlations if self.edges is None else self.correlations * self.edges

    @cached_property
    def _plain(self) -> np.ndarray:
        if self.contrast is not None:
            return upper(self.contrast)
        n, p, _ = self._read.shape
        plain = np.empty((n, p * (p - 1) // 2), np.float32)
        for some in chunks(n, p * p):
            plain[some] = fisher_z(upper(self._read[some] + self._read[some].mT) / 2)
        return plain


def _sizes(curves: Curves, scans: Scans, some: slice) -> np.ndarray:
    """(m, p): the standard deviation of what is left of each curve."""
    given, observed = curves.values[some], scans.observed[some]
    first = np.take_along_axis(given, observed.argmax(axis=1)[:, None, None], 1)
    given = np.where(observed[:, :, None], given - first, 0)
    return np.einsum("ijt,itj->ij", scans.curves[some], given) / observed.sum(axis=1)[:, None]

"""Curves in the form that the summaries read: z-scored, time last, 0 where unobserved."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fconn.curves import Curves
from fconn.curves.arrays import centre
from fconn.curves.gaps import check_evenly_spaced, check_whole_volumes
from fconn.errors import InputError
from fconn.resources import chunks

ROUNDING = 1e-4  # of a z-scored curve: what is left of it below this counts as flat


@dataclass(frozen=True)
class Scans:
    curves: np.ndarray  # (n, p, T) in single precision
    observed: np.ndarray  # (n, T)
    times: np.ndarray  # (T,)
    in_seconds: bool  # Otherwise the times count volumes.

    @classmethod
    def from_curves(cls, curves: Curves) -> Self:
        n, n_times, p = curves.values.shape
        if min(n_times, p) < 2:
            raise InputError("Coupling needs at least 2 regions and 2 time points.")
        check_whole_volumes(curves)
        check_evenly_spaced(curves, "Coupling")
        observed, scaled = curves.observed, np.empty((n, p, n_times), dtype=np.float32)
        for some in chunks(n, n_times * p):
            part = centre(curves.values[some].astype(float, copy=False), axis=1).mT
            scaled[some] = _of_unit_size(part, observed[some], 0)
        times = curves.times
        unitless = (times[0], times[-1]) == (0, 1) or times[1] - times[0] == 1
        if curves.t_r is None and unitless:
            return cls(scaled, observed, np.arange(n_times, dtype=float), False)
        return cls(scaled, observed, times, True)

    @property
    def step(self) -> float:
        return float(self.times[1] - self.times[0])

    def of(self, regions: np.ndarray) -> Self:
        return replace(self, curves=self.curves.take(regions, axis=1))

    def of_length(self, n_times: int) -> Self:
        """Cut, or padded with unobserved volumes."""
        more = (0, max(n_times - len(self.times), 0))
        return replace(
            self,
            curves=np.pad(self.curves[..., :n_times], [(0, 0), (0, 0), more]),
            observed=np.pad(self.observed[:, :n_times], [(0, 0), more]),
            times=self.times[0] + self.step * np.arange(n_times),
        )

    def batches(self, cells: int = 1_000_000) -> list[slice]:
        return chunks(len(self.curves), self.curves[0].size, cells)


def z_scored(curves: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Z-score (n, p, T) curves anew, which are 0 where unobserved and were once of unit size."""
    counts = np.maximum(observed.sum(axis=1), 1).astype(curves.dtype)[:, None, None]
    centred = curves - curves.sum(axis=2, keepdims=True) / counts
    if not observed.all():
        centred *= observed[:, None]
    return _of_unit_size(centred, observed, ROUNDING)


def _of_unit_size(centred: np.ndarray, observed: np.ndarray, flat: float) -> np.ndarray:
    counts = np.maximum(observed.sum(axis=1), 1).astype(centred.dtype)[:, None]
    size = np.sqrt(np.einsum("ijt,ijt->ij", centred, centred) / counts)
    centred *= np.divide(1, size, out=np.zeros_like(size), where=size > flat)[:, :, None]
    return centred


def observed_bases(columns: np.ndarray, observed: np.ndarray, smallest: float) -> np.ndarray:
    """(n, T, k): an orthonormal basis of `columns` over each subject's observed volumes.

    Directions with less than `smallest` of the largest singular value are left as zeros.
    """
    axes, sizes, _ = np.linalg.svd(columns * observed[:, :, None], full_matrices=False)
    return (axes * (sizes > smallest * sizes[:, :1])[:, None]).astype(np.float32)

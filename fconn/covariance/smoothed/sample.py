"""The local linear surface smoother and its variance surrogate Psi, as matrix products.

The kernel is a product, so a subject's double sum over observations factors:
T_ab(u, v) = A_a,j(u) A_b,k(v), with A_a(u) = sum over l of K(U_l - u) (U_l - u)^a Z_l.
The S_ab factor likewise, with B_a the same sum without Z.
"""

from copy import copy
from itertools import combinations_with_replacement, product
from typing import Any, NamedTuple, Self

import numpy as np

from fconn.covariance.gram import u_centred_grams
from fconn.covariance.p_values import gram_p_values
from fconn.covariance.sample import TiledSample, less_own_variance, outer_sums, trapezoid_weights
from fconn.covariance.smoothed.local_linear import (
    ORDERS,
    distinct_pair_sums,
    kernel_moments,
    plane_weights,
)

TILE_WIDTH = 180
LINEAR = ORDERS[:3]


class Sums(NamedTuple):
    """Per subject and region. The design's have one region when all regions share it."""

    data: np.ndarray  # A_0, A_1: (2, n, regions, R)
    design: np.ndarray  # B_0, B_1, B_2: (3, n, regions or 1, R)

    def take(self, regions: slice | np.ndarray) -> "Sums":
        design = self.design if self.design.shape[2] == 1 else self.design[:, :, regions]
        return Sums(self.data[:, :, regions], design)


class SmoothedSample(TiledSample):
    """`values` are residuals from `mean`; `times` and the p x p `bandwidths` are on [0, 1]."""

    def __init__(
        self,
        values: np.ndarray,
        times: np.ndarray,
        grid: np.ndarray,
        bandwidths: np.ndarray,
        mean: np.ndarray,
        kernel: Any,
        binned: Any,
    ) -> None:
        self.values, self.times, self.grid, self.mean = values, times, grid, mean
        self.bandwidths, self.kernel, self.binned = bandwidths, str(kernel), bool(binned)
        self.weights = (trapezoid_weights(grid),) * 2
        self.scales = np.ones(self.n_regions)
        self._last_design: tuple[Any, ...] = ()
        cross = bandwidths[np.triu_indices(self.n_regions, 1)]
        self._uniform = bool(np.ptp(cross) == 0)
        self._all_sums = self._sums(range(self.n_regions), float(np.median(cross)))
        self.tile_size = max(1, TILE_WIDTH // len(grid)) if self._uniform else 1

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_last_design": ()}

    def state(self) -> dict[str, np.ndarray]:
        names = ("values", "times", "grid", "bandwidths", "mean", "kernel", "binned")
        return {name: np.asarray(getattr(self, name)) for name in names}

    def subset(self, subjects: np.ndarray) -> Self:
        part = copy(self)
        part.values, part.times = self.values[subjects], self.times[subjects]
        part._all_sums = Sums(*(sums[:, subjects] for sums in self._all_sums))
        return part

    def take(self, regions: np.ndarray) -> Self:
        part = copy(self)  # Copying forgets the last design, which is keyed by position.
        part.values, part.mean = self.values[:, :, regions], self.mean[:, regions]
        if self.times.shape[2] > 1:
            part.times = self.times[:, :, regions]
        part.scales, part.bandwidths = self.scales[regions], self.bandwidths[regions][:, regions]
        part._all_sums = self._all_sums.take(regions)
        return part

    def _moments(self, region: int, bandwidth: float) -> np.ndarray:
        times = self.times[:, :, region % self.times.shape[2]]
        grid = np.linspace(0, 1, len(self.grid))
        return kernel_moments(times, grid, bandwidth, self.kernel, self.binned)

    def _sums(self, regions: range, bandwidth: float) -> Sums:
        runs = [regions] if self.times.shape[2] == 1 else [range(j, j + 1) for j in regions]
        data, design = [], []
        for run in runs:
            moments = self._moments(run[0], bandwidth)
            values = np.nan_to_num(self.values[:, :, run.start : run.stop])
            data.append(values.transpose(0, 2, 1) @ moments[:2])
            design.append(moments.sum(axis=2, keepdims=True))
        return Sums(np.concatenate(data, axis=2), np.concatenate(design, axis=2))

    def surfaces(self, rows: slice, columns: slice, variance: bool) -> list[np.ndarray]:
        fitted = self._fit(rows, columns, variance)
        if variance:
            fitted[1] *= self._rate(rows, columns)[:, None, :, None]
        return fitted

    def _fit(self, rows: slice, columns: slice, variance: bool) -> list[np.ndarray]:
        """The covariance and, if asked, Psi without its rate."""
        left, right = range(self.n_regions)[rows], range(self.n_regions)[columns]
        if len(left) == 1 and left == right:
            return [surface[None, :, None] for surface in self._marginal(left[0], variance)]
        if self._uniform:
            sides = [self._all_sums.take(rows), self._all_sums.take(columns)]
        else:
            sides = [self._sums(side, self.bandwidths[left[0], right[0]]) for side in (left, right)]
        fitted = _cross(*sides, variance=variance)
        for j in set(left) & set(right):
            for tile, surface in zip(fitted, self._marginal(j, variance), strict=True):
                tile[left.index(j), :, right.index(j)] = surface
        return fitted

    def _marginal(self, j: int, variance: bool) -> list[np.ndarray]:
        key, design = (j % self.times.shape[2], self.bandwidths[j, j]), self._last_design
        if design[:1] != (key,):
            moments = self._moments(*key)
            counts = distinct_pair_sums(moments)
            weights = np.array(plane_weights(counts.sum(axis=1)))[:, None]
            design = self._last_design = (key, moments, weights, np.sum(weights * counts[:3], 0))
        _, moments, weights, shares = design
        parts = np.sum(weights * distinct_pair_sums(moments, self.values[:, :, j]), axis=0)
        covariance = parts.sum(axis=0)
        if not variance:
            return [covariance]
        return [covariance, np.square(parts - covariance * shares).sum(axis=0)]

    def _rate(self, rows: slice, columns: slice) -> np.ndarray:
        """The paper's I_jk."""
        a, b = (
            np.sum(~np.isnan(self.values[:, :, s]), axis=1, dtype=float) for s in (rows, columns)
        )
        h, pairs = self.bandwidths[rows, columns], a.T @ b
        return pairs**2 / (pairs / h**2 + (a.T**2 @ b + a.T @ b**2) / h + a.T**2 @ b**2)

    def unbiased_squares(self, n_jobs: int | None) -> np.ndarray:
        return self.map_tiles(_debias, n_jobs)[0]

    def p_values(self, n_jobs: int | None) -> np.ndarray:
        # Kernel-weighted sums are uncorrelated between two regions exactly when the curves are.
        density = np.maximum(self._all_sums.design[0].mean(axis=0), 1e-300)
        curves = self._all_sums.data[0] / density
        curves /= np.maximum(np.abs(curves).max(axis=(0, 2), keepdims=True), 1e-300)
        observed = np.ones(curves.shape[::2], dtype=bool)
        return gram_p_values(u_centred_grams(curves, observed, self.weights[0]))


def _debias(sample: SmoothedSample, tile: tuple[slice, slice]) -> list[np.ndarray]:
    return [less_own_variance(sample, *sample._fit(*tile, True))]


def _cross(left: Sums, right: Sums, *, variance: bool) -> list[np.ndarray]:
    weights = plane_weights([outer_sums(left.design[a], right.design[b]) for a, b in ORDERS])
    covariance = sum(
        weight * outer_sums(left.data[a], right.data[b])
        for weight, (a, b) in zip(weights, LINEAR, strict=True)
    )
    assert isinstance(covariance, np.ndarray)
    if not variance:
        return [covariance]

    def second_moment(first: int, second: int) -> Any:
        """Sum over subjects of (W . first)(W . second); 0 stands for the data, 1 the design."""
        pairs = combinations_with_replacement(range(3), 2)
        total = 0.0
        for s, t in pairs if first == second else product(range(3), repeat=2):
            (a, b), (c, d) = LINEAR[s], LINEAR[t]
            sums = outer_sums(left[first][a] * left[second][c], right[first][b] * right[second][d])
            sums *= weights[s] * weights[t] * (2 if first == second and s != t else 1)
            total += sums
        return total

    psi = second_moment(0, 0) + covariance * (
        covariance * second_moment(1, 1) - 2 * second_moment(0, 1)
    )
    return [covariance, np.maximum(psi, 0)]

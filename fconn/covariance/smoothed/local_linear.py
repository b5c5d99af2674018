"""The pieces of local linear smoothing in one and two dimensions, on [0, 1]."""

from collections.abc import Callable, Sequence

import numpy as np

from fconn.errors import InputError

# Constant factors cancel in every estimate, so each kernel peaks at 1. Summed weights then count
# the observations in reach.
KERNELS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "gaussian": lambda x: np.exp(-0.5 * np.minimum(x * x, 200)),  # stays clear of subnormals
    "epanechnikov": lambda x: np.maximum(1 - x * x, 0),
}
REACH = {"gaussian": 1.0, "epanechnikov": 2.2}  # bandwidths that smooth about equally
ORDERS = ((0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2))  # powers of (U - u) and (V - v)
MIN_WEIGHT = 0.02
MIN_SPREAD = 1e-8


class BandwidthError(InputError):
    """Too few distinct time points lie within reach of some point of the grid."""


def kernel_moments(
    times: np.ndarray, grid: np.ndarray, bandwidth: float, kernel: str, binned: bool = False
) -> np.ndarray:
    """K(d) d^a for a = 0, 1, 2 with d = (time - u) / bandwidth: (3, *times.shape, len(grid)).

    NaN times weigh nothing. Binning shares each observation between its two nearest grid points,
    so the kernel is only ever evaluated between grid points.
    """
    if binned:
        table = kernel_moments(grid, grid, bandwidth, kernel)
        shares = bin_shares(times, len(grid)).reshape(-1, len(grid))
        return (shares @ table).reshape(3, *times.shape, len(grid))
    distance = (np.nan_to_num(times)[..., None] - grid) / bandwidth
    weight = KERNELS[kernel](distance) * ~np.isnan(times)[..., None]
    return np.stack([weight, weight * distance, weight * distance**2])


def bin_shares(times: np.ndarray, size: int) -> np.ndarray:
    """Linear binning weights onto `size` even points: (*times.shape, size)."""
    return np.fmax(1 - np.abs(times[..., None] * (size - 1) - np.arange(size)), 0)


def line_weights(moments: np.ndarray) -> np.ndarray:
    """(points, grid) weights of the local linear fit, from (3, points, grid) kernel moments."""
    s0, s1, s2 = moments.sum(axis=1)
    determinant = s0 * s2 - s1**2
    if not np.all((determinant > MIN_SPREAD * s0 * s2) & (s2 > 1e-30)):
        raise BandwidthError("fewer than two time points are in reach of part of the interval")
    return (s2 * moments[0] - s1 * moments[1]) / determinant


def plane_weights(sums: Sequence[np.ndarray] | np.ndarray) -> list[np.ndarray]:
    """The paper's W1, W2, W3 from its S_ab, in the order of ORDERS."""
    s00, s10, s01, s20, s11, s02 = sums
    cofactors = [s20 * s02 - s11**2, s01 * s11 - s10 * s02, s10 * s11 - s01 * s20]
    determinant = cofactors[0] * s00 + cofactors[1] * s10 + cofactors[2] * s01
    spread = np.minimum(s20, s02) > MIN_SPREAD * s00
    if not np.all((s00 > MIN_WEIGHT) & spread & (determinant > MIN_SPREAD * s00 * s20 * s02)):
        raise BandwidthError("too few pairs of time points are in reach of part of the surface")
    return [cofactor / determinant for cofactor in cofactors]


def distinct_pair_sums(moments: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
    """Each subject's sums over pairs of different observations of one curve: (terms, n, R, R).

    With (n, L) `values` these are the three T_ab; without, the six S_ab. An observation's product
    with itself carries the measurement noise, so it is taken out.
    """
    orders = ORDERS if values is None else ORDERS[:3]
    terms = moments if values is None else moments[:2] * np.nan_to_num(values)[..., None]
    totals = np.ones((1, terms.shape[2])) @ terms
    sums = np.empty((len(orders), terms.shape[1], terms.shape[3], terms.shape[3]))
    for index, (a, b) in enumerate(orders):
        if a < b:
            sums[index] = sums[orders.index((b, a))].transpose(0, 2, 1)
        else:
            np.multiply(totals[a].transpose(0, 2, 1), totals[b], out=sums[index])
            sums[index] -= terms[a].transpose(0, 2, 1) @ terms[b]
    return sums

"""The score of the pattern test: are scans with like labels more alike than the others?

With K the scans' inner products and x the effect, x'Kx would be the sum over edges of the squared
differences. Here only products between different units count, so its mean is 0 under the null
hypothesis however noisy any scan is (Chen and Qin 2010, Annals of Statistics 38).
"""

from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from fconn.inference.designs import Design
from fconn.inference.linear_model import LinearModel, same_code
from fconn.inference.permute import Tally
from fconn.resources import chunks

CELLS = 20_000_000
ROUNDING = 1e-5


class PatternJob(NamedTuple):
    design: Design
    effects: np.ndarray  # (q, n, 1 + permutations)

    def run(self, part: tuple[str, np.ndarray]) -> tuple[dict[str, Tally], None]:
        """A part is a name and each scan's values."""
        name, values = part
        residual = between_units(inner_products(values, self.design), self.design)
        return {name: Tally.whole(scores(residual, self.effects, self.design)[None])}, None


def inner_products(values: np.ndarray, design: Design) -> np.ndarray:
    """Overwrites the values. Their mean is nuisance, and would use up the digits."""
    if not design.one_group:
        values -= values.mean(axis=0)
    return values @ values.T


def between_units(products: np.ndarray, design: Design) -> np.ndarray:
    """The residual products R = M (K - D) M, which owe nothing to K's entries within a unit.

    Those entries are mostly noise power, which the usual M K M would leak into all the others.
    D lies on them alone, and is such that R is 0 there.
    """
    residual = design.null_residuals(design.null_residuals(products).T)
    rows, columns = same_code(design.units).nonzero()
    basis = _shared_basis(design.nuisance, design.units)

    def leak(own: np.ndarray) -> np.ndarray:
        """B, such that M D M = D - Q B' - B Q'."""
        spread = sparse.csr_array((own, (rows, columns))) @ basis
        return spread - basis @ (basis.T @ spread) / 2

    def within(own: np.ndarray) -> np.ndarray:
        half = leak(own)
        return own - np.vecdot(basis[rows], half[columns]) - np.vecdot(half[rows], basis[columns])

    own = (residual[rows, columns] + residual[columns, rows]).astype(float) / 2
    system = LinearOperator((len(own),) * 2, lambda d: within(d) + 1e-7 * d, dtype=float)
    half = leak(cg(system, own, rtol=1e-7, maxiter=500)[0])
    residual += np.hstack([basis, half], dtype="f") @ np.hstack([half, basis], dtype="f").T
    residual[rows, columns] = 0
    size = max(residual.max(), -residual.min())
    residual *= 1 / size if size > ROUNDING * products.diagonal().mean() else 0
    return residual


def scores(residual: np.ndarray, effects: np.ndarray, design: Design) -> np.ndarray:
    """(count,) from (q, n, count) effects: sum(U) / sqrt(2 sum(U^2)), over pairs of units.

    U is x'Rx between two units. Before it is squared, what the effect itself would put there is
    fitted and taken out, or the score could not pass the size of the smaller group.
    """
    rows, columns = same_code(design.units).nonzero()
    total, squares, overlap, room = np.zeros((4, effects.shape[2]))
    for some in chunks(effects.shape[2], len(rows), CELLS):
        x = np.ascontiguousarray(effects[:, :, some])
        sizes = design.unit_sums(np.square(x).sum(axis=0))
        total[some] = sum(_forms(residual, own, own) for own in x)
        overlap[some] = sum(_forms(residual, *[own * sizes[design.units]] * 2) for own in x)
        sizes = np.square(sizes, dtype=float)
        room[some] = np.square(sizes.sum(axis=0)) - np.square(sizes).sum(axis=0)
        for part in chunks(len(rows), len(rows), CELLS):
            paired = residual[rows[part]].take(rows, 1) * residual[columns[part]].take(columns, 1)
            for a, b in combinations_with_replacement(range(len(x)), 2):
                both = x[a, rows] * x[b, columns]
                squares[some] += (1 + (a != b)) * _forms(paired, both[part], both)
    left = squares - np.square(overlap) / np.maximum(room, 1e-30)
    return total / np.sqrt(2 * np.maximum(left, ROUNDING * squares) + 1e-20)


def _forms(matrix: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("ib,ib->b", left, matrix @ right, dtype=float)


def _shared_basis(nuisance: LinearModel, units: np.ndarray) -> np.ndarray:
    """Q: the nuisance, less the means of blocks that lie within one unit, which leak nowhere."""
    blocks = nuisance.blocks
    shared = np.flatnonzero(np.bincount(np.unique([blocks, units], axis=1)[0]) > 1)
    return np.hstack([(blocks[:, None] == shared) * nuisance.local_basis[:, :1], nuisance.basis])

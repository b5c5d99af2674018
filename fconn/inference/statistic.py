"""The statistic of the coupling tests: how much a set of per-scan values follows the effect.

All is in the whitened space of the design. Let e_c be the null model's residuals of value c, X the
effect's q orthonormal columns, b_c = X'e_c, and r_c = e_c - X b_c the full model's residuals. Then

    T = sum_c |b_c|^2 / sum_c sum_g k_g |X_g' r_cg|^2,

over the independent units g. The factor k_g makes the denominator unbiased: for lone scans it is
HC2's. The denominator is made anew for each permutation, so that the test holds when groups differ
in size and variance (Chung and Romano 2013, Annals of Statistics 41), and it is free of the effect,
so that T grows without limit. It rests on units of very different influence, so they are sorted
into three tiers j, each with a part m_j of it and v_j degrees of freedom. With f effective values,

    G = (f + (f q / 2 - 1) / sum_j v_j) sum_j v_j log(1 + q T m_j / v_j)

is near chi-squared with f q degrees of freedom, and the evidence is -log of that law's upper tail.
The law only puts sets and edges on one scale: p-values come from the permutations.
"""

import operator
from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse, special

from fconn.inference.designs import Design
from fconn.inference.linear_model import column_products, same_code
from fconn.resources import check_memory, chunks

KNOTS, LAST_KNOT = 512, 1e-100
STEPS_PER_E_FOLD = 50  # f is rounded to 2%, so that edges share tables
FLAT = 2e-5  # Values that vary by less than this vary by rounding.
SMALLEST_SPREAD = 1e-5  # of the null model's: single precision resolves no less
MANY_DEGREES = 100
TIERS = (1 / 5, 1 / 50)  # of the largest unit's influence: where the second and third begin
TAIL, MIN_IN_TAIL, LARGEST_STRETCH = 0.005, 50, 2.0


class Calibration(NamedTuple):
    """Evidence `start` becomes -log(TAIL), and beyond it each unit counts as `slope`."""

    start: float = float(-np.log(TAIL))
    slope: float = 1.0

    @classmethod
    def fit(cls, null: np.ndarray) -> Self:
        """From permuted evidence, whose excess beyond any level should have a mean of 1."""
        if (count := int(TAIL * null.size)) < MIN_IN_TAIL:
            return cls()
        tail = np.partition(null.ravel(), -count - 1)[-count - 1 :]
        ratios = tail[0] / -np.log(TAIL), np.mean(tail[1:] - tail[0], dtype=float)
        start, excess = np.clip(ratios, 1 / LARGEST_STRETCH, LARGEST_STRETCH)
        return cls(float(-start * np.log(TAIL)), float(1 / excess))

    def apply(self, evidence: np.ndarray) -> np.ndarray:
        below = np.minimum(evidence, self.start)
        return below * (-np.log(TAIL) / self.start) + (evidence - below) * self.slope


UNCALIBRATED = Calibration()


@dataclass(frozen=True)
class Shuffles:
    """A design's permuted effects, with what T needs of them. The last axis is the permutations.

    With W = sum_g k_g X_g X_g', the denominator is r'Wr = e'We - b'U'e, for U = 2WX - XX'WX.
    """

    design: Design
    effects: np.ndarray  # (q, n, 1 + permutations): X
    pairs: np.ndarray  # (2, pairs): each scan with itself, and then the pairs within units
    weights: np.ndarray  # (pairs, 1 + permutations): W's entries, doubled off the diagonal
    shifts: np.ndarray  # (q, n, 1 + permutations): U
    leak: np.ndarray  # the mean of X'WX's diagonal
    freedom: np.ndarray  # (tiers, 1 + permutations): v
    rates: np.ndarray  # the same: q m / v
    widening: np.ndarray  # of the denominator, for values from which a mean curve was removed

    @classmethod
    def make(cls, design: Design, effects: np.ndarray) -> Self:
        q, n, count = effects.shape
        within = sparse.triu(same_code(design.units), 1)
        pairs = np.hstack([[np.arange(n)] * 2, [within.row, within.col]])
        check_memory(
            4.0 * pairs.shape[1] * count,
            f"Permuting {pairs.shape[1]:,} pairs of related scans",
            "Use fewer permutations, or join each person's runs.",
        )
        weights, shifts = np.empty((pairs.shape[1], count), np.float32), np.empty_like(effects)
        leak, widening = np.empty((2, count), np.float32)
        freedom, rates = np.empty((2, 1 + len(TIERS), count), np.float32)
        for some in chunks(count, q * q * pairs.shape[1], 500_000):
            x = effects[:, :, some].astype(float)
            gram = np.array([[design.unit_sums(a * b) for b in x] for a in x])  # X_g'X_g
            size, squares = np.einsum("llgb->gb", gram), np.einsum("lmgb,lmgb->gb", gram, gram)
            factor = design.unbiasing(size, sum(map(design.explained, x)) + squares)
            weights[:, some] = factor[design.units[pairs[0]]] * np.einsum(
                "lib,lib->ib", x[:, pairs[0]], x[:, pairs[1]]
            )
            through = (
                2 * factor * gram - np.einsum("lkgb,kmgb->lmb", factor * gram, gram)[:, :, None]
            )
            shifts[:, :, some] = np.einsum("lib,lmib->mib", x, through[:, :, design.units])
            leak[some] = np.sum(factor * squares, axis=0) / q
            freedom[:, some], rates[:, some] = _tiers(size, factor)
            widening[some] = _widening(design, x)
        weights[n:] *= 2
        used = freedom.any(axis=1)
        return cls(
            design, effects, pairs, weights, shifts, leak, freedom[used], rates[used], widening
        )

    @property
    def count(self) -> int:
        return self.effects.shape[2]

    def only(self, kept: np.ndarray) -> Self:
        """Some of the permutations."""
        arrays = self.weights, self.shifts, self.leak, self.freedom, self.rates, self.widening
        rest = (array.take(kept, axis=-1) for array in arrays)
        return type(self)(self.design, self.effects.take(kept, axis=2), self.pairs, *rest)

    def evidence(
        self, values: np.ndarray, centred: bool = False, calibration: Calibration = UNCALIBRATED
    ) -> tuple[np.ndarray, np.ndarray]:
        """From (n, rows, edges): (edges, 1 + permutations), and whether each edge varies at all."""
        residuals = of_unit_size(self.design.null_residuals(values))
        rows = np.ascontiguousarray(residuals.transpose(2, 1, 0), dtype=np.float32)
        own = np.einsum("eci,eci->ei", rows, rows)
        varies, n = own.any(axis=1), rows.shape[2]
        if self.pairs.shape[1] > n:
            first, second = self.pairs[:, n:]
            own = np.hstack([own, np.einsum("eci,eci->ei", rows[..., first], rows[..., second])])
        levels = np.rint(
            STEPS_PER_E_FOLD * np.log(_effective_count(rows, self.design.null_freedom))
        )
        q, spread = len(self.effects), own @ self.weights
        squares, taken = self._projections(rows)
        distinct, which = np.unique(levels, return_inverse=True)
        tables = [_table(float(level), q, calibration) for level in distinct]
        scales, intercepts, slopes = (np.array(part, "f") for part in zip(*tables, strict=True))
        counts = np.exp(levels / STEPS_PER_E_FOLD).astype(np.float32)[:, None]
        for some in chunks(len(rows), self.count, 30_000):
            left = np.maximum(spread[some] - taken[some], SMALLEST_SPREAD * spread[some] + 1e-12)
            if centred:
                left *= self.widening
            position = self.chi_squared(np.divide(squares[some], left, out=left), counts[some])
            np.sqrt(position, out=position)
            position *= scales[which[some], None]
            knot = np.minimum(position, KNOTS - 1).astype(np.intp)
            knot += KNOTS * which[some, None]
            position *= slopes.take(knot)
            np.add(position, intercepts.take(knot), out=squares[some])
        return squares, varies

    def chi_squared(self, statistic: np.ndarray, counts: np.ndarray | float) -> np.ndarray:
        """G, from T and f."""
        tiers = zip(self.freedom, self.rates, strict=True)
        total = reduce(operator.iadd, (v * np.log1p(statistic * rate) for v, rate in tiers))
        degrees = self.freedom.sum(axis=0).clip(1)
        total *= counts * (1 + len(self.effects) / 2 / degrees) - 1 / degrees
        return total

    def _projections(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sums over values of |b|^2 and of b'U'e.

        With many degrees of freedom U is near `leak` times X, which for a set of several values
        saves half of the work.
        """
        n_edges, count, n = rows.shape
        is_exact = count == 1 or self.freedom[0, 0] <= MANY_DEGREES
        squares, taken = np.zeros((2, n_edges, self.count), dtype=np.float32)
        for some in chunks(n_edges, count * self.count, max(500_000, 3000 * min(n, 1500))):
            flat = rows[some].reshape(-1, n)
            for effect, shift in zip(self.effects, self.shifts, strict=True):
                sums = (flat @ effect).reshape(-1, count, self.count)
                squares[some] += np.einsum("ecb,ecb->eb", sums, sums)
                if is_exact:
                    taken[some] += np.einsum(
                        "ecb,ecb->eb", sums, (flat @ shift).reshape(sums.shape)
                    )
        return squares, taken if is_exact else np.multiply(squares, self.leak, out=taken)


def _tiers(size: np.ndarray, factor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each tier's v, by Satterthwaite's rule, and q m / v; from each unit's |X_g|^2 and k_g."""
    tier = sum(size < limit * size.max(axis=0) for limit in TIERS)
    members = [tier == index for index in range(1 + len(TIERS))]
    mass = np.array([np.sum(size, axis=0, where=own) for own in members])
    spread = np.array([np.sum(factor * np.square(size), axis=0, where=own) for own in members])
    rates = np.divide(spread, mass, out=np.zeros_like(mass), where=spread > 1e-12)
    return np.divide(mass, rates, out=np.zeros_like(mass), where=rates > 0), rates


def _widening(design: Design, effects: np.ndarray) -> np.ndarray:
    """Scans whose mean curve was estimated together are slightly dependent.

    Their products have covariances M_ab^2, with M the residual maker of the mean's model. That adds
    up where the contrast follows the groups, as the observed one does, and cancels in shuffles.
    """
    columns, squares = design.response_columns(), np.square(effects).sum(axis=0)
    leverage, products = np.square(columns).sum(axis=1), column_products(columns).T
    shared = sum(np.square(products @ effect).sum(axis=0) for effect in effects)
    own = np.maximum(np.square(1 - leverage) @ squares, 1e-9)
    return 1 + (shared - np.square(leverage) @ squares) / own


def of_unit_size(residuals: np.ndarray) -> np.ndarray:
    """Each edge's values are scaled together: one scale for each would cap a large effect."""
    squares = np.einsum("ice,ice->ce", residuals, residuals) / len(residuals)
    size = np.sqrt(squares.sum(axis=0))
    residuals *= np.divide(1, size, out=np.zeros_like(squares), where=squares > FLAT**2)
    return residuals


def _effective_count(rows: np.ndarray, freedom: int) -> np.ndarray:
    """Of correlated values (Huynh and Feldt 1976, Journal of Educational Statistics 1)."""
    scatter = (rows @ rows.mT).astype(float)
    total, squares = np.einsum("ecc->e", scatter) ** 2, np.einsum("ecd,ecd->e", scatter, scatter)
    count = ((freedom + 1) * total - 2 * squares) / np.maximum(freedom * squares - total, 1e-9)
    return np.clip(count, 1, rows.shape[1])


@lru_cache(maxsize=4096)
def _table(level: float, q: int, calibration: Calibration) -> tuple[float, np.ndarray, np.ndarray]:
    """Straight lines between knots in the root of G; the last goes on for ever."""
    degrees = q * np.exp(level / STEPS_PER_E_FOLD)
    top = np.sqrt(special.chdtri(degrees, LAST_KNOT))
    tails = special.chdtrc(degrees, np.square(np.linspace(0, top, KNOTS + 1)))
    evidence = calibration.apply(-np.log(tails))
    slopes = np.diff(evidence)
    return KNOTS / top, evidence[:-1] - slopes * np.arange(KNOTS), slopes

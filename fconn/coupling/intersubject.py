"""What everyone shares: correlations between each subject and the mean of the others."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fconn.coupling.measures.base import fisher_z
from fconn.coupling.response import shared_variance
from fconn.coupling.scans import Scans, z_scored
from fconn.curves import Curves, as_curves
from fconn.errors import InputError

MIN_SUBJECTS = 3


@dataclass(frozen=True, eq=False, repr=False)
class Intersubject:
    """What `intersubject` found.

    Attributes
    ----------
    isc : Series
        Each region's inter-subject correlation.
    isfc : DataFrame
        Inter-subject connectivity between all regions; its diagonal is ``isc``.
    shared : Series
        The share of each region's variance that is common to all, which is the mean correlation
        between two subjects. Unlike ``isc`` it does not grow with the number of subjects.
    locked : Series
        Whether a region shares 2% of its variance or more, and clearly more than by chance.
    """

    isc: pd.Series
    isfc: pd.DataFrame
    shared: pd.Series
    locked: pd.Series

    @property
    def time_locked(self) -> bool:
        """Whether any region follows something that everyone met at the same times."""
        return bool(self.locked.any())

    def __repr__(self) -> str:
        return f"<Intersubject: {self.describe()}>"

    def describe(self) -> str:
        """One line on whether the scans look time-locked."""
        best = f"inter-subject correlation is at most {self.isc.max():.2f}, in {self.isc.idxmax()}"
        if self.time_locked:
            return (
                f"These scans look time-locked: {self.locked.sum()} of {len(self.locked)} regions "
                f"follow a shared time course ({best})."
            )
        return (
            f"These scans do not look time-locked ({best}), so surface networks are mostly noise "
            "here: use the lag estimator (--estimator lag)."
        )


def intersubject(curves: Curves | ArrayLike) -> Intersubject:
    """Inter-subject correlation (ISC) and connectivity (ISFC) of one group.

    Each subject's z-scored curve in one region is correlated with the mean of all other subjects'
    curves in another, over the volumes that both have. The correlations are averaged as Fisher z,
    over subjects and over the two directions (Simony et al. 2016, Nature Communications 7). Noise
    and spontaneous activity are not shared between people, so only what the film or task drives
    is left.

    Parameters
    ----------
    curves : Curves, array of shape (n_subjects, n_times, n_regions), or list of arrays
        Censored volumes are NaN.

    Returns
    -------
    Intersubject
    """
    curves = as_curves(curves, pad=True)
    n, _, p = curves.values.shape
    if n < MIN_SUBJECTS:
        raise InputError(f"Inter-subject correlation needs {MIN_SUBJECTS} subjects; got {n}.")
    scans = Scans.from_curves(curves)
    total, counts = scans.curves.sum(axis=0, dtype=float), scans.observed.sum(axis=0)
    z = np.zeros((p, p))
    for x, seen in zip(scans.curves, scans.observed, strict=True):
        both = seen & (counts > 1)
        others = (total - x) / np.maximum(counts - 1, 1)
        own, others = z_scored(np.stack([x, others]) * both, np.stack([both, both]))
        z += fisher_z(own @ others.T / max(both.sum(), 1))
    isfc = np.tanh((z + z.T) / (2 * n))
    shared, locked = shared_variance(scans, np.full((n, 1), n**-0.5), total[None] / np.sqrt(n))
    names = pd.Index(curves.regions, name="region")
    return Intersubject(
        pd.Series(np.diag(isfc), names, name="isc"),
        pd.DataFrame(isfc, curves.regions, curves.regions),
        pd.Series(shared, names, name="shared"),
        pd.Series(locked, names, name="locked"),
    )

"""A thresholded covariance function, held as its sample and one factor per block."""

from dataclasses import dataclass

import numpy as np

from fconn.atlas import find_name
from fconn.covariance.sample import Sample


@dataclass(frozen=True, eq=False, repr=False)
class CovarianceFunction:
    """A fit's ``covariance_``: p x p blocks, each of which is made when it is asked for.

    Attributes
    ----------
    regions : tuple of str
        The regions' names.
    norms : ndarray of shape (p, p)
        The Hilbert-Schmidt norm (root mean square) of each thresholded block.
    """

    regions: tuple[str, ...]
    norms: np.ndarray
    _sample: Sample
    _factors: np.ndarray

    def __repr__(self) -> str:
        return f"<CovarianceFunction: {len(self.regions)} regions, {len(self.grid)} grid points>"

    @property
    def grid(self) -> np.ndarray:
        """The times along each side of a block; for the lag estimator, the lags."""
        return self._sample.grid

    def block(self, j: int | str, k: int | str, *, thresholded: bool = True) -> np.ndarray:
        """Give the covariance function of two regions.

        Parameters
        ----------
        j, k : int or str
            The regions, by position or by name.
        thresholded : bool, default True
            False gives the block before the thresholding rule scales it or sets it to 0.

        Returns
        -------
        ndarray
            A surface over `grid`, with region j's time down the rows. For the lag estimator, a
            vector over the lags, which are positive where j leads.
        """
        row, column = (find_name("region", self.regions, key) for key in (j, k))
        return self._sample.block(row, column) * (self._factors[row, column] if thresholded else 1)

"""Every estimator under one name, which pickles of release 0.1 also use.

>>> LagSparseCovariance(max_lag=3, sparsity=0.9)
LagSparseCovariance(max_lag=3, sparsity=0.9)
"""

from fconn.covariance.lag import LagSparseCovariance
from fconn.covariance.precision import SparsePrecision
from fconn.covariance.shrunk import ShrunkSparseCovariance
from fconn.covariance.smoothed.estimator import SmoothedSparseCovariance
from fconn.covariance.surface import SparseCovariance

__all__ = [
    "LagSparseCovariance",
    "ShrunkSparseCovariance",
    "SmoothedSparseCovariance",
    "SparseCovariance",
    "SparsePrecision",
]

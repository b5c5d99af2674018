"""The former name of `p_values`, until its last importer has switched."""

from fconn.covariance.p_values import q_values  # noqa: F401

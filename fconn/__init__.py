"""Brain connectivity from sparse covariance functions."""

import lazy_loader

__version__ = "0.3.0"

# The public names are in __init__.pyi, where editors see them. They load on first use, so that
# `fconn --help` does not wait for NumPy and nilearn.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

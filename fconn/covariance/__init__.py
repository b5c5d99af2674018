"""Arrays in, estimates out. No files and no plots."""

import sys

from fconn.covariance import lag, surface
from fconn.covariance.smoothed.sample import SmoothedSample, Sums

# Where fits pickled by release 0.1 look for their samples' classes.
sys.modules[f"{__name__}.lagged"] = lag
vars(surface).update(SurfaceSample=SmoothedSample, _Sums=Sums)

"""FSL: its images and tables are plain files, and only MCFLIRT's motion file needs knowing."""

import numpy as np
import pandas as pd

from fconn.io.sources.plain import MOTION, Source


class Fsl(Source):
    name = "FSL"
    motion_files = ("*.par",)

    def name_motion(self, numbers: np.ndarray) -> pd.DataFrame:
        """Three turns in radians, then three shifts in mm."""
        names = MOTION[3:] + MOTION[:3]
        return pd.DataFrame(numbers, columns=names if numbers.shape[1] == 6 else None)

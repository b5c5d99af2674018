"""FSL."""

from pathlib import Path

import numpy as np
import pandas as pd

from fconn.io.sources.plain import Source


class Fsl(Source):
    def is_motion_file(self, path: Path) -> bool:
        return path.suffix == ".par"

    def name_motion(self, numbers: np.ndarray) -> pd.DataFrame:
        named = super().name_motion(numbers)
        return named.set_axis(np.roll(named.columns, 3), axis=1) if named.shape[1] == 6 else named

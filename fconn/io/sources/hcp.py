"""The Human Connectome Project's pipelines."""

from pathlib import Path

import numpy as np
import pandas as pd

from fconn.io.sources.plain import Source


class Hcp(Source):
    def is_scan(self, path: Path) -> bool:
        return not path.name.lower().startswith("movement_")

    def is_motion_file(self, path: Path) -> bool:
        return path.name == "Movement_Regressors.txt"

    def name_motion(self, numbers: np.ndarray) -> pd.DataFrame:
        return super().name_motion(np.hstack([numbers[:, :3], np.radians(numbers[:, 3:6])]))

"""Steady coupling: the Fisher z of Pearson's r."""

import numpy as np

from fconn.coupling.measures.base import Batch, Measure, fisher_z
from fconn.coupling.tiles import Tile
from fconn.coupling.wording import Wording


class Steady(Measure):
    wording = Wording(
        "steady",
        "steady coupling",
        "r",
        "Correlation (r)",
        "whose correlation",
        "the Fisher-transformed correlation",
        quantity="correlation",
        bounded=True,
    )
    share, fisher = 0.6, True

    def values(self, batch: Batch, tile: Tile) -> np.ndarray:
        return fisher_z(batch.correlations(tile, [0]))

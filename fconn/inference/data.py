"""What a test reads, beside its design."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from fconn.coupling.tiles import edge_tiles, module_codes
from fconn.curves import Curves
from fconn.curves.gaps import check_whole_volumes
from fconn.errors import InputError
from fconn.inference.designs import Design
from fconn.inference.permutations import Permutations


@dataclass(frozen=True)
class TestData:
    curves: Curves
    events: Sequence[pd.DataFrame] = ()  # a table for each scan, or none
    contrast: str | Sequence[str] | None = None
    max_lag: int = 5
    weights: bool = True  # Precise scans count for more.
    edges: np.ndarray | None = None  # a symmetric p x p mask of the edges to test

    __test__: ClassVar[bool] = False  # It is no test case, whatever pytest makes of its name.

    def __post_init__(self) -> None:
        if min(self.curves.values.shape[1:]) < 2:
            raise InputError("A comparison needs at least 2 regions and 2 time points.")
        check_whole_volumes(self.curves)

    def select(self, kept: np.ndarray) -> Self:
        """The scans in a mask."""
        events = list(compress(self.events, kept))
        return replace(self, curves=self.curves.select(kept), events=events)

    def preparation(self, shared_response: bool) -> dict[str, bool]:
        """What is done to the scans before they are tested, for inference/words.txt to tell."""
        return {
            "contrast": bool(self.contrast),
            "events": bool(self.events),
            "shared": shared_response,
            "weights": self.weights,
            "chosen": self.edges is not None,
        }

    def tiles(self, side: int) -> list[np.ndarray]:
        """The edges to test: see `edge_tiles`."""
        tiles = edge_tiles(module_codes(self.curves.modules, len(self.curves.regions)), side)
        if self.edges is not None:
            tiles = [pairs[self.edges[tuple(pairs.T)]] for pairs in tiles]
        return [pairs for pairs in tiles if len(pairs)]


def what_was_tested(data: TestData, design: Design, permutations: Permutations) -> dict[str, Any]:
    """The fields of a `Comparison` that say what was tested."""
    curves = data.curves
    return {
        "levels": design.levels,
        "continuous": design.continuous,
        "paired": design.paired,
        "n_permutations": int(permutations.count),
        "nbs_threshold": float(permutations.nbs_threshold),
        "regions": curves.regions,
        "modules": curves.modules,
        "coords": curves.coords,
        "t_r": curves.t_r,
        "tested": data.edges,
        "question": design.question(),
    }

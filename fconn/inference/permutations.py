"""The settings that every permutation test takes."""

from dataclasses import dataclass

import numpy as np

from fconn.errors import check_count, check_number
from fconn.inference.designs import Design, Seed
from fconn.parallel import count_workers
from fconn.resources import MAX_PERMUTATIONS, check_memory


@dataclass(frozen=True)
class Permutations:
    count: int
    random_state: Seed
    nbs_threshold: float
    n_jobs: int | None

    def __post_init__(self) -> None:
        check_count("n_permutations", self.count, 1, MAX_PERMUTATIONS)
        check_number("nbs_threshold", self.nbs_threshold, 0, 0.5)
        count_workers(self.n_jobs)

    def draw(self, design: Design, n_regions: int) -> np.ndarray:
        """See `Design.permuted`."""
        each = 16.0 * design.effect.size + 30 * n_regions + 40 * self.nbs_threshold * n_regions**2
        check_memory(
            self.count * each,
            f"Running {self.count:,} permutations of {n_regions} regions",
            "Use fewer permutations.",
        )
        return design.permuted(self.count, self.random_state)

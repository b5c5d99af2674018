"""The settings that every permutation test takes."""

from dataclasses import dataclass

import numpy as np

from fconn.errors import check_count, check_number, warn
from fconn.inference.designs import Design, Seed
from fconn.parallel import count_workers
from fconn.resources import MAX_PERMUTATIONS, check_memory

USUAL_LEVEL = 0.05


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

    def check_size(self, design: Design, n_regions: int) -> None:
        each = 24.0 * design.effect.size + 30 * n_regions + 40 * self.nbs_threshold * n_regions**2
        check_memory(
            self.count * each,
            f"Running {self.count:,} permutations of {n_regions} regions",
            "Use fewer permutations.",
        )

    def draw(self, design: Design, n_regions: int) -> np.ndarray:
        """See `Design.permuted`."""
        self.check_size(design, n_regions)
        effects = design.permuted(self.count, self.random_state)
        repeats = repeats_observed(effects)
        if repeats.sum() > 1 and repeats.mean() > USUAL_LEVEL >= 1 / len(repeats):
            warn(
                f"With so few subjects, {repeats.mean():.0%} of the permutations repeat the "
                f"observed data, so no corrected p-value can fall below {repeats.mean():.2g}, "
                "however large the effect.",
                "interpret",
            )
        return effects


def repeats_observed(effects: np.ndarray) -> np.ndarray:
    """Which of the (q, n, count) effects span the same columns as the first."""
    overlap = sum(np.square(effects[:, :, 0] @ effect).sum(axis=0) for effect in effects)
    return np.asarray(overlap > len(effects) - 1e-4)

"""Two or more groups; with each person as a block, conditions that they all went through."""

from typing import Self

import numpy as np
import pandas as pd

from fconn.errors import InputError, check_names, listing
from fconn.inference.designs.base import MIN_GROUP, Design
from fconn.inference.question import Question, of_groups

MAX_GROUPS = 20


class Groups(Design):
    @classmethod
    def suits(cls, labels: pd.Series, continuous: bool | None) -> bool:
        return True

    @classmethod
    def columns(
        cls, labels: pd.Series
    ) -> tuple[tuple[str, ...], np.ndarray, np.ndarray, np.ndarray]:
        categories = pd.Categorical(labels).remove_unused_categories()
        levels, codes = check_names("Group", categories.categories), categories.codes.astype(int)
        _check_sizes(levels, codes)
        indicators = np.eye(len(levels))[:, 1:]
        return levels, indicators[codes], indicators, codes

    def words(self) -> Question:
        return of_groups(self.levels)

    def checked(self) -> Self:
        _check_sizes(self.levels, self.subject_levels)
        return super().checked()


def _check_sizes(levels: tuple[str, ...], codes: np.ndarray) -> None:
    counts = np.bincount(codes, minlength=len(levels))
    if not 2 <= len(levels) <= MAX_GROUPS or counts.min() < MIN_GROUP:
        raise InputError(
            f"A comparison needs 2 to {MAX_GROUPS} groups of at least {MIN_GROUP} subjects; got "
            + listing(f"{level}: {count}" for level, count in zip(levels, counts, strict=True))
            + "."
        )

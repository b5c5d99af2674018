"""A number per subject. Its two levels lie one standard deviation apart."""

from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd

from fconn.errors import InputError, listing
from fconn.inference.designs.base import Design
from fconn.inference.designs.rows import MAX_CODED_GROUPS, standardized
from fconn.inference.question import Question, of_score

LEVELS = ("lower score", "higher score")


class Score(Design):
    continuous = True

    @classmethod
    def suits(cls, labels: pd.Series, continuous: bool | None) -> bool:
        if continuous is not None:
            return continuous
        if not pd.api.types.is_numeric_dtype(labels) or labels.nunique() <= 2:
            return False
        return bool(labels.nunique() > MAX_CODED_GROUPS or (labels % 1 != 0).any())

    @classmethod
    def columns(
        cls, labels: pd.Series
    ) -> tuple[tuple[str, ...], np.ndarray, np.ndarray, np.ndarray]:
        if not pd.api.types.is_numeric_dtype(labels) or labels.nunique() < 2:
            raise InputError(f"A score must be numbers that vary; got {listing(labels.unique())}.")
        scores = labels.to_numpy(dtype=float)
        return LEVELS, standardized(scores[:, None]), np.array([[-0.5], [0.5]]), scores

    def words(self) -> Question:
        return of_score()

    def select(self, rows: np.ndarray) -> Self:
        part = super().select(rows)
        return replace(part, effect=standardized(part.effect))

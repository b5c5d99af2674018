"""The result of the pattern test."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from fconn.inference.corrections import p_values
from fconn.inference.pattern.accuracy import CORRELATION
from fconn.inference.question import Question
from fconn.inference.sentences import passages, say, signed

WORDS = "inference/pattern/words.txt"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PatternComparison:
    """What the pattern test found: whether the whole network differs, and by how much.

    Attributes
    ----------
    parts : dict
        The uncorrected p-value of each part that the input gives: "steady" and "delayed" coupling
        after whitening, the "regional" amplitudes and timescales, and "plain" Fisher z.
    carried_by : str
        Which has the most evidence, with "plain" counted as "steady". It means something only if
        `p_global` is small.
    held_out : ndarray of shape (n_subjects,)
        Each scan's score from a model that saw neither it nor a related scan. Higher is more like
        the later group or a higher score. Of more than two groups, the axis that parts them most.
    folds : ndarray of shape (n_subjects,)
        The fold in which each scan was held out.
    accuracy : float
        For groups, the ROC area of the held-out scores (of more than two, the mean over pairs).
        For a score or an interaction, their correlation with it, given the covariates and sites.
        For a contrast in one group, the share of scans with a positive score.
    accuracy_interval : tuple of float
        Its 95% interval.
    site_held_out, site_accuracy, site_accuracy_interval
        The same from models that saw nothing of the scan's site. None with one site.
    notes : tuple of str
        What was cut or left out, and why.
    """

    question: Question
    levels: tuple[str, ...]
    subjects: tuple[str, ...]
    null: np.ndarray  # the statistic as observed, and then in each permutation
    parts: dict[str, float]
    carried_by: str
    held_out: np.ndarray
    observed: np.ndarray  # each scan's level, or its score given the covariates and sites
    folds: np.ndarray
    accuracy: float
    accuracy_interval: tuple[float, float]
    accuracy_name: str
    adjusted: bool  # for covariates or sites
    notes: tuple[str, ...] = ()
    preparation: dict[str, bool] = field(default_factory=dict)  # what was done, for the methods
    site_held_out: np.ndarray | None = None
    site_accuracy: float | None = None
    site_accuracy_interval: tuple[float, float] | None = None

    def __repr__(self) -> str:
        accuracy = _with_interval(self.accuracy, self.accuracy_interval)
        return (
            f"<PatternComparison of {' / '.join(self.levels)}: p = {self.p_global:.3g}; "
            f"held-out {self.accuracy_name} {accuracy}>"
        )

    @property
    def p_global(self) -> float:
        """For the whole network."""
        return float(p_values(self.null))

    @property
    def n_permutations(self) -> int:
        return len(self.null) - 1

    @property
    def chance(self) -> float:
        """The accuracy of scores that know nothing."""
        return 0.0 if self.accuracy_name == CORRELATION else 0.5

    def tables(self, alpha: float = 0.05) -> dict[str, pd.DataFrame]:
        """By file name: each scan's held-out scores, and each part's p-value."""
        columns = {"held_out": self.held_out, "fold": self.folds}
        if self.site_held_out is not None:
            columns["site_held_out"] = self.site_held_out
        return {
            "subjects": pd.DataFrame(columns, pd.Index(self.subjects, name="subject")),
            "parts": pd.DataFrame(self.parts.items(), columns=["part", "p"]),
        }

    def summary(self, alpha: float = 0.05) -> dict[str, Any]:
        names = ["p_global", "n_permutations", "parts", "carried_by", "accuracy_name", "chance"]
        names += ["accuracy", "accuracy_interval", "site_accuracy", "site_accuracy_interval"]
        own = {name: getattr(self, name) for name in [*names, "notes"]}
        listed = {name: list(value) for name, value in own.items() if isinstance(value, tuple)}
        return own | listed | {"findings": self.findings(alpha)}

    def findings(self, alpha: float = 0.05) -> list[str]:
        """Sentences: what carries a difference, if there is one at `alpha`, and its size."""
        return passages(WORDS, "findings", test=self, alpha=alpha, with_interval=_with_interval)

    def caption(self) -> str:
        return say(WORDS, "caption", test=self)

    def methods(self) -> str:
        """Whole sentences for a paper."""
        return say(WORDS, "methods", test=self)


def _with_interval(value: float, interval: tuple[float, float]) -> str:
    return "{} (95% CI {} to {})".format(*(signed(size, ".2f") for size in (value, *interval)))

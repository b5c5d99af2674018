"""The result of the pattern test."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fconn.inference.corrections import p_values
from fconn.inference.pattern.accuracy import CORRELATION, ROC_AREA, SHARE
from fconn.inference.question import Question, in_words

PARTS = {
    "steady": "steady coupling",
    "delayed": "the leads between regions",
    "regional": "the regions' own signals",
    "plain": "unwhitened correlations",
}
MEANINGS = {
    ROC_AREA: "The ROC area of the held-out scores",
    CORRELATION: "The correlation of the held-out scores with {}",
    SHARE: "The share of held-out scans whose contrast points the way that the others' does",
}
MARKS = {
    "score": "The line is their least-squares fit.",
    "interaction": "Thin lines join a person's scans and thick lines the means. Any bars are 95% "
    "intervals that ignore the folds, and so are too narrow.",
}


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
        asked = self.question
        term = asked.hypothesis[0].lower() + asked.hypothesis[1:]
        term = asked.per if asked.drawing == "score" else term
        size = (
            f"{MEANINGS[self.accuracy_name].format(term)} is "
            f"{_with_interval(self.accuracy, self.accuracy_interval)}; chance is {self.chance:g}."
        )
        if self.site_accuracy is not None:
            elsewhere = _with_interval(self.site_accuracy, self.site_accuracy_interval)
            size += f" At sites that the model never saw, it is {elsewhere}."
        carried = f"Most of the evidence for the pattern lies in {PARTS[self.carried_by]}."
        return [carried, size] if self.p_global <= alpha else [size]

    def caption(self) -> str:
        given = ", adjusted for all else in the design" if self.adjusted else ""
        marks = MARKS.get(self.question.drawing, "Boxes show the median and the middle half.")
        return f"Each dot is a scan's score from a model that never saw it{given}. {marks}"

    def methods(self) -> str:
        """Whole sentences for a paper."""
        learnt = "the whitening, covariates and sites" if self.adjusted else "the whitening"
        sentences = [
            "For the pattern test, each scan was whitened across regions by the cohort's mean "
            "correlation matrix. The squared differences were summed, from products between "
            f"independent scans only, over {in_words([PARTS[name] for name in self.parts])}. These "
            f"sums were combined with fixed shares, and set against {self.n_permutations:,} "
            f"{self.question.exchange}.",
            f"Held-out scores came from kernel ridge regression in {self.folds.max() + 1} folds, "
            f"with {learnt} learnt inside each fold and related scans in the same fold. The "
            f"variance of their {self.accuracy_name} was doubled for the dependence between folds.",
        ]
        return " ".join([*sentences, *self.notes])


def _with_interval(value: float, interval: Any) -> str:
    return "{:.2f} (95% CI {:.2f} to {:.2f})".format(value, *interval).replace("-", "−")

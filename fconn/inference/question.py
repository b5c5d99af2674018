"""What a design asks, in the words and the layout that figures and the report use."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

# Stands for the measure's own words. No user types this character, so their text stays text.
WHAT = "\ufffc"
SCORE = "the score"
_BARE = re.compile(r"-?[\d.]+|True|False")


@dataclass(frozen=True)
class Question:
    """All that tables, figures and the report know of a design. Results keep and save it.

    The claim reads `subject`, `verb`, `relation`: "coupling differs between A and B". A direction
    reads `subject`, "is higher" or "rises", `where`. For an arm-by-visit interaction::

        Question(
            relation="between drug and placebo",
            where="in drug than in placebo",
            unit=f"Change in {WHAT} (post - pre), drug - placebo",
            subject=f"the change in {WHAT} from pre to post",
            noun="change",
            hypothesis="The arm-by-visit interaction",
            drawing="interaction",
            axis="visit", ticks=("pre", "post"), positions=visit_codes,
            series=("placebo", "drug"), series_codes=arm_codes, people=person_codes,
        )
    """

    relation: str
    where: str  # of a positive estimate: "in B", "with age"
    unit: str  # of an estimate: f"Difference in {WHAT}, B - A"
    subject: str = WHAT
    verb: str = "differ"  # one that takes a plain -s
    noun: str = ""  # one word for a `subject` that is more than the measure, for legends
    trend: bool = False  # The measure "rises" and "falls", and is not "higher" and "lower".
    per: str = ""  # whose standard deviation an estimate is per, if any: "age"
    legend: tuple[str, ...] = ()  # for higher and lower edges, if not "Higher `where`" and so on
    level_names: tuple[str, ...] = ()  # for legends, where the result's `levels` would not do
    relative: bool = False  # The levels' values are changes or slopes, and not the measure itself.
    topic: str = ""  # for the title: "Connectivity and age"

    hypothesis: str = "The difference between groups"  # "... was tested with"
    exchange: str = "permutations"  # "5,000 ...": what was shuffled or flipped, and within what
    model: str = ""  # whole sentences for the methods: the formula, the baseline, who is related

    # Subjects' values stand by "groups", along a "score", "alone" against zero, or, for an
    # "interaction", at `positions` in one colour per series, with a line for each person.
    drawing: str = "groups"
    axis: str = ""
    ticks: tuple[str, ...] = ()  # the names of the steps along the axis
    places: tuple[float, ...] = ()  # where those steps lie; by default at 0, 1, ...
    series: tuple[str, ...] = ()
    n_families: int = 0  # if any were given
    # For each scan: its place, if not its level; its series; its weight in the adjusted mean of
    # each series at each tick; and its person, if anyone has more than one scan.
    positions: np.ndarray | None = field(default=None, compare=False)
    series_codes: np.ndarray | None = field(default=None, compare=False)
    cell_weights: np.ndarray | None = field(default=None, compare=False)
    people: np.ndarray | None = field(default=None, compare=False)

    def about(self, what: str) -> str:
        return self.subject.replace(WHAT, what)

    def claim(self, what: str, plural: bool = False) -> str:
        """Such as "coupling differs between A and B"."""
        verb = self.verb if plural and self.subject == WHAT else f"{self.verb}s"
        return f"{self.about(what)} {verb} {self.relation}"

    def unit_of(self, what: str) -> str:
        return self.unit.replace(WHAT, what)

    def naming(self, variable: str, levels: Sequence[str]) -> "Question":
        """With the name of a score, or of groups' column, that came without one."""
        if variable == SCORE or self.model:
            return self
        if self.per == SCORE:
            named = of_score(variable)
        elif self.level_names == readable(levels) != tuple(levels):
            named = of_groups(levels, variable)
        else:
            return self
        if self.noun:  # A contrast's.
            named = replace(named, subject=self.subject, noun=self.noun)
        return replace(named, exchange=self.exchange, people=self.people)


def in_words(items: Sequence[str], joint: str = "and") -> str:
    return f" {joint} ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def readable(names: Sequence[str], noun: str = "group") -> tuple[str, ...]:
    """A name such as 2 or True says nothing alone, so it follows its noun: "visit 2"."""
    named = tuple(f"{noun} {name}" if _BARE.fullmatch(name) else name for name in names)
    return named if len(set(named)) == len(named) else tuple(names)


def of_groups(levels: Sequence[str], variable: str = "group") -> Question:
    names, two = readable(levels, variable), len(levels) == 2
    order = " − ".join(names[::-1]) if two else "later − earlier group"
    return Question(
        f"between {in_words(names)}",
        f"in {names[1]}" if two else "in a later group",
        f"Difference in {WHAT}, {order}",
        level_names=names,
    )


def of_score(score: str = SCORE) -> Question:
    return Question(
        f"with {score}",
        f"with {score}",
        f"Change in {WHAT} per SD of {score}",
        verb="change",
        trend=True,
        per=score,
        level_names=(f"{score} −½ SD", f"{score} +½ SD"),
        topic=f"Connectivity and {score}",
        hypothesis=f"Association with {score}",
        drawing="score",
        axis=score.removeprefix("the "),
    )


def of_one_sample() -> Question:
    """Results make this more definite, where the measure is a contrast or a change over time."""
    return Question(
        "from zero",
        "than zero",
        f"Mean {WHAT}",
        hypothesis="The mean",
        exchange="sign flips",
        drawing="alone",
    )


def over_time(mean: Question) -> Question:
    """The one-sample question, of each subject's departures from their own average."""
    return replace(
        mean,
        subject="coupling",
        verb="change",
        relation="over the scan",
        unit="Peak r minus the edge's average",
        legend=("Peaks above its average", "Dips below its average"),
        topic="Connectivity over the scan",
        hypothesis="The mean change",
    )


def of_contrast(question: Question, conditions: Sequence[str]) -> Question:
    """The same question, of each subject's difference between two conditions."""
    contrast = " − ".join(conditions)
    if question.drawing != "alone":
        return replace(
            question,
            subject=question.about(f"the {contrast} contrast in {WHAT}"),
            unit=question.unit_of("the contrast"),
            noun=question.noun or "contrast",
        )
    return replace(
        question,
        relation=f"between the {in_words(conditions)} conditions",
        where=f"in {conditions[0]}",
        unit=f"Difference in {WHAT}, {contrast}",
        legend=tuple(f"{way} in {' than in '.join(conditions)}" for way in ("Higher", "Lower")),
        hypothesis="The mean contrast",
        level_names=tuple(conditions[::-1]),
        ticks=(contrast,),
    )

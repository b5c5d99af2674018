"""The readable summaries of an edge: a file for each measure."""

from fconn.coupling.measures.base import Batch, Measure
from fconn.coupling.measures.changing import Changing
from fconn.coupling.measures.delayed import Delayed
from fconn.coupling.measures.steady import Steady
from fconn.coupling.wording import CONDITION, LAG, PEARSON, SURFACE, Wording

__all__ = ["MEASURES", "Batch", "Measure", "released_wording"]

# The coupling test reads all of these, and shares its error rate among them.
MEASURES: list[type[Measure]] = [Steady, Delayed, Changing]


def released_wording(name: str) -> Wording:
    """For results that were saved before they kept their own."""
    known = (*(measure.wording for measure in MEASURES), CONDITION, SURFACE, LAG, PEARSON)
    return next((own for own in known if own.name == name), Wording(name, f"{name} coupling"))

"""The readable summaries of an edge: a file for each measure."""

from fconn.coupling.measures.base import Batch, Measure
from fconn.coupling.measures.changing import Changing
from fconn.coupling.measures.delayed import Delayed
from fconn.coupling.measures.steady import Steady

__all__ = ["MEASURES", "Batch", "Measure"]

# The coupling test reads all of these, and shares its error rate among them.
MEASURES: list[type[Measure]] = [Steady, Delayed, Changing]

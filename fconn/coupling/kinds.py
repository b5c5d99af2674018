"""The built-in measures' names, and the classes that pickles of release 0.2 name."""

from typing import NamedTuple

STEADY, DELAYED, CHANGING, CONDITION = "steady", "delayed", "changing", "condition"
WEIGHTS = {STEADY: 0.6, DELAYED: 0.15, CHANGING: 0.25}
SLOW_COSINES, ALL_COSINES = 3, 19


class Tested(NamedTuple):
    rows: slice
    weight: float


class Kind:
    name: str


class Changing(Kind):
    pass

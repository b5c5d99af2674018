"""The classes that pickles of release 0.2 name. `Coupling` replaces them on loading."""

from typing import NamedTuple


class Tested(NamedTuple):
    rows: slice
    weight: float


class Kind:
    name: str


class Changing(Kind):
    pass

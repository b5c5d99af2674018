"""Where pickles of release 0.2 look for `Coupling`."""

from importlib import import_module
from typing import Any


def __getattr__(name: str) -> Any:
    if name != "Coupling":
        raise AttributeError(name)
    return import_module("fconn.study.transformer").Coupling

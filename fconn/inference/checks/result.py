"""What a check found."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd


@dataclass(frozen=True, eq=False)
class Check:
    name: str
    passed: bool | None  # None if it could not be made, or cannot tell
    text: str  # one sentence
    facts: dict[str, Any] = field(default_factory=dict)
    columns: dict[str, list[Any]] = field(default_factory=dict)  # of its table
    drawn: dict[str, Any] = field(default_factory=dict)  # what its figure shows beside the table
    caption: str = ""

    @property
    def made(self) -> bool:
        """Whether there is a table and a figure."""
        return bool(self.columns)

    def table(self) -> pd.DataFrame:
        return pd.DataFrame(self.columns)

    def summary(self) -> dict[str, Any]:
        facts = {name: _plain(value) for name, value in self.facts.items()}
        return {"passed": self.passed, "text": self.text, **facts}


def not_made(name: str, reason: str) -> Check:
    return Check(name, None, f"Not checked: {reason}.")


def as_columns(rows: list[dict[str, Any]]) -> dict[str, list[Any]]:
    return pd.DataFrame(rows).to_dict("list")


def _plain(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not np.isfinite(value) else value

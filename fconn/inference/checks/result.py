"""What a check found."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from fconn.inference.sentences import passages, say

WORDS = "inference/checks/words.txt"


@dataclass(frozen=True, eq=False)
class Check:
    name: str
    passed: bool | None  # None if it could not be made, or cannot tell
    text: str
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


def worded(
    name: str,
    passed: bool | None,
    facts: dict[str, Any],
    rows: list[dict[str, Any]],
    drawn: dict[str, Any],
    **more: Any,
) -> Check:
    """A check that was made. `more` are facts that only its words need."""
    text, caption = passages(WORDS, name, passed=passed, facts=facts, **more)
    return Check(name, passed, text, facts, pd.DataFrame(rows).to_dict("list"), drawn, caption)


def not_made(name: str, reason: str, **facts: Any) -> Check:
    return Check(name, None, say(WORDS, "not_made", reason=reason, **facts))


def _plain(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not np.isfinite(value) else value

"""What a run tells its user while it works, and the warnings that it keeps for the summary."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from fconn import parallel
from fconn.errors import FconnWarning
from fconn.study.costs import duration

SLOW_SECONDS = 20


@dataclass
class Progress:
    say: Callable[[str], None]
    n_jobs: int | None
    notes: dict[str, str] = field(default_factory=dict)  # each warning, with what to do about it
    action: str = "check"  # for the warnings of the present stage that name none

    def begin(self, text: str, action: str, core_seconds: float = 0, way_out: str = "") -> None:
        """Announce a stage. A slow one says how long it takes, and any way to do without it."""
        self.action, seconds = action, core_seconds / parallel.count_cores(self.n_jobs)
        if seconds < SLOW_SECONDS:
            self.say(f"{text}...")
        else:
            self.say(f"{text}, for about {duration(seconds)}... {way_out}".strip())

    @contextmanager
    def recording(self) -> Iterator[None]:
        """Keep all of fconn's warnings; show each once, if the user's filters allow."""
        show, filters = warnings.showwarning, list(warnings.filters)

        def record(message: Any, category: type[Warning], file: str, line: int, *_: Any) -> None:
            if not issubclass(category, FconnWarning):
                show(message, category, file, line)
            elif str(message) not in self.notes:
                self.notes[str(message)] = getattr(message, "action", "") or self.action
                with warnings.catch_warnings():
                    warnings.filters, warnings.showwarning = filters, show
                    warnings.warn_explicit(message, category, file, line)

        with warnings.catch_warnings():
            warnings.simplefilter("always", FconnWarning)
            warnings.showwarning = record  # type: ignore[assignment]
            yield

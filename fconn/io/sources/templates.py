"""Paths with blanks, such as {subject} and {run}, and the order of the files that fill them."""

import re
from collections.abc import Mapping
from pathlib import Path

from fconn.io.sources.discovery import expand_glob

FIELD = re.compile(r"\{(subject|ses|session|task|acq|ce|rec|dir|run|echo|space|res|desc)\}")


def fill(template: object, labels: Mapping[str, str], *subjects: str) -> str:
    """With these labels, and the first of the `subjects` for whom there is a file; else the last.

    One of a person's scans goes by its own name, as 01_ses-2, or by theirs.
    """

    def with_subject(name: str) -> str:
        known = {**labels, "subject": name, "session": labels.get("ses")}
        return re.sub(r"\{(\w+)\}", lambda field: known.get(field[1]) or field[0], str(template))

    *own, general = map(with_subject, dict.fromkeys(subjects))
    return next((path for path in own if expand_glob(FIELD.sub("*", path))), general)


def find(template: str) -> list[tuple[dict[str, str], Path]]:
    """Each file or folder that fits, with what its path has in the blanks."""
    parts = FIELD.split(Path(template).expanduser().as_posix())
    keys = [{"session": "ses"}.get(key, key) for key in parts[1::2]]
    texts = [re.escape(part).replace(r"\*", ".*").replace(r"\?", ".") for part in parts[::2]]
    texts = [re.sub(r"\\\[.*?\]", r"(?:\g<0>|.)", text) for text in texts]  # literal, or a choice
    blanks = ["([^/]+)" if key == "subject" else "([^/_.]+)" for key in keys]
    pattern = "".join(map(str.__add__, texts, [*blanks, ""]))
    matches = (re.fullmatch(pattern, p.as_posix()) for p in expand_glob(FIELD.sub("*", template)))
    return [(dict(zip(keys, m.groups(), strict=True)), Path(m[0])) for m in matches if m]


def natural(name: object) -> str:
    """A key that puts run 2 before run 10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(12), str(name))

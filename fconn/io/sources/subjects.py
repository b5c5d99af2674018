"""Subject IDs: reading them from paths, and matching them with a table's."""

import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from fconn.errors import InputError, listing
from fconn.io.sources.bids import parse_name

_RUN_TOKEN = re.compile(r"(?:^|[_\-. ])(run|ses|session|rest|scan)[_\- ]?(\d+)(?=$|[_\-. ])", re.I)


def run_tokens(path: Path) -> dict[str, str]:
    """Run and session numbers in a name that does not follow BIDS, such as `s01_run2`."""
    stem = parse_name(path).stem
    return {
        "ses" if match[1].lower().startswith("ses") else "run": match[2]
        for match in _RUN_TOKEN.finditer(stem)
        if match.start() > 0
    }


def subject_ids(paths: Sequence[Path], pattern: str | None = None) -> list[str]:
    if pattern is not None:
        return [_by_pattern(path, pattern) for path in paths]
    marked = [_marked_id(path) for path in paths]
    unmarked = [path for path, name in zip(paths, marked, strict=True) if name is None]
    guesses = iter(_distinguishing_parts(unmarked))
    return [name or next(guesses) for name in marked]


def _by_pattern(path: Path, pattern: str) -> str:
    try:
        match = re.search(pattern, path.as_posix())
    except re.error as error:
        raise InputError(
            f"The ID pattern {pattern!r} is not a regular expression: {error}."
        ) from None
    if not match:
        raise InputError(f"{path} does not match the ID pattern {pattern!r}.")
    return match[1 if match.groups() else 0]


def _marked_id(path: Path) -> str | None:
    """A BIDS label in the name or a folder, or a numbered folder that the name repeats."""
    for part in (path, *path.parents[:3]):
        if label := parse_name(part).entities.get("sub"):
            return label
    number = path.parent.name
    repeated = (
        number.isdigit() and len(number) > 4 and re.search(rf"(?<!\d){number}(?!\d)", path.name)
    )
    return number if repeated else None


def _distinguishing_parts(paths: list[Path]) -> list[str]:
    """The file names, less run numbers and any ending they share; else the folders that differ."""
    if not paths:
        return []
    stems = [parse_name(path).stem for path in paths]
    stems = [
        stem[:1] + _RUN_TOKEN.sub(lambda m: "" if m.start() else m[0], stem[1:]) for stem in stems
    ]
    folders = [path.absolute().parent.parts for path in paths]
    depth = _shared_length(folders)
    tops = [parts[depth] if len(parts) > depth else "" for parts in folders]
    # A name that recurs in other folders is a kind of scan, and the folder is the subject.
    if all(tops) and len(set(zip(tops, stems, strict=True))) >= 2 * len(set(stems)):
        return tops
    # One long number, or a numbered name followed only by words: `100307_LR`, `s01_post`.
    for pattern in (r"\d{5,}", r"^\D*\d+(?=[_\-. ]\D*$|$)"):
        found = [re.findall(pattern, stem) for stem in stems]
        if all(len(ids) == 1 for ids in found) and len({ids[0] for ids in found}) > 1:
            return [ids[0] for ids in found]
    if len(set(stems)) > 1:
        ending = stems[0][len(stems[0]) - _shared_length([stem[::-1] for stem in stems]) :]
        if cut := re.search(r"[_\-. ].*", ending):
            stems = [stem[: -len(cut[0])] or stem for stem in stems]
    return stems


def _shared_length(sequences: Sequence[Sequence[str]]) -> int:
    """How many leading items all the sequences have in common."""
    differing = (i for i, items in enumerate(zip(*sequences, strict=False)) if len(set(items)) > 1)
    return next(differing, min(map(len, sequences)))


def _plain(name: str) -> str:
    name = re.sub(r"^sub-", "", name.strip(), flags=re.I).casefold()
    return re.sub(r"^0*(\d+)(\.0+)?$", r"\1", name)


def _number(name: str) -> str:
    """`subject07` as `7`, so that it can match a table of bare numbers."""
    return re.sub(r"^(?:s|sub|subj|subject|participant)[_\- ]?0*(\d+)$", r"\1", _plain(name))


def match_ids(subjects: Iterable[str], ids: Sequence[str], source: str) -> dict[str, int]:
    """Each subject's position among `ids`, ignoring `sub-`, case and leading zeros."""
    subjects = list(subjects)
    matches: dict[str, int] = {}
    normalisers: tuple[Callable[[str], str], ...] = (_plain, _number)
    for normalise in normalisers:
        positions: dict[str, list[int]] = {}
        for position, name in enumerate(ids):
            positions.setdefault(normalise(name), []).append(position)
        for subject in subjects:
            found = [] if subject in matches else positions.get(normalise(subject), [])
            if len(found) > 1:
                raise InputError(
                    f"{source}: subject {subject} matches {len(found)} duplicate or ambiguous IDs "
                    f"({listing(ids[i] for i in found)}). Keep one row per subject."
                )
            if found:
                matches[subject] = found[0]
    owners: dict[int, str] = {}
    for subject, position in matches.items():
        if owners.setdefault(position, subject) != subject:
            raise InputError(
                f"{source}: ID {ids[position]} is ambiguous: it matches both subject "
                f"{owners[position]} and subject {subject}."
            )
    return matches


def same_label(first: str, second: str) -> bool:
    return _plain(first) == _plain(second)


def spelled_twice(subjects: Iterable[str]) -> list[str]:
    """IDs such as 01 and 1, which are most likely one person."""
    spellings: dict[str, list[str]] = {}
    for subject in dict.fromkeys(subjects):
        spellings.setdefault(_plain(subject), []).append(subject)
    return [" and ".join(names) for names in spellings.values() if len(names) > 1]

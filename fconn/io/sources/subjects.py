"""Subject IDs: reading them from paths, and matching them with a table's."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

from fconn.errors import InputError, bullets, listing, warn
from fconn.io.sources.bids import parse_name
from fconn.io.sources.scan import Scan

Normaliser = Callable[[str], str]
_RUN_TOKEN = re.compile(r"(?:^|[_\-. ])(run|ses|session|rest|scan)[_\- ]?(\d+)(?=$|[_\-. ])", re.I)
_MARKS_BY_LETTERS = r"(?<=[^\W\d_])[\W_]+|(?<=\d)[\W_]+(?=[^\W\d_])"
_VARIANTS = ("desc", "prefix", "atlas", "seg", "hash", "feature", "setting", "net")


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
    if not (subject := match and match[1 if match.groups() else 0]):
        raise InputError(f"{path} does not match the ID pattern {pattern!r}.")
    return subject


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


@lru_cache(maxsize=16_384)
def plain_label(name: str) -> str:
    name = re.sub(r"^sub-", "", name.strip(), flags=re.I).casefold()
    return re.sub(r"^0*(\d+)(\.0+)?$", r"\1", name)


def _number(name: str) -> str:
    """`subject07` as `7`, so that it can match a table of bare numbers."""
    return re.sub(r"^(?:s|sub|subj|subject|participant)[_\- ]?0*(\d+)$", r"\1", plain_label(name))


def match_ids(subjects: Iterable[str], ids: Sequence[str], source: str) -> dict[str, int]:
    """Each subject's position among `ids`, ignoring `sub-`, case and leading zeros.

    Where that matches nobody, what file names have in common and the table lacks is ignored too,
    or a site's name before a long number: `ts_A01` is `A01`, and `0050003` is `Pitt_0050003`.
    """
    subjects = list(subjects)
    matches: dict[str, int] = {}
    for of_subject, of_id, is_last_resort in _readings(subjects):
        if len(matches) == len(subjects) or (matches and is_last_resort):
            break
        positions: dict[str, list[int]] = {}
        for position, name in enumerate(ids):
            positions.setdefault(of_id(name), []).append(position)
        for subject in subjects:
            found = [] if subject in matches else positions.get(of_subject(subject), [])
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


def entries_by_subject(option: str, given: Any, scans: list[Scan]) -> list[Any]:
    """For each scan, the entry of a mapping under its own name, or else under its person's."""
    by_id = {str(name): entry for name, entry in given.items()}
    people = [s.subject if s.subject in by_id else s.entities.get("sub", s.subject) for s in scans]
    rows, entries = match_ids(dict.fromkeys(people), list(by_id), option), list(by_id.values())
    if absent := [person for person in dict.fromkeys(people) if person not in rows]:
        raise InputError(f"{option} has no entry for subjects {listing(absent)}.")
    return [entries[rows[person]] for person in people]


def _readings(subjects: list[str]) -> Iterator[tuple[Normaliser, Normaliser, bool]]:
    yield plain_label, plain_label, False
    yield _number, _number, False
    # A mark between digits may be what tells 1_11 from 11_1, so it goes only as a last resort.
    for marks, is_last_resort in ((_MARKS_BY_LETTERS, False), (r"(?<=[^\W_])[\W_]+", True)):
        yield partial(_unpunctuated, marks), partial(_unpunctuated, marks), is_last_resort
    start = subjects[0][: _shared_length(subjects)] if len(subjects) > 1 else ""
    prefix = re.split(r"\d", start)[0]
    for cut in range(1, len(prefix) + 1):
        # Bare numbers may be anything's, so they must have stood apart in the name.
        if not (subjects[0][cut:].isdigit() and prefix[cut - 1].isalnum()):
            yield partial(_without_start, cut), plain_label, True
    yield plain_label, _long_number, True


def _unpunctuated(marks: str, name: str) -> str:
    """BIDS labels hold only letters and digits: `NDAR_INV01` is `sub-NDARINV01` on disk."""
    return plain_label(re.sub(marks, "", plain_label(name)))


def _without_start(length: int, name: str) -> str:
    return plain_label(name[length:])


def _long_number(name: str) -> str:
    numbers = re.findall(r"\d{5,}", name)
    return plain_label(numbers[0] if len(numbers) == 1 else name)


def same_label(first: str, second: str) -> bool:
    return plain_label(first) == plain_label(second)


def spelled_twice(subjects: Iterable[str]) -> list[str]:
    """IDs such as 01 and 1, which are most likely one person."""
    spellings: dict[str, list[str]] = {}
    for subject in dict.fromkeys(subjects):
        spellings.setdefault(plain_label(subject), []).append(subject)
    return [" and ".join(names) for names in spellings.values() if len(names) > 1]


def check_one_scan_each(scans: list[Scan], combine_runs: bool) -> None:
    """Several runs or variants of a subject are never counted as several subjects."""
    repeats = {"run", "ses", "dir"} if combine_runs else set()
    groups: dict[tuple[str, ...], list[Scan]] = {}
    for scan in scans:
        key = (scan.subject, *(scan.entities.get(name, "") for name in sorted(repeats)))
        groups.setdefault(key, []).append(scan)
    clashes = [group for group in groups.values() if len(group) > 1]
    if not clashes:
        return _check_alike(scans)
    differing = {
        key
        for group in clashes
        for key in {key for scan in group for key in scan.entities}
        if len({scan.entities.get(key) for scan in group}) > 1
    }
    found = [f"{g[0].subject}: {listing((scan.path.name for scan in g), 4)}" for g in clashes[:5]]
    for name in sorted(differing):
        values = {scan.entities.get(name, "none") for group in clashes for scan in group}
        found.append(f"they differ in {name}: {listing(sorted(values))}")
    raise InputError(
        bullets(f"{len(clashes)} subjects have several runs or variants:", found)
        + "\nChoose one each with a narrower glob or with filters (--task, --session, --run, "
        "--space, --select KEY=VALUE), or join runs end to end with --combine-runs. "
        "If these are different people, say where the ID is with --id-pattern."
    )


def _check_alike(scans: list[Scan]) -> None:
    """Runs that are joined must be of one task and one variant; subjects usually should be."""
    for key in ("task", "space", *_VARIANTS):
        by_subject: dict[str, set[str]] = {}
        for scan in scans:
            label = scan.entities.get(key, "none")
            if f"_{key}-{label}" not in scan.subject:  # If it is, the study compares them.
                by_subject.setdefault(scan.subject, set()).add(label)
        way_out = "choose one with " + ("--task" if key == "task" else f"--select {key}=VALUE")
        for subject, own in by_subject.items():
            # Some studies number the task, as in rest1 and rest2.
            if len({x.rstrip("0123456789") if key == "task" else x for x in own}) > 1:
                raise InputError(
                    f"Subject {subject}'s scans differ in {key} ({listing(sorted(own))}), so they "
                    f"are not runs of one scan and cannot be joined: {way_out}."
                )
        if key != "space" and len({min(own) for own in by_subject.values()}) > 1:
            labels = listing(sorted(set().union(*by_subject.values())))
            cause = f"The scans differ in {key} ({labels}), so they may not have been "
            cause += "processed alike"
            cause = "Subjects' scans come from different tasks" if key == "task" else cause
            warn(f"{cause}: {way_out}.", "fix")

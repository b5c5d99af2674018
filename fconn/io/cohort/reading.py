"""What was read, in a few lines that a user can check against what they know."""

import re
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from fconn.errors import counted, listing
from fconn.io.cohort.visits import split_name
from fconn.io.sources.bids import parse_name
from fconn.io.sources.scan import Run

TOPICS = (
    "Source",
    "Files",
    "Not taken for scans",
    "Variable or sheet",
    "Layout",
    "Regions",
    "Repetition time",
    "Volumes",
    "Confounds",
    "Censoring",
    "Mask",
    "Events",
)


def describe_runs(runs: list[Run], passed_over: list[Path]) -> dict[str, str]:
    """One line per topic. Where the runs differ, it says how many have each answer."""
    if not runs:
        return {}
    lines = {topic: line for topic in TOPICS if (line := _answers(runs, topic))}
    first, subjects = runs[0].scan, {run.scan.subject for run in runs}
    people = {split_name(subject).person for subject in subjects}
    people = min(people, {run.scan.entities.get("sub", run.scan.subject) for run in runs}, key=len)
    who = f"{counted(len(people), 'subject')}, such as subject"
    if len(people) < len(subjects):
        who = f"{len(people):,} {'people' if len(people) > 1 else 'person'}, such as"
    lines["Files"] = f"{counted(len(runs), 'scan')} of {who} {first.subject} in {first.path.name}"
    if passed_over:
        kinds = Counter(map(file_pattern, passed_over))
        examples = (f"{kind} ({count:,})" for kind, count in kinds.most_common())
        lines["Not taken for scans"] = listing(examples, 6)
    lengths = [len(run.values) for run in runs]
    lines["Volumes"] = " to ".join(map(str, sorted({min(lengths), max(lengths)}))) + " per scan"
    rule, lost, total, n_scans = censoring_of(runs).values()
    amount = f"{lost:,} of {total:,} volumes, in {counted(n_scans, 'scan')}" if lost else "none"
    lines["Censoring"] = f"{amount}: {rule}" if rule else amount
    if tables := dict.fromkeys(path for run in runs for path in run.events if path):
        found = sum(all(run.events) for run in runs)
        lines["Events"] = f"{listing((p.name for p in tables), 2)}, for {counted(found, 'scan')}"
    return {topic: lines[topic] for topic in TOPICS if topic in lines}


def _answers(runs: list[Run], topic: str) -> str:
    counts = Counter(run.facts[topic] for run in runs if topic in run.facts)
    if list(counts.values()) == [len(runs)]:
        return next(iter(counts))
    answers = [f"{text} ({counted(n, 'scan')})" for text, n in counts.most_common()]
    return "; ".join(answers[:6]) + "; and others" * (len(answers) > 6)


def censoring_of(runs: list[Run]) -> dict[str, Any]:
    """The rule, as in "by a displacement over 0.5 mm", and how much it took of how many scans."""
    lost = [int(np.isnan(run.values).all(axis=1).sum()) for run in runs]
    return {
        "rule": _answers(runs, "Censoring") or None,
        "censored": sum(lost),
        "volumes": sum(len(run.values) for run in runs),
        "scans": sum(map(bool, lost)),
    }


def acquisition_of(runs: list[Run]) -> dict[str, dict[str, Any]]:
    """Each subject's own repetition time (the longest, if they have several) and volumes."""
    own: dict[str, dict[str, Any]] = {}
    for run in runs:
        entry = own.setdefault(run.scan.subject, {"t_r": None, "n_volumes": 0})
        entry["t_r"] = max(entry["t_r"] or 0, run.t_r or 0) or None
        entry["n_volumes"] += len(run.values)
    return own


def file_pattern(path: Path) -> str:
    """A companion file's name without what differs between scans."""
    name = parse_name(path)
    if "sub" not in name.entities:
        return re.sub(r"\d+(?!D$)", "*", path.name)
    desc = f"_desc-{name.entities['desc']}" if "desc" in name.entities else ""
    start = path.name.partition("sub-")[0]
    return f"{start}*{desc}_{name.suffix}{path.name[len(name.stem) :]}"

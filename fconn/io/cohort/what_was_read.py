"""What was read, in a few lines that a user can check against what they know."""

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from fconn.curves.own_samples import SAME_RATE
from fconn.errors import counted, listing
from fconn.io.cohort.visits import split_name
from fconn.io.sources.bids import file_pattern
from fconn.io.sources.repetition import GIVEN
from fconn.io.sources.scan import Run


def describe_runs(runs: list[Run], passed_over: list[Path], t_r_option: str) -> dict[str, str]:
    """One line per topic. `t_r_option` is what to call the user's own repetition times."""
    if not runs:
        return {}

    def facts(*topics: str) -> dict[str, str]:
        return {topic: _tally([run.facts.get(topic, "") for run in runs]) for topic in topics}

    others = Counter(map(file_pattern, passed_over)).most_common()
    lengths = [len(run.values) for run in runs]
    rule, lost, total, n_scans = censoring_of(runs).values()
    amount = f"{lost:,} of {total:,} volumes, in {counted(n_scans, 'scan')}" if lost else "none"
    events = dict.fromkeys(path for run in runs for path in run.events if path)
    with_events = counted(sum(all(run.events) for run in runs), "scan")
    lines = {
        **facts("Source"),
        "Files": _files(runs),
        "Not taken for scans": listing((f"{kind} ({count:,})" for kind, count in others), 6),
        **facts("Variable or sheet", "Layout", "Regions"),
        "Repetition time": _repetition_times(runs, t_r_option),
        "Volumes": " to ".join(map(str, sorted({min(lengths), max(lengths)}))) + " per scan",
        **facts("Confounds"),
        "Censoring": f"{amount}: {rule}" if rule else amount,
        **facts("Mask"),
        "Events": f"{listing((p.name for p in events), 2)}, for {with_events}" if events else "",
    }
    return {topic: line for topic, line in lines.items() if line}


def _files(runs: list[Run]) -> str:
    first, subjects = runs[0].scan, {run.scan.subject for run in runs}
    people = {split_name(subject).person for subject in subjects}
    people = min(people, {run.scan.entities.get("sub", run.scan.subject) for run in runs}, key=len)
    who = f"{counted(len(people), 'subject')}, such as subject"
    if len(people) < len(subjects):
        who = f"{len(people):,} {'people' if len(people) > 1 else 'person'}, such as"
    return f"{counted(len(runs), 'scan')} of {who} {first.subject} in {first.path.name}"


def _tally(answers: list[str]) -> str:
    """The scans' common answer; or, where they differ, how many have each."""
    if len(set(answers)) == 1:
        return answers[0]
    counts = Counter(filter(None, answers)).most_common()
    parts = [f"{text} ({counted(count, 'scan')})" for text, count in counts]
    return "; ".join([*parts[:6], "and others"] if len(parts) > 6 else parts)


def _repetition_times(runs: list[Run], option: str) -> str:
    def answer(run: Run) -> str:
        origin = option if run.t_r_origin == GIVEN else run.t_r_origin
        return f"{run.t_r:g} s, from {origin}" if run.t_r else "unknown"

    line, rates = _tally(list(map(answer, runs))), [run.t_r for run in runs if run.t_r]
    if rates and max(rates) >= min(rates) * (1 + SAME_RATE):
        return f"{line}; all resampled every {max(rates):g} s"
    return line


def censoring_of(runs: list[Run]) -> dict[str, Any]:
    """The rule, as in "by a displacement over 0.5 mm", and how much it took of how many scans."""
    lost = [int(np.isnan(run.values).all(axis=1).sum()) for run in runs]
    return {
        "rule": _tally(list(map(_censoring_rule, runs))) or None,
        "censored": sum(lost),
        "volumes": sum(len(run.values) for run in runs),
        "scans": sum(map(bool, lost)),
    }


def _censoring_rule(run: Run) -> str:
    if run.timing.removed and run.is_task:
        return ", ".join([*run.censoring, "the dummy volumes that the pipeline removed"])
    return ", ".join(run.censoring)


def acquisition_of(runs: list[Run]) -> dict[str, dict[str, Any]]:
    """Each subject's own repetition time (the longest, if they have several) and volumes."""
    own: dict[str, dict[str, Any]] = {}
    for run in runs:
        entry = own.setdefault(run.scan.subject, {"t_r": None, "n_volumes": 0})
        entry["t_r"] = max(entry["t_r"] or 0, run.t_r or 0) or None
        entry["n_volumes"] += len(run.values)
    return own

"""The facts of what a study found, for templates/findings.txt to word."""

from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from fconn.coupling.wording import Wording
from fconn.covariance.notes import nearly_complete
from fconn.inference import phrases, sentences, significance
from fconn.inference.question import Question, in_words, readable
from fconn.inference.regions.explain import explanations
from fconn.inference.result import Comparison
from fconn.io.store.results import Results
from fconn.plotting.matrices import mostly_kept
from fconn.report.overview import Answer, Overview

MAX_CLAIMS = 2
MANY_EDGES = 0.1  # of the significant ones
VERDICTS = {True: "passed", False: "in doubt", None: "open"}
_say = partial(sentences.passages, "report/templates/findings.txt", name_of=significance.name_of)


class Point(NamedTuple):
    """A part of the answer."""

    topic: str
    sentences: list[str]
    verdict: str = ""  # of a check


def findings(results: Results) -> list[str]:
    """The lines that the console prints: the answer first."""
    study = Overview(results)
    parts = [
        *points(study),
        Point("Other tests", other_tests(study)),
        Point("Networks", network_sizes(study) + network_notes(study)),
    ]
    return [verdict(study), *_lines(parts)]


def headline(
    primary: Comparison | None, pattern: Any, regions: Any, overall: Any, alpha: float
) -> str:
    """The answer, for the console, while the rest of a study is still running."""
    return _verdict(Answer(primary, pattern, regions, overall, alpha))


def _lines(parts: list[Point]) -> list[str]:
    lines = []
    for topic, texts, outcome in parts:
        if outcome:
            lines.append(f"{topic} ({outcome}): {' '.join(texts)}")
        elif texts:
            lines += [f"{topic}:", *(f"  {text}" for text in texts)]
    return lines


def verdict(study: Overview) -> str:
    """Is there a difference, and which way?"""
    options = study.summary["options"]
    # Sites that are named beside a p-value are taken to be adjusted for.
    who = sample(study, with_sites=bool(options.get("blocks")))
    return _verdict(study.first, who, options.get("covariates"), len(study.fits))


def _verdict(tests: Answer, sample: str = "", covariates: Any = (), n_groups: int = 1) -> str:
    if tests.asked is None:
        return _say("verdict", asked=None, n_groups=n_groups)[0]
    test = None if tests.overall else tests.edges
    return _say(
        "verdict",
        asked=tests.asked,
        overall=test is None,
        found=tests.found,
        p=tests.p,
        test=test,
        claim=claim(test) if test else tests.asked.claim("connectivity"),
        chosen=test and test.tested is not None,
        sample=sample,
        covariates=covariates,
        direction=_direction(tests),
    )[0]


def _direction(tests: Answer) -> tuple[Wording, int] | None:
    """The measure and side of the significant edges, if they all share one that has a sign."""
    if not (tests.found and tests.edges and len(tests.edges.levels) == 2):
        return None
    looks = set(significance.looks(tests.edges, significance.significant(tests.edges, tests.alpha)))
    if len(looks) != 1:
        return None
    code, side = divmod(looks.pop(), 2)
    measure = tests.edges.measures[code]
    return None if measure.unsigned or measure.is_size else (measure, side)


def claim(test: Comparison) -> str:
    return test.asked.claim(test.label, test.measures[0].plural)


def sample(study: Overview, with_sites: bool = True) -> str:
    """Who was tested, such as "92 scans of 55 people at 2 sites"."""
    summary, asked = study.summary, study.first.asked
    counts = summary.get("counts") or {}
    tested = [summary["tests"][folder]["n_subjects"] for folder in study.tests]
    scans = tested[0] if tested else counts.get("scans") or len(study.results.curves)
    everyone = counts.get("scans") == scans  # A contrast may have left some out.
    return _say(
        "who",
        scans=scans,
        people=everyone and counts["people"],
        families=everyone and counts["families"],
        paired=summary["options"].get("paired") or counts.get("people") != counts.get("scans"),
        sites=len(summary.get("sites", ())) if with_sites else 0,
        complete=asked and _complete(asked),
        axis=asked and asked.axis,
    )[0]


def _complete(asked: Question) -> int:
    """How many people have a scan at every visit, if some do not."""
    if asked.people is None or asked.positions is None or not asked.ticks:
        return 0
    visits = pd.Series(asked.positions).groupby(asked.people).nunique()
    whole = visits == len(np.unique(asked.positions))
    return 0 if whole.all() else int(whole.sum())


def points(study: Overview) -> list[Point]:
    """How large the difference is, where it lies, and which doubts it survives."""
    tests, checks = study.first, study.summary.get("checks", {})
    parts = [
        Point("Whole network", _pattern(tests) if tests.pattern else []),
        Point("Regions", _regions(tests) if tests.regions else []),
        Point("Edges", edges(tests.edges, tests.alpha, tests.found) if tests.edges else []),
    ]
    sharing: dict[str, list[str]] = {}  # Checks that were not made often have one reason.
    for name, check in checks.items() if tests.asked else ():
        sharing.setdefault(check["text"], []).append(name)
    for text, names in sharing.items():
        outcome = VERDICTS[checks[names[0]]["passed"]]
        parts.append(Point(in_words(names).capitalize(), [text], outcome))
    if tests.found:
        doubts = [name for name, check in checks.items() if not check["passed"]]
        sites = len(study.summary["sites"]) > 1
        texts = _say("not_ruled_out", doubts=doubts, sites=sites, caveats=_caveats(tests))
        parts.append(Point("Not ruled out", texts))
    return [part for part in parts if part.sentences]


def _pattern(tests: Answer) -> list[str]:
    own = _say("own_p", p=tests.pattern.p_global) if tests.is_joint else []
    return tests.pattern.findings(tests.alpha) + own


def _regions(tests: Answer) -> list[str]:
    """A cause that explains many edges comes first; then the clearest region of each measure."""
    result, alpha, edge_test = tests.regions, tests.alpha, cast(Any, tests.edges)
    ranked, labels = result.ranked(alpha), [wording.label for wording in result.wordings]
    numbers = np.bincount(ranked[:, 0], minlength=len(labels))
    counts = _say(
        "regions",
        clearest=[result.name(region) for region in dict.fromkeys(ranked[:, 1])],
        total=int(np.isfinite(result.estimate).any(axis=0).sum()),
        by_measure=[pair for pair in zip(labels, numbers, strict=True) if pair[1]],
        labels=labels,
        found=tests.found,
        p=result.p_global,
    )
    causes = explanations(result, edge_test, alpha) if edge_test and edge_test.bounds else []
    causes = [cause for cause in causes if cause.n_edges >= MANY_EDGES * cause.n_significant]
    told = {cause.cause for cause in causes}
    firsts = ranked[np.sort(np.unique(ranked[:, 0], return_index=True)[1])]
    claims = [f"{result.claim(m, j)}." for m, j in firsts if result.measures[m] not in told]
    texts = [cause.text for cause in causes[:MAX_CLAIMS]]
    return texts + counts + claims[: MAX_CLAIMS - len(texts)]


def edges(test: Comparison, alpha: float, found: bool) -> list[str]:
    pairs, chosen = significance.significant(test, alpha), test.tested is not None
    say = partial(_say, test=test, asked=test.asked, alpha=alpha, found=found, chosen=chosen)
    if not len(pairs):
        several, least = len(test.module_names) > 1, test.p_nbs.min()
        return say(
            "no_edges",
            module_pairs=int((test.module_table()["q"] <= alpha).sum()) if several else 0,
            component=test.count("p_nbs", least) if least <= alpha else 0,
            detectable=significance.detectable(test),
        )
    looks = np.bincount(significance.looks(test, pairs), minlength=2 * len(test.measures))
    tallies = zip(test.measures, looks.reshape(-1, 2).tolist(), strict=True)
    return say(
        "edges",
        n_edges=len(test.pairs()),
        fdr=test.count("q_edges", alpha),
        fwe=test.count("p_fwe", alpha),
        either=len(pairs),
        tallies=[(measure, ways) for measure, ways in tallies if any(ways)],
        doubtful=[test.measures[code].name for code in significance.doubtful_codes(test, alpha)],
        **_edge(test, *pairs[0]),
    )


def _edge(test: Comparison, j: int, k: int) -> dict[str, Any]:
    ends = readable([test.regions[j], test.regions[k]], "region")
    if not test.bounds:
        return {"ends": ends, "size": ""}
    levels = sorted([test.larger[j, k], test.smaller[j, k]], reverse=True)
    places = phrases.decimals(*(bound[j, k] for bound in test.bounds))
    measure, values = test.measure_of(j, k), test.strengths[levels, j, k].round(places) + 0.0
    return {
        "ends": ends,
        "size": phrases.estimate_text(test, j, k, "95% CI "),
        "label": measure.label,
        "what": phrases.about_edge(measure.of_edge, test, j, k, ends[0]),
        "levels": [phrases.level_names(test)[level] for level in levels],
        "values": [sentences.signed(value, f".{places}f") for value in values],
    }


def _caveats(tests: Answer) -> list[str]:
    """Those of the measures in which something was found."""
    measures = []
    if tests.regions:
        measures += [tests.regions.wordings[m] for m, _ in tests.regions.ranked(tests.alpha)]
    for test in filter(None, [tests.edges, tests.edges and tests.edges.of_modules]):
        codes = np.unique(test.measure_codes[significance.passes(test, tests.alpha)])
        measures += [test.measures[code] for code in codes]
    return list(dict.fromkeys(measure.caveat for measure in measures))


def other_tests(study: Overview) -> list[str]:
    return [
        _say("other_test", test=test, count=len(significance.significant(test, study.alpha)))[0]
        for test in study.tests.values()
        if test is not study.first.edges
    ]


def network_sizes(study: Overview) -> list[str]:
    counts = {name: np.triu(fit.support_, 1).sum() for name, fit in study.fits.items()}
    return _say("network_sizes", fits=study.fits, counts=counts)


def network_notes(study: Overview) -> list[str]:
    """The fits' own notes, each once, and what the figures do about them."""
    fits, owners = study.fits, dict[str, list[str]]()
    for name, fit in fits.items():
        for note in fit.notes_:
            if note != nearly_complete(fit.support_):  # That is said once, of all groups.
                owners.setdefault(note, []).append(name)
    unchosen = {name: fit for name, fit in fits.items() if fit.sparsity is None}
    rows, locking = study.summary["smoothing_sensitivity"], study.summary.get("time_locking")
    zeros = np.array([list(row["sparsity"].values()) for row in rows])
    notes = _say(
        "network_notes",
        notes=[(note, names if len(names) < len(fits) else []) for note, names in owners.items()],
        complete=[name for name, fit in unchosen.items() if nearly_complete(fit.support_)],
        full=any(map(mostly_kept, unchosen.values())),
        n_groups=len(fits),
        zeros=(zeros.min(), zeros.max()) if rows and np.ptp(zeros, axis=0).max() > 0.1 else None,
    )
    return [locking["text"], *notes] if locking else notes

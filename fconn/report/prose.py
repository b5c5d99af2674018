"""The facts of what a study found, for templates/findings.txt to word."""

from functools import partial
from typing import Any

import numpy as np

from fconn.covariance.notes import nearly_complete
from fconn.inference.result import Comparison
from fconn.io.store.results import Results
from fconn.plotting import significance
from fconn.plotting.matrices import mostly_kept
from fconn.report import sentences
from fconn.report.overview import Overview

_say = partial(sentences.passages, "findings")


def findings(results: Results) -> list[str]:
    """The lines that the console prints: the answer first."""
    study = Overview(results)
    return [
        *answer(study),
        *cautions(study),
        *secondary(study),
        *network_sizes(study),
        *network_notes(study),
    ]


def answer(study: Overview) -> list[str]:
    """Two or three sentences on the primary test."""
    if (test := study.primary) is None:
        return _say("untested", n_groups=len(study.fits))
    alpha, pairs = study.alpha, significance.significant(test, study.alpha)
    say = partial(_say, test=test, asked=test.asked, alpha=alpha, found=test.p_global <= alpha)
    first = say(
        "verdict",
        claim=claim(test),
        n=study.summary["tests"][next(iter(study.tests))]["n_subjects"],
        covariates=study.summary["options"].get("covariates"),
    )
    if not len(pairs):
        return first + say("no_edges", **_beyond_edges(test, alpha))
    looks = np.bincount(significance.looks(test, pairs), minlength=2 * len(test.measures))
    tallies = zip(test.measures, looks.reshape(-1, 2).tolist(), strict=True)
    counts = say(
        "edges",
        n_edges=len(test.regions) * (len(test.regions) - 1) // 2,
        fdr=test.count("q_edges", alpha),
        fwe=test.count("p_fwe", alpha),
        either=len(pairs),
        tallies=[(measure, ways) for measure, ways in tallies if any(ways)],
    )
    return first + counts + say("clearest", **_edge(test, *pairs[0]))


def claim(test: Comparison) -> str:
    return test.asked.claim(test.label, test.measures[0].plural)


def cautions(study: Overview) -> list[str]:
    """What to keep in mind beside the answer."""
    found = []
    if test := study.primary:
        codes = set(test.measure_codes[significance.passes(test, study.alpha)])
        if modules := test.of_modules:
            codes |= set(modules.measure_codes[modules.q_edges <= study.alpha])
        doubtful = significance.doubtful_codes(test, study.alpha)
        found = _say(
            "cautions",
            caveats=dict.fromkeys(test.measures[code].caveat for code in sorted(codes)),
            doubtful=[test.measures[code].name for code in doubtful],
        )
    locking = study.summary.get("time_locking")
    return [*found, locking["text"]] if locking else found


def secondary(study: Overview) -> list[str]:
    return [
        _say("secondary", test=test, count=len(significance.significant(test, study.alpha)))[0]
        for test in list(study.tests.values())[1:]
    ]


def network_sizes(study: Overview) -> list[str]:
    return [
        f"{name}: {len(fit.subjects_):,} subjects, {np.triu(fit.support_, 1).sum():,} edges, "
        f"{fit.sparsity_:.1%} zeros."
        for name, fit in study.fits.items()
    ]


def network_notes(study: Overview) -> list[str]:
    """The fits' own notes, each once, and what the figures do about them."""
    fits, owners = study.fits, dict[str, list[str]]()
    for name, fit in fits.items():
        for note in fit.notes_:
            # A chosen sparsity is no surprise.
            if note != nearly_complete(fit.support_) or fit.sparsity is None:
                owners.setdefault(note, []).append(name)
    rows = study.summary["smoothing_sensitivity"]
    zeros = np.array([list(row["sparsity"].values()) for row in rows])
    return _say(
        "network_notes",
        notes=[(note, names if len(names) < len(fits) else []) for note, names in owners.items()],
        full=any(mostly_kept(fit) and fit.sparsity is None for fit in fits.values()),
        zeros=(zeros.min(), zeros.max()) if rows and np.ptp(zeros, axis=0).max() > 0.1 else None,
    )


def _edge(test: Comparison, j: int, k: int) -> dict[str, Any]:
    facts: dict[str, Any] = {"ends": (test.regions[j], test.regions[k]), "size": ""}
    if not test.bounds:
        return facts
    levels = sorted([test.larger[j, k], test.smaller[j, k]], reverse=True)
    places = significance.decimals(*(bound[j, k] for bound in test.bounds))
    phrase = test.measure_of(j, k).of_edge
    return facts | {
        "size": significance.estimate_text(test, j, k, "95% interval "),
        "what": significance.about_edge(phrase, test, j, k, test.regions[j]),
        "levels": [significance.level_names(test)[level] for level in levels],
        "values": [f"{x:.{places}f}".replace("-", "−") for x in test.strengths[levels, j, k]],
    }


def _beyond_edges(test: Comparison, alpha: float) -> dict[str, Any]:
    several, least = len(test.module_names) > 1, test.p_nbs.min()
    return {
        "module_pairs": int((test.module_table()["q"] <= alpha).sum()) if several else 0,
        "component": test.count("p_nbs", least) if least <= alpha else 0,
        "detectable": significance.detectable(test),
    }

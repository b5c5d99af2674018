"""What a study found, in sentences for the page and the console."""

from collections import Counter

import numpy as np

from fconn.coupling.kinds import CHANGING, DELAYED
from fconn.covariance.notes import nearly_complete
from fconn.errors import counted
from fconn.inference.findings import CouplingComparison
from fconn.inference.result import Comparison
from fconn.io.store.results import Results
from fconn.plotting import significance
from fconn.plotting.matrices import mostly_kept
from fconn.plotting.style import p_text
from fconn.report.overview import Overview

DELAYS = "A delay need not be neural: blood transit and slice timing cause delays too."
_TEST_NAMES = {
    "surface": "surface test",
    "lag": "lag test",
    "pearson": "Pearson test",
    "coupling": "coupling test",
    "conditions": "condition contrast",
    "time": "test of change over time",
}


def findings(results: Results) -> list[str]:
    """The lines that the console prints: the answer first."""
    study = Overview(results, results.fits)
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
        if len(study.fits) > 1:
            return ["The groups were not compared, and their numbers of edges are no test."]
        return ["No test was run, so this study describes one network and makes no comparison."]
    alpha, (subject, verb, rest) = study.alpha, _claim(test, study.score)
    n = study.summary["tests"][next(iter(study.tests))]["n_subjects"]
    covariates = study.summary["options"].get("covariates")
    basis = f"{p_text(test.p_global)} over the whole network; {n:,} "
    basis += "scans" if test.paired else "subjects"
    basis += f", adjusted for {in_words(covariates)}" if covariates else ""
    finds = "finds that" if test.p_global <= alpha else "finds no evidence that"
    first = f"The primary test, the {name_of(test)}, {finds} {subject} {verb} {rest} ({basis})."
    pairs = significance.significant(test, alpha)
    if len(pairs):
        return [first, _edge_counts(study, test, pairs), _clearest(study, test, *pairs[0])]
    return [first, _no_edges(study, test), *_detectable(study, test)]


def cautions(study: Overview) -> list[str]:
    """What to keep in mind beside the answer."""
    test, sentences = study.primary, []
    if test is not None:
        kinds = set(significance.kinds(test, significance.significant(test, study.alpha)))
        if isinstance(test, CouplingComparison) and test.by_module is not None:
            kinds |= set(test.by_module.kind[test.by_module.q_edges <= study.alpha])
        if DELAYED in kinds or (kinds and test.estimator == "lag"):
            sentences.append(DELAYS)
        if doubtful := significance.doubtful_kinds(test, study.alpha):
            sentences.append(
                f"The edges called {in_words(doubtful)} could all be so by chance: they are no "
                "more than the false discoveries to be expected, and none passes the family-wise "
                "correction for that kind."
            )
    if locking := study.summary.get("time_locking"):
        sentences.append(locking["text"])
    return sentences


def secondary(study: Overview) -> list[str]:
    sentences = []
    for test in list(study.tests.values())[1:]:
        count = len(significance.significant(test, study.alpha))
        sentences.append(
            f"The {name_of(test)}, which is secondary, gives {p_text(test.p_global)} and "
            f"{counted(count, 'significant edge')}."
        )
    return sentences


def network_sizes(study: Overview) -> list[str]:
    return [
        f"{name}: {len(fit.subjects_):,} subjects, {np.triu(fit.support_, 1).sum():,} edges, "
        f"{fit.sparsity_:.1%} zeros."
        for name, fit in study.fits.items()
    ]


def network_notes(study: Overview) -> list[str]:
    """The fits' own notes, each once, and what the figures do about them."""
    owners: dict[str, list[str]] = {}
    full = False
    for name, fit in study.fits.items():
        complete = nearly_complete(fit.support_)
        full |= mostly_kept(fit) and fit.sparsity is None
        for note in fit.notes_:
            if note != complete or fit.sparsity is None:  # A chosen sparsity is no surprise.
                owners.setdefault(note, []).append(name)
    sentences = [
        note if len(names) == len(study.fits) else f"{in_words(names)}: {note}"
        for note, names in owners.items()
    ]
    if full:
        sentences.append(
            "The figures draw the strongest edges, and 'fconn report FOLDER --sparsity 0.85' "
            "gives networks and graph measures of those alone."
        )
    rows = study.summary["smoothing_sensitivity"]
    zeros = np.array([list(row["sparsity"].values()) for row in rows])
    if rows and np.ptp(zeros, axis=0).max() > 0.1:
        sentences.append(
            "The number of edges depends on smoothing: over the amounts tried, "
            f"zeros range from {zeros.min():.0%} to {zeros.max():.0%}."
        )
    return sentences


def name_of(test: Comparison) -> str:
    return _TEST_NAMES[test.estimator]


def in_words(items: list[str] | tuple[str, ...]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def question(test: Comparison, score: str) -> str:
    """Such as "coupling differs between A and B"."""
    return " ".join(_claim(test, score))


def _claim(test: Comparison, score: str) -> tuple[str, str, str]:
    if test.estimator == "time":
        return "coupling", "changes", "over the scan"
    if isinstance(test, CouplingComparison) and significance.within_subjects(test):
        return "coupling", "differs", f"between the {in_words(test.conditions)} conditions"
    subject = significance.measure(test)
    if contrast := significance.contrast(test):
        subject = f"the {contrast} contrast in coupling"
    plural = "" if test.estimator == "surface" else "s"
    if test.continuous:
        return subject, f"change{plural}", f"with {score}"
    return subject, f"differ{plural}", f"between {in_words(test.levels)}"


def _edge_counts(study: Overview, test: Comparison, pairs: np.ndarray) -> str:
    p, alpha = len(test.regions), study.alpha
    fdr, fwe = test.count("q_edges", alpha), test.count("p_fwe", alpha)
    start = "Of" if test.p_global <= alpha else "Even so, of"
    text = (
        f"{start} {counted(p * (p - 1) // 2, 'edge')}, {fdr or 'none':{',' * bool(fdr)}} "
        f"{'pass' if fdr > 1 else 'passes'} the false discovery rate of {alpha:g} and "
        f"{fwe or 'none':{',' * bool(fwe)}} the {'stricter ' * (fwe <= fdr)}family-wise correction"
    )
    if len(pairs) == 1:
        return f"{text}."
    among = "" if len(pairs) in (fdr, fwe) else f"of the {len(pairs):,} that pass either, "
    looks = Counter(significance.looks(test, pairs).tolist())
    if len(test.levels) == 1:
        up, down = (counted(looks[look], "edge") for look in (3, 4))
        return f"{text}; {among}the largest change is a peak in {up} and a dip in {down}."
    if test.continuous:
        up, down, where = "rises", "falls", f"with {study.score}"
    else:
        up, down = "is higher", "is lower"
        where = f"in {test.levels[1]}" if len(test.levels) == 2 else "in the later-named group"
    if test.estimator in ("surface", "lag"):
        up, down = ("strengthens", "weakens") if test.continuous else ("is stronger", "is weaker")
    what = "steady coupling" if test.estimator == "coupling" else "coupling"
    what = (
        "the contrast"
        if significance.contrast(test) and not significance.within_subjects(test)
        else what
    )
    ways = [(way, looks[look]) for look, way in enumerate((up, down)) if looks[look]]
    parts = [f"{what} {way} {where} on {counted(count, 'edge')}" for way, count in ways[:1]]
    if len(ways) == 2:
        parts[0] += f" and {down.removeprefix('is ')} on {looks[1]:,}"
    if looks[2]:
        parts.append(f"the delay differs on {counted(looks[2], 'edge')}")
    if changing := looks[3] + looks[4]:
        parts.append(f"the course over the scan differs on {counted(changing, 'edge')}")
    return f"{text}: {among}{', '.join(parts[:-1])}{', and ' * (len(parts) > 1)}{parts[-1]}."


def _clearest(study: Overview, test: Comparison, j: int, k: int) -> str:
    start = f"The clearest edge joins {test.regions[j]} and {test.regions[k]}"
    if not isinstance(test, CouplingComparison):
        return f"{start}."
    kind = test.kinds[test.kind_codes[j, k]]
    size = significance.estimate_text(test, j, k, "95% interval ")
    what = "whose correlation"
    if kind == DELAYED:
        what = f"where the lead of {test.regions[j]} (the asymmetry of their cross-correlation)"
    elif kind == CHANGING:
        what = f"whose correlation at {test.peak_time[j, k]:.0f} {test.time_unit}"
    elif significance.contrast(test) and not significance.within_subjects(test):
        what = "whose contrast"
    if len(test.levels) == 1:
        return f"{start}, {what} departs from its average by {size}."
    if test.continuous:
        return f"{start}, {what} changes by {size} per standard deviation of {study.score}."
    earlier, later = sorted([test.larger[j, k], test.smaller[j, k]])
    places = significance.decimals(test.ci_low[j, k], test.ci_high[j, k])
    values = [
        f"{test.strengths[level, j, k]:.{places}f}".replace("-", "−") for level in (later, earlier)
    ]
    return (
        f"{start}, {what} is {values[0]} in {test.levels[later]} and {values[1]} in "
        f"{test.levels[earlier]}, a difference of {size}."
    )


def _no_edges(study: Overview, test: Comparison) -> str:
    alpha, others = study.alpha, []
    if len(test.module_names) > 1 and (count := int((test.module_table()["q"] <= alpha).sum())):
        others.append(f"{counted(count, 'pair')} of modules")
    if (least := test.p_nbs.min()) <= alpha:
        size = test.count("p_nbs", least)
        others.append(f"a connected set of {counted(size, 'edge')} ({p_text(least)})")
    text = "No single edge is significant after correction"
    if others and test.p_global <= alpha:
        return f"{text}: the evidence lies in {in_words(others)}."
    if others:
        return f"{text}; only secondary corrections pick out {in_words(others)}."
    return f"{text}, so the effect cannot be placed." if test.p_global <= alpha else f"{text}."


def _detectable(study: Overview, test: Comparison) -> list[str]:
    if not isinstance(test, CouplingComparison) or not np.isfinite(test.detectable):
        return ["This test gives no estimate of how large a difference it could have missed."]
    size = f"{test.detectable:.2g}"
    what = f"a difference in correlation of {size}"
    if test.continuous:
        what = f"a change in correlation of {size} per standard deviation of {study.score}"
    elif len(test.levels) == 1:
        what = f"a swing in correlation of {size}"
    return [
        f"On a typical edge the study had an 80% chance of detecting {what}, so it could well "
        "have missed anything smaller."
    ]

"""The facts of each figure's caption, for templates/captions.txt to word."""

from functools import partial
from typing import Any

from fconn.inference import phrases, sentences, significance
from fconn.inference.result import Comparison
from fconn.plotting import finding
from fconn.plotting.grids import MAX_CELLS
from fconn.plotting.matrices import mostly_kept
from fconn.report import prose
from fconn.report.figures import figure_name, leads_with_components, timed_test
from fconn.report.overview import Overview

WORDS = "report/templates/captions.txt"


def captions(study: Overview) -> dict[str, list[str]]:
    """By the figure's name: a lead, and how to read it."""
    options, fits = study.summary["options"], study.fits.values()
    say = partial(
        sentences.passages,
        WORDS,
        side=-(-len(study.results.curves.regions) // MAX_CELLS),
        adjusted=options.get("covariates") or options.get("blocks"),
    )
    fixed = ("strength", "cross-validation", "smoothing", "quality")
    texts = {name: say(name.replace("-", "_")) for name in fixed}
    texts["networks"] = say(
        "networks",
        several=len(fits) > 1,
        direct=study.summary["estimator"]["name"] == "precision",
        full=any(map(mostly_kept, fits)),
        lagged=any(hasattr(fit, "peak_lag_") for fit in fits),
    )
    texts["regions"] = say("regions")
    for name, check in study.results.checks.items():
        texts[f"check-{name}"] = [f"The {name} check.", check.caption]
    alpha = study.alpha
    for folder, (test, pattern, regions, *_) in study.questions.items():
        name = figure_name(study, folder)
        facts = _finding(test, alpha, False, pattern, regions)
        texts[name] = say("finding", role="" if name == "finding" else "Secondary test", **facts)
    if (test := study.primary) is None:
        return texts
    views = {"values", *(measure.view for measure in test.measures)}
    role, timed = "Components, a secondary result", timed_test(study)
    return texts | {
        "difference": say("difference", joint=any(t.measures[1:] for t in study.tests.values())),
        "finding-components": say("finding", role=role, **_finding(test, alpha, True)),
        "finding-modules": say("finding_modules", test=test, lobes=study.lobes),
        "finding-edges": say(
            "finding_edges", test=test, views=views, borrowed=timed not in (test, None)
        )
        if timed
        else [],
    }


def edges_caption(study: Overview, count: int) -> str:
    test, folder = study.primary, next(iter(study.tests), "")
    units = [(measure, phrases.unit(test, measure)) for measure in test.measures] if test else []
    return sentences.say(WORDS, "edge_table", test=test, count=count, folder=folder, units=units)


def _finding(
    test: Comparison | None,
    alpha: float,
    components: bool,
    pattern: Any = None,
    regions: Any = None,
) -> dict[str, Any]:
    components |= bool(test and leads_with_components(test, alpha))
    wider = pattern or regions
    facts = {
        "test": test,
        "pattern": pattern,
        "regional": regions,
        "first_row": finding.first_row(test, alpha, components, pattern, regions),
    }
    if test is None:
        return facts | {"claim": wider.question.claim("connectivity")}
    shown = [] if components else finding.featured(test, alpha)
    return facts | {
        "claim": test.asked.claim("connectivity") if wider else prose.claim(test),
        "components": components,
        "count": len(significance.significant(test, alpha, components)),
        "most": finding.MAX_COMPONENT_EDGES if components else finding.MAX_EDGES,
        "charts": len(shown) + finding.lists_edges(test, alpha) if shown else 0,
        "views": {test.measure_of(*pair).view for pair in shown},
    }

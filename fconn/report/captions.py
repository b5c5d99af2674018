"""Each figure's caption: a lead, and how to read it."""

from fconn.coupling.kinds import CHANGING, DELAYED
from fconn.errors import counted
from fconn.inference.findings import CouplingComparison
from fconn.inference.result import Comparison
from fconn.io.store.results import COUPLING, OVER_TIME
from fconn.plotting import finding, graphs, significance
from fconn.plotting.grids import MAX_CELLS
from fconn.plotting.matrices import mostly_kept
from fconn.report import prose
from fconn.report.figures import leads_with_components
from fconn.report.overview import Overview

_FIXED = {
    "strength": (
        "The strongest edges, and the hubs.",
        "Red edges are positive and blue ones negative. Hubs are the regions with most of the "
        "edges drawn.",
    ),
    "cross-validation": (
        "How the threshold was chosen.",
        "The error is that on held-out subjects. Where the curve is flat, the data barely prefer "
        "one sparsity to another.",
    ),
    "smoothing": (
        "Sparsity after each amount of pre-smoothing.",
        "Where it moves, the number of edges reflects the processing as much as the brain.",
    ),
    "quality": ("Data quality by group.", "Each dot is a subject, up to 400 a group."),
}


def captions(study: Overview) -> dict[str, tuple[str, str]]:
    texts = _FIXED | {"networks": _networks(study)} | _of_tests(study)
    if (side := -(-len(study.results.curves.regions) // MAX_CELLS)) > 1:
        pooled = f" In a matrix of regions, each cell shows the largest of {side} × {side} edges."
        null = study.primary and not significance.passes(study.primary, study.alpha).any()
        for name in {"networks", "difference", *["finding"] * bool(null)} & set(texts):
            texts[name] = (texts[name][0], texts[name][1] + pooled)
    return texts


def _of_tests(study: Overview) -> dict[str, tuple[str, str]]:
    if (test := study.primary) is None:
        return {}
    texts = {
        "difference": (
            "Each test, edge by edge.",
            "The primary test comes first. Below the diagonal much of the colour is noise."
            + " The coupling test shows steady coupling; above the diagonal, green marks a delayed "
            "edge, and orange or purple a changing one." * (COUPLING in study.tests),
        )
    }
    texts["finding"] = _finding(study, test, "Primary test")
    for other in list(study.tests.values())[1:]:
        texts[f"finding-{other.estimator}"] = _finding(study, other, "Secondary test")
    texts["finding-edges"] = (
        "The clearest edges, close up.",
        _close_up(study, test)
        + " Their time courses come from the test of change over time, with pointwise 95% bands; "
        "grey shading marks when they depart from their average."
        * bool(
            significance.contrast(test)
            and OVER_TIME in study.tests
            and significance.within_subjects(test)
        ),
    )
    texts["finding-components"] = _finding(
        study, test, "Components, a secondary result", components=True
    )
    texts["finding-modules"] = (
        "By lobe and module." if study.lobes else "By module.",
        "Left: the mean effect over the edges of each pair"
        + (" of lobes, which describes and does not test. " if study.lobes else " of modules. ")
        + "Right: each subject's mean over the edges of the pair of modules with the strongest "
        "evidence; the table under Tests says whether it is significant."
        * isinstance(test, CouplingComparison),
    )
    return texts


def edges_caption(study: Overview, count: int) -> str:
    if (test := study.primary) is None:
        return f"The {count} edges with the largest statistics."
    text = (
        f"The {count} edges with the strongest evidence, shaded if significant; "
        f"{next(iter(study.tests))}/edges.tsv has all, and the explorer every significant one."
    )
    if not isinstance(test, CouplingComparison):
        return (
            f"{text} With {test.n_permutations:,} permutations no p-value is below "
            f"{1 / (test.n_permutations + 1):.2g}, so an isolated edge can pass FWE and not FDR."
        )
    units = [
        f"for {kind} edges " * (len(test.kinds) > 1) + f"the {unit[0].lower()}{unit[1:]}"
        for kind in test.kinds
        for unit in [significance.unit(test, kind, study.score)]
    ]
    lead = f" A positive lead means that region 1 comes first. {prose.DELAYS}"
    return (
        f"{text} The estimate is {'; '.join(units)}. Intervals are not corrected over edges."
        + lead * (DELAYED in test.kinds)
    )


def _networks(study: Overview) -> tuple[str, str]:
    first = next(iter(study.fits.values()))
    direct = study.summary["estimator"]["name"] == "precision"
    text = (
        "Left: black marks the pairs of regions that "
        + ("stay connected once all others are accounted for" if direct else "are kept")
        + ". Right: the same edges by strength, red where the "
        + ("partial correlation is positive" if direct else "regions rise and fall together")
        + (" and blue where it is negative." if direct else " and blue where they move oppositely.")
    )
    if any(mostly_kept(fit) for fit in study.fits.values()):
        text += (
            " Where most edges are kept, black marks only the 15% with the largest "
            "statistic, and grey the rest."
        )
    if hasattr(first, "peak_lag_"):
        text += " Signs are those at each edge's peak lag."
    return "Each group's network." if len(study.fits) > 1 else "The network.", text


def _finding(
    study: Overview, test: Comparison, role: str, components: bool = False
) -> tuple[str, str]:
    lead = f"{role}: whether {prose.question(test, study.score)}."
    components |= leads_with_components(test, study.alpha)
    count = len(significance.significant(test, study.alpha, components))
    spread = "the estimates of all edges" + (
        "; a true effect in the shaded range would pass the family-wise correction at 0.05 in four "
        "studies of five on a typical edge"
    ) * isinstance(test, CouplingComparison)
    chance = "edges' p-values against chance; a point above the dashed line passes FDR"
    if not count:
        steady = ", of steady coupling" * (test.estimator == "coupling")
        parts = [
            f"each edge's estimate{steady}",
            spread.replace("the estimates of all edges", "their spread"),
        ]
        if isinstance(test, CouplingComparison) and len(test.module_names) > 1:
            parts.append("pairs of modules with 95% intervals, filled if significant")
        return lead, _by_letter([*parts, chance])
    what = (
        f"the {count:,} edges of significant components, which count only as a whole"
        if components
        else f"the {counted(count, 'significant edge').removeprefix('1 ')}"
    )
    if count > (most := finding.MAX_COMPONENT_EDGES if components else finding.MAX_EDGES):
        what += f" (the clearest {most} are drawn)"
    where = [f"{what}, heavier if they pass family-wise error too" if not components else what]
    if graphs.has_coordinates(test):
        where.append("the same edges, with the leading regions named")
    shown = [] if components else finding.featured(test, study.alpha)
    if not shown:
        return lead, _by_letter([*where, spread, chance])
    letters = "abcde"[len(where) :][: len(shown) + finding.lists_edges(test, study.alpha)]
    return lead, (
        f"{_by_letter(where)} ({', '.join(letters)}) Leading edges, with the estimate and its 95% "
        f"interval. {_close_up(study, test, {test.kinds[test.kind_codes[pair]] for pair in shown})}"  # type: ignore[attr-defined]
    )


def _close_up(study: Overview, test: Comparison, kinds: set[str] | None = None) -> str:
    """`kinds` are those that are drawn; by default, every way of drawing is explained."""
    if not isinstance(test, CouplingComparison):
        return ""
    drawn = kinds or {*test.kinds, "values"}
    texts = []
    if drawn - {DELAYED, CHANGING}:
        summary = "a fitted line and its 95% band" if test.continuous else "means and 95% intervals"
        adjusted = study.summary["options"]["covariates"] or study.summary["options"]["blocks"]
        texts.append(f"Dots are subjects, with {summary}.")
        texts.append("They are not adjusted; the estimate in the title is." * bool(adjusted))
    if significance.contrast(test):
        texts.append("A subject's contrast is a regression estimate, which noise can take past ±1.")
    if drawn & {DELAYED, CHANGING}:
        texts.append("Bands are pointwise 95% intervals.")
    if CHANGING in drawn:
        when = "departs from its average" if len(test.levels) == 1 else "differs"
        texts.append(f"Grey shading marks when the correlation {when}, with family-wise control.")
    if DELAYED in drawn:
        texts.append("An arrow starts at the region whose lead the legend describes." * bool(kinds))
        texts.append(prose.DELAYS)
    texts.append(
        "These edges were chosen for their evidence, so their sizes tend to be overstated."
    )
    return " ".join(filter(None, texts))


def _by_letter(parts: list[str]) -> str:
    return " ".join(
        f"({letter}) {significance.capital(part)}."
        for letter, part in zip("abcd", parts, strict=False)
    )

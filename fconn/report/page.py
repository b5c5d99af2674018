"""report.html: one file that needs no network."""

from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined

from fconn.covariance.notes import nearly_complete
from fconn.errors import bullets
from fconn.inference.question import in_words
from fconn.io.store.results import Results
from fconn.report import methods, prose, tables
from fconn.report.captions import captions, edges_caption
from fconn.report.explorer import explorer_data
from fconn.report.figures import figure_name, write_figures
from fconn.report.overview import Overview

REPORT = "report.html"
ACTIONS = ("fix", "interpret", "report", "networks", "info")  # Any other note is to be checked.


def write_report(
    folder: Path, results: Results, formats: list[str], sparsity: float | None = None
) -> None:
    study, summary = Overview(results, sparsity), results.summary
    templates = Environment(
        loader=PackageLoader("fconn.report"), autoescape=True, undefined=StrictUndefined
    )
    templates.filters["number"] = tables.number
    edges, skipped = tables.edge_rows(study), [test["reason"] for test in summary["skipped_tests"]]
    paragraphs, references = methods.methods(study)
    page = templates.get_template(REPORT).render(
        summary=summary,
        study=study,
        title=_title(study),
        sample=prose.sample(study),
        synthetic=summary["command"].startswith("fconn demo"),
        was_full=any(nearly_complete(fit.support_) for fit in results.fits.values()),
        verdict=prose.verdict(study),
        points=prose.points(study),
        notes=_notes(summary["notes"], skipped),
        skipped=skipped,
        sizes=prose.network_sizes(study),
        network_notes=prose.network_notes(study),
        figures=write_figures(folder, study, formats),
        captions=captions(study),
        overall=tables.overall_rows(study),
        regions=tables.region_rows(study),
        checks={n: tables.frame_rows(c.table()) for n, c in results.checks.items() if c.made},
        tests=tables.test_rows(study),
        contrasts=_contrasts(study),
        modules=tables.module_rows(study),
        edges=edges,
        edges_caption=edges_caption(study, len(edges)),
        quality=tables.quality_rows(summary),
        **tables.people_tables(summary),
        methods=paragraphs,
        references=references,
        explorer=explorer_data(study),
    )
    (folder / REPORT).write_text(page, encoding="utf-8", errors="backslashreplace")


def _title(study: Overview) -> str:
    asked, groups = study.first.asked, in_words(list(study.fits))
    topic, contrast = asked and asked.topic, " − ".join(getattr(study.primary, "conditions", ()))
    details = filter(None, [contrast, "" if topic or groups == "all" else groups])
    return ": ".join(filter(None, [topic or "Connectivity", ", in ".join(details)]))


def _notes(notes: list[dict[str, str]], told: list[str]) -> dict[str, list[list[str]]]:
    """By what the reader should do: each note's heading, and then the items of any list."""
    grouped: dict[str, list[list[str]]] = {action: [] for action in (*ACTIONS, "check")}
    for note in notes:
        if note["text"] not in told:
            action = note["action"] if note["action"] in ACTIONS else "check"
            grouped[action].append(note["text"].split(bullets("", [""])))
    return grouped


def _contrasts(study: Overview) -> dict[str, list[str]]:
    """What each contrast after the first found, by its figure's name."""
    return {
        figure_name(study, folder): prose.edges(test, study.alpha, test.p_global <= study.alpha)
        for folder, test in list(study.tests.items())[1:]
        if getattr(test, "conditions", ())
    }

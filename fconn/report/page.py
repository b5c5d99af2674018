"""report.html: one file that needs no network."""

from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined

from fconn.covariance.notes import nearly_complete
from fconn.inference.question import in_words
from fconn.io.store.results import Results
from fconn.report import methods, prose, tables
from fconn.report.captions import captions, edges_caption
from fconn.report.explorer import explorer_data
from fconn.report.figures import write_figures
from fconn.report.overview import Overview

REPORT = "report.html"


def write_report(
    folder: Path, results: Results, formats: list[str], sparsity: float | None = None
) -> None:
    study, summary = Overview(results, sparsity), results.summary
    templates = Environment(
        loader=PackageLoader("fconn.report"), autoescape=True, undefined=StrictUndefined
    )
    templates.filters["number"] = tables.number
    edges, cautions = tables.edge_rows(study), prose.cautions(study)
    skipped = [entry["reason"] for entry in summary["skipped_tests"]]
    legends, notes = captions(study), prose.network_notes(study)
    warnings = [text for text in summary["warnings"] if text not in " ".join(cautions + skipped)]
    # This one bears on the networks alone, where their own notes say the same.
    warnings = [text for text in warnings if not text.startswith("Nearly every edge is kept")]
    paragraphs, references = methods.methods(study, sparsity)
    page = templates.get_template(REPORT).render(
        summary=summary,
        title=_title(study),
        subtitle=_subtitle(study),
        synthetic=summary["command"].startswith("fconn demo"),
        redrawn=sparsity,
        was_full=any(nearly_complete(fit.support_) for fit in results.fits.values()),
        tested=study.primary is not None,
        answer=prose.answer(study),
        cautions=[text for text in cautions if text not in legends.get("finding", ("", ""))[1]],
        warnings=warnings,
        skipped=skipped,
        sizes=prose.network_sizes(study),
        notes=notes,
        figures=write_figures(folder, study, formats),
        captions=legends,
        tests=tables.test_rows(study),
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
    test, groups = study.primary, in_words(list(study.fits))
    topic, contrast = test and test.asked.topic, " − ".join(getattr(test, "conditions", ()))
    details = filter(None, [contrast, "" if topic or groups == "all" else groups])
    return ": ".join(filter(None, [topic or "Connectivity", ", in ".join(details)]))


def _subtitle(study: Overview) -> str:
    summary = study.summary
    atlas = f" of {summary['atlas']['name']}" if summary["atlas"] else ""
    return (
        f"{len(summary['subjects']) + len(summary['uncropped_subjects']):,} "
        f"{'scans' if summary['options'].get('paired') else 'subjects'} · "
        f"{len(study.results.curves.regions):,} regions{atlas} · "
        f"fconn {summary['versions']['fconn']}"
    )

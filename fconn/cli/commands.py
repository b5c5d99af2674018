"""What each command does, and what it prints."""

import sys
from typing import Any

import matplotlib

from fconn import parallel
from fconn.cli.parser import make_parser
from fconn.errors import InputError
from fconn.io.atlas.loading import BUILT_IN
from fconn.io.store.result_files import REDRAWN
from fconn.io.store.results import Results
from fconn.report.page import REPORT
from fconn.report.prose import findings
from fconn.study import pipeline, read_cohort
from fconn.study.dry_run import dry_run
from fconn.study.options import InputOptions, StudyOptions
from fconn.study.summary import describe_left_out


def dispatch(arguments: dict[str, Any]) -> None:
    matplotlib.use("Agg")
    actions = {
        "run": _check if arguments.get("check") else _run,
        "extract": _extract,
        "report": _report,
        "demo": _demo,
        "atlases": _atlases,
    }
    with parallel.progress(True), parallel.connect(arguments.get("scheduler")):
        actions[arguments["action"]](arguments)


def _run(arguments: dict[str, Any]) -> Results:
    options = StudyOptions.from_flags(arguments)
    results = pipeline.run(options, lambda text: print(text, file=sys.stderr))
    summary = results.summary
    print(f"Estimator: {summary['estimator']['name']} ({summary['estimator']['description']}).")
    print("\n".join(findings(results)))
    if left_out := describe_left_out(
        {row["subject"]: row["reason"] for row in summary["excluded"]}
    ):
        print(left_out)
    print(f"Report: {options.output / REPORT}")
    return results


def _check(arguments: dict[str, Any]) -> None:
    text, is_well = dry_run(StudyOptions.from_flags(arguments))
    if not is_well:
        raise InputError(f"the check found faults.\n{text}")
    print(text)


def _extract(arguments: dict[str, Any]) -> None:
    count = read_cohort.extract(InputOptions.from_flags(arguments))
    print(f"{count} time series are in {arguments['output']}")


def _report(arguments: dict[str, Any]) -> None:
    pipeline.redraw(arguments["output"], arguments["sparsity"], arguments["formats"])
    if arguments["sparsity"] is not None:
        print(
            f"The graphs and their measures at this sparsity are in {arguments['output'] / REDRAWN}"
            "; the other tables still describe the run's own networks."
        )
    print(f"Report: {arguments['output'] / REPORT}")


def _demo(arguments: dict[str, Any]) -> None:
    from fconn.study import demo

    print("This demo is synthetic: made-up images with planted networks, and no real subjects.")
    folder = demo.write_cohort(arguments["output"].absolute())
    words = ["run", str(folder), "-o", str(folder.parent), "--atlas", demo.ATLAS]
    parsed = make_parser().parse_args([*words, "--group-by", "group", *demo.FLAGS])
    results = _run({**vars(parsed), "command": arguments["command"]})
    print("\n".join(demo.describe_recovery(results)))


def _atlases(arguments: dict[str, Any]) -> None:
    for name, description in BUILT_IN.items():
        print(f"{name:12} {description}")

"""The commands and their options. Nothing heavy is imported, so that --help is instant."""

import argparse
from pathlib import Path

import fconn
from fconn.study.flags.analysis import add_comparison, add_estimate, add_formats
from fconn.study.flags.cohort import add_cohort
from fconn.study.flags.inputs import add_inputs


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("fconn", description=fconn.__doc__, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"fconn {fconn.__version__}")
    commands = parser.add_subparsers(dest="action", required=True, metavar="COMMAND")

    def command(name: str, text: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=text, description=text, allow_abbrev=False)

    run = command("run", "estimate and compare each group's network, and write a report")
    add_inputs(run)
    add_cohort(run)
    add_comparison(run)
    add_estimate(run)
    add_formats(run, ["png"])
    add_inputs(command("extract", "write each scan's region curves as a table"))
    report = command("report", "redraw the figures and the report from saved results")
    report.add_argument("output", type=Path, metavar="OUT")
    report.add_argument(
        "--sparsity", type=float, metavar="SHARE", help="draw at this share of zeros"
    )
    add_formats(report, None)
    command("demo", "run on a small synthetic cohort").add_argument(
        "output", type=Path, metavar="OUT"
    )
    command("atlases", "list the built-in atlases")
    return parser

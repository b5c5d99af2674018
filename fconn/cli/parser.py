"""The commands and their options. Nothing heavy is imported, so that --help is instant."""

import argparse
import sys
from pathlib import Path
from typing import Any

import fconn
from fconn.study.flags import add_flags, flags_of
from fconn.study.options import InputOptions, StudyOptions


class _Parser(argparse.ArgumentParser):
    """Warns of an option that is given twice, and lets INPUT follow --participants."""

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self.register("action", None, _Store)
        self.given: dict[str, list[Any]] = {}

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        if args and "--participants" in args and self._lacks_inputs(args):
            # `--participants people.csv scans`: the one table is followed by INPUT.
            args = "\0".join(args).replace("--participants\0", "--participants=").split("\0")
        self.given = {}
        parsed = super().parse_known_args(args, namespace)
        for option, values in self.given.items():
            if any(value != values[-1] for value in values):
                last = (
                    " ".join(map(str, values[-1])) if isinstance(values[-1], list) else values[-1]
                )
                print(
                    f"Warning: {option} is given {len(values)} times, and only the last counts: "
                    f"{last}.",
                    file=sys.stderr,
                )
        return parsed

    def _lacks_inputs(self, args: list[str]) -> bool:
        for action in self._actions:
            if action.dest == "inputs":
                action.required = False
                found = super().parse_known_args(args)[0].inputs
                action.required = True
                return not found
        return False


class _Store(argparse.Action):
    def __call__(self, parser: Any, namespace: Any, values: Any, option: str | None = None) -> None:
        if option:
            parser.given.setdefault(self.option_strings[-1], []).append(values)
        setattr(namespace, self.dest, values)


def make_parser() -> argparse.ArgumentParser:
    parser = _Parser("fconn", description=fconn.__doc__, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"fconn {fconn.__version__}")
    commands = parser.add_subparsers(dest="action", required=True, metavar="COMMAND")

    def command(name: str, text: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=text, description=text, allow_abbrev=False)

    run = command("run", "estimate and compare each group's network, and write a report")
    add_flags(run, StudyOptions)
    add_flags(command("extract", "write each scan's region curves as a table"), InputOptions)
    report = command("report", "redraw the figures and the report from saved results")
    report.add_argument("output", type=Path, metavar="OUT", help="a results folder of `fconn run`")
    report.add_argument(
        "--sparsity",
        type=float,
        metavar="SHARE",
        help="draw the networks at this share of zeros (default: as fitted)",
    )
    formats = "file formats of the figures (default: those of the run)"
    flags_of(StudyOptions)["formats"].add_to(report, default=None, help=formats)
    command("demo", "run on a small synthetic cohort").add_argument(
        "output", type=Path, metavar="OUT", help="a new folder for the data and the results"
    )
    command("atlases", "list the built-in atlases")
    return parser

"""Every option of a study, for `fconn run` and `fconn.run_study` alike."""

import argparse

from fconn.study.flags.analysis import add_comparison, add_estimate, add_formats
from fconn.study.flags.cohort import add_cohort
from fconn.study.flags.inputs import add_inputs


def add_run(parser: argparse.ArgumentParser) -> None:
    add_inputs(parser)
    add_cohort(parser)
    add_comparison(parser)
    add_estimate(parser)
    add_formats(parser, ["png"])
    parser.add_argument(
        "--check",
        action="store_true",
        help="read only headers and tables; print what would be read, every fault, and an "
        "estimate of time and memory; write nothing",
    )

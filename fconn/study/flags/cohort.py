"""Options for participants and groups."""

import argparse


def add_cohort(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("subjects and groups").add_argument
    add(
        "--participants",
        metavar="FILE",
        help="table of subjects (default: participants.tsv in INPUT)",
    )
    add("--id-column", metavar="COLUMN", help="the table's column of IDs")
    add(
        "--na-values",
        nargs="+",
        action="extend",
        default=[],
        metavar="VALUE",
        help="more values that mean missing",
    )
    add("--where", metavar="CONDITION", help='keep subjects who meet it, such as "QC == 1"')
    add(
        "--group",
        nargs=2,
        action="append",
        default=[],
        metavar=("NAME", "CONDITION"),
        help="once per group",
    )
    add("--group-by", metavar="COLUMN", help="one group per value")
    add("--score", metavar="COLUMN", help="test a continuous score instead of groups")
    add(
        "--paired", metavar="ENTITY", help="compare each person's scans across session, task or run"
    )
    add("--combine-runs", action="store_true", help="join each subject's runs end to end")
    add(
        "--min-retained",
        type=float,
        metavar="SECONDS",
        help="left after censoring (default: half the run)",
    )
    add(
        "--max-missing",
        type=float,
        default=0.1,
        metavar="SHARE",
        help="drop a region that more subjects lack (0.1)",
    )

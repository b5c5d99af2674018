"""Options for participants and groups."""

import argparse


def add_cohort(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("subjects and groups").add_argument
    add(
        "--participants",
        nargs="+",
        action="extend",
        metavar="FILE",
        help="the table of subjects, or one per site (default: participants.tsv in INPUT)",
    )
    add(
        "--participants-sheet",
        metavar="NAME",
        help="the sheet of a participants workbook (default: the one that lists the subjects)",
    )
    add(
        "--id-column",
        metavar="COLUMN",
        help="the table's column of IDs (default: participant_id, subject, ID or the like)",
    )
    add(
        "--na-values",
        nargs="+",
        action="extend",
        default=[],
        metavar="VALUE",
        help="values that mean missing, besides n/a and its like; write --na-values=-999",
    )
    add(
        "--where",
        metavar="CONDITION",
        help='keep the subjects who meet it, such as "QC == 1"; in a table with several rows per '
        "subject it also picks the row (default: keep all)",
    )
    add(
        "--group",
        nargs=2,
        action="append",
        default=[],
        metavar=("NAME", "CONDITION"),
        help='define a group, such as patients "DX != 0"; once per group (default: one group)',
    )
    add("--group-by", metavar="COLUMN", help="make one group per value of this column")
    add("--score", metavar="COLUMN", help="test a continuous score instead of groups")
    add(
        "--paired", metavar="ENTITY", help="compare each person's scans across session, task or run"
    )
    add(
        "--combine-runs",
        action="store_true",
        help="join each subject's runs end to end (default: several runs are refused)",
    )
    add(
        "--min-retained",
        type=float,
        metavar="SECONDS",
        help="leave out subjects with less time than this after censoring (default: half the run)",
    )
    add(
        "--max-missing",
        type=float,
        default=0.1,
        metavar="SHARE",
        help="leave out a region that a larger share of subjects lack (default: 0.1)",
    )

"""Options for an atlas's grouping and its label table."""

import argparse
from collections.abc import Callable


def add_label_options(add: Callable[..., argparse.Action]) -> None:
    add(
        "--grouping",
        default="modules",
        choices=["modules", "lobes"],
        help="group regions by the atlas's modules or its lobes, in tests, figures and --modules "
        "(default: modules)",
    )
    add(
        "--atlas-sheet",
        metavar="NAME",
        help="the sheet of a label workbook (default: the one that fits the image)",
    )
    add(
        "--atlas-columns",
        action="append",
        default=[],
        metavar="ROLE=COLUMN",
        help="the label table's column for value, name, module, lobe, x, y or z, such as value=ID; "
        "once per role (default: known from the headings)",
    )

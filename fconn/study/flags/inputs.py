"""Options for finding, reading and cleaning scans."""

import argparse
import re
from itertools import permutations
from pathlib import Path
from typing import Any

from fconn.study.flags.atlas import add_label_options

ENTITIES = {
    "participant_label": "sub",
    "task": "task",
    "session": "ses",
    "run": "run",
    "space": "space",
}
_LAYOUTS = ["auto", "regions-in-columns", "regions-in-rows"]
_LAYOUTS += map(",".join, permutations(["subjects", "time", "regions"]))


def add_inputs(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "inputs", nargs="+", metavar="INPUT", help="files, globs or folders of images or tables"
    )
    parser.add_argument(
        "-o", "--output", type=Path, required=True, metavar="OUT", help="the output folder"
    )

    add = parser.add_argument_group("atlas").add_argument
    add(
        "--atlas",
        help="a name from `fconn atlases`, a label image, a CIFTI dlabel file or a table of names "
        "(default: none; images need one)",
    )
    add(
        "--atlas-table",
        metavar="FILE",
        help="names and modules for your own label image (default: the table beside it)",
    )
    add_label_options(add)
    add(
        "--atlas-dir",
        metavar="DIR",
        help="a folder with the files of shen268, for use offline (default: download them once)",
    )
    add("--modules", nargs="+", metavar="NAME", help="keep only these modules (default: all)")
    _add_choosing(parser.add_argument_group("choosing scans"))
    _add_reading(parser.add_argument_group("reading scans"))
    _add_cleaning(parser.add_argument_group("cleaning (none by default)"))

    add = parser.add_argument_group("computing").add_argument
    add("--n-jobs", type=int, metavar="N", help="local workers (default: every core)")
    add(
        "--scheduler",
        metavar="ADDRESS",
        help="send the work to this Dask cluster (default: work on this machine)",
    )


def _add_choosing(group: Any) -> None:
    for name in ENTITIES:
        usual = "the atlas's" if name == "space" else "all"
        group.add_argument(
            "--" + name.replace("_", "-"),
            nargs="+",
            metavar="LABEL",
            help=f"keep only the scans with these {ENTITIES[name]}- labels (default: {usual})",
        )
    group.add_argument(
        "--select",
        action="append",
        default=[],
        type=_entity,
        metavar="KEY=VALUE",
        help="keep only the scans with this label, such as res=2, atlas=Gordon or prefix=w; may be "
        "repeated (default: the pipeline's final output)",
    )
    group.add_argument(
        "--id-pattern",
        metavar="REGEX",
        help="its first group finds the subject's ID in a path (default: the sub- label, else the "
        "part of the path that differs)",
    )
    group.add_argument(
        "--skip-bad",
        action="store_true",
        help="leave bad files out, on record (default: stop and list them)",
    )


def _add_reading(group: Any) -> None:
    add = group.add_argument
    add(
        "--t-r",
        type=_seconds_or_column,
        metavar="SECONDS|COLUMN",
        help="the repetition time, or for `run` the participants table's column that holds each "
        "subject's (default: the sidecar's, else the header's)",
    )
    add(
        "--layout",
        default="auto",
        choices=_LAYOUTS,
        metavar="LAYOUT",
        help="regions-in-columns or regions-in-rows; for a 3D array the order of its axes, such as "
        "time,regions,subjects (default: auto, which asks when in doubt)",
    )
    add(
        "--variable",
        metavar="NAME",
        help="the variable with the signals in a MATLAB, .npz or HDF5 file (default: the only one "
        "that fits)",
    )
    add(
        "--sheet",
        metavar="NAME",
        help="the sheet with the signals in a workbook (default: the only one with numbers)",
    )
    add(
        "--columns",
        nargs="+",
        metavar="COLUMN",
        help="the regions of each table: names, patterns such as 'atlas.*', or positions such as "
        "1-116 (default: all)",
    )
    add("--mask", metavar="FILE", help="a brain mask; may hold {subject} (default: fMRIPrep's)")
    add(
        "--min-coverage",
        type=float,
        default=0.5,
        metavar="SHARE",
        help="a region with a smaller share of valid voxels is missing (default: 0.5)",
    )
    add(
        "--assume-aligned",
        action="store_true",
        help="take images to be in the atlas's space (default: check)",
    )


def _add_cleaning(group: Any) -> None:
    add = group.add_argument
    add(
        "--denoise",
        choices=["motion", "simple", "scrubbing", "compcor", "ica_aroma"],
        help="regress out the confounds that this strategy chooses",
    )
    add("--global-signal", action="store_true", help="add the global signal to the strategy")
    add(
        "--confounds",
        metavar="FILE",
        help="your own confounds, all regressed out unless --denoise chooses; holds {subject} and "
        "perhaps {session}, {task} or {run} (default for --denoise: the file beside each scan)",
    )
    add("--fd-threshold", type=float, metavar="MM", help="censor volumes that move more than this")
    add("--dummy-scans", type=int, default=0, metavar="N", help="censor the first N volumes")
    add("--detrend", action="store_true", help="remove a linear trend")
    add("--high-pass", type=float, metavar="HZ", help="filter out slower changes; 0.01 is usual")
    add("--low-pass", type=float, metavar="HZ", help="filter out faster changes; 0.08 is usual")


def _seconds_or_column(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        if re.fullmatch(r"[\d.,]+ ?(m?s|sec)?", text):
            raise argparse.ArgumentTypeError(
                f"give seconds as a plain number, such as 0.72; got {text!r}"
            ) from None
        return text


def _entity(text: str) -> tuple[str, str]:
    key, _, value = text.partition("=")
    if not (key and value):
        raise argparse.ArgumentTypeError(f"expected KEY=VALUE, such as res=2; got {text!r}")
    return key, value

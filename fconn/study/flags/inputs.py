"""Options for finding, reading and cleaning scans."""

import argparse
from pathlib import Path

ENTITIES = {
    "participant_label": "sub",
    "task": "task",
    "session": "ses",
    "run": "run",
    "space": "space",
}


def add_inputs(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "inputs", nargs="+", metavar="INPUT", help="files, globs or folders of images or tables"
    )
    parser.add_argument(
        "-o", "--output", type=Path, required=True, metavar="OUT", help="the output folder"
    )

    add = parser.add_argument_group("atlas").add_argument
    add("--atlas", help="a name from `fconn atlases`, a label image, or a CIFTI dlabel file")
    add("--atlas-table", metavar="FILE", help="names and modules for your own label image")
    add("--atlas-dir", metavar="DIR", help="a folder with the files of shen268, for use offline")
    add("--modules", nargs="+", metavar="NAME", help="keep only these modules")

    add = parser.add_argument_group("choosing and reading scans").add_argument
    for name in ENTITIES:
        add("--" + name.replace("_", "-"), nargs="+", metavar="LABEL", help="keep only these")
    add(
        "--select",
        action="append",
        default=[],
        type=_entity,
        metavar="KEY=VALUE",
        help="any other BIDS entity",
    )
    add("--id-pattern", metavar="REGEX", help="its first group finds the subject's ID in a path")
    add("--layout", default="auto", choices=["auto", "regions-in-columns", "regions-in-rows"])
    add(
        "--t-r",
        type=float,
        metavar="SECONDS",
        help="repetition time (default: sidecar, then header)",
    )
    add("--mask", metavar="FILE", help="brain mask; may hold {subject} (default: fMRIPrep's)")
    add(
        "--min-coverage",
        type=float,
        default=0.5,
        metavar="SHARE",
        help="below this a region is missing (0.5)",
    )
    add(
        "--assume-aligned",
        action="store_true",
        help="do not check that images are in the atlas's space",
    )
    add(
        "--skip-bad",
        action="store_true",
        help="leave bad files out, on record, instead of stopping",
    )

    add = parser.add_argument_group("cleaning (none by default)").add_argument
    add(
        "--denoise",
        choices=["motion", "simple", "scrubbing", "compcor", "ica_aroma"],
        help="confound strategy",
    )
    add("--global-signal", action="store_true", help="add the global signal to the strategy")
    add("--confounds", metavar="FILE", help="your own confounds; holds {subject}")
    add("--fd-threshold", type=float, metavar="MM", help="censor volumes that move more than this")
    add("--dummy-scans", type=int, default=0, metavar="N", help="censor the first N volumes")
    add("--detrend", action="store_true", help="remove a linear trend")
    add("--high-pass", type=float, metavar="HZ", help="the paper uses 0.01")
    add("--low-pass", type=float, metavar="HZ", help="the paper uses 0.08")

    add = parser.add_argument_group("computing").add_argument
    add("--n-jobs", type=int, metavar="N", help="local workers (default: every core)")
    add("--scheduler", metavar="ADDRESS", help="send the work to this Dask cluster")


def _entity(text: str) -> tuple[str, str]:
    key, _, value = text.partition("=")
    if not (key and value):
        raise argparse.ArgumentTypeError(f"expected KEY=VALUE, such as res=2; got {text!r}")
    return key, value

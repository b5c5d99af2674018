"""Which tutorials the build runs, and with what command line."""

import os
import tempfile
from functools import cache
from pathlib import Path

from fconn.study import demo

DATA = os.environ.get("FCONN_TEST_DATA")
NYU = Path(DATA, "adhd200-nyu").resolve() if DATA else None
HAS_NYU = NYU is not None and NYU.is_dir()


def runnable_pattern():
    """Without its data, the ADHD tutorial is shown with no output."""
    return r"\.py$" if HAS_NYU else r"(?<!2_adhd)\.py$"


@cache
def scratch():
    """Cached, so that the folder lasts until the build ends."""
    return tempfile.TemporaryDirectory(prefix="fconn-manual-")


def arguments(gallery_conf, script_vars):
    name = Path(script_vars["src_file"]).stem
    out = Path(scratch().name, name)
    match name:
        case "1_images_to_network" if script_vars["execute_script"]:
            words = [demo.write_cohort(out.with_name("demo")), out]
        case "2_adhd":
            words = [NYU, out, "--quick"]
        case "3_hcp":
            words = [out, "--quick"]
        case "6_predict_a_score" if HAS_NYU:
            words = [out, "--nyu", NYU]
        case _:
            words = [out]
    return [str(word) for word in words]

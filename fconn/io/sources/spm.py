"""SPM."""

import re
from pathlib import Path

from fconn.io.sources.plain import Source


class Spm(Source):
    def is_scan(self, path: Path) -> bool:
        return not re.match(r"rp_|mean.*\.(nii|img)", path.name, re.IGNORECASE)

    def is_motion_file(self, path: Path) -> bool:
        return path.name.startswith("rp_") and path.suffix == ".txt"

"""SPM: each step writes its images beside the last, with one more letter before the name."""

import re
from pathlib import Path

from fconn.io.sources.bids import Neighbours, parse_name
from fconn.io.sources.plain import Source
from fconn.io.sources.scan import Scan, kind_of

# Slice timing, reslicing, unwarping, normalization, smoothing (perhaps with its width), and the
# letters that toolboxes use for denoising and bias correction.
_STEPS = re.compile(r"(s\d*|[adimruvw])*")
_OTHER_IMAGES = re.compile(
    r"([wrs]*mean|m?w?r?c[1-6](?!\d)\D|i?y_|(beta|con|ess|spm[TF])_\d{4}\.|ResMS\.|RPV\.)",
)


class Spm(Source):
    name = "SPM"
    motion_files = ("rp_*.txt",)

    def claims(self, path: Path, near: Neighbours) -> bool:
        return kind_of(path) == "volume" and bool(_prefix(path, near))

    def is_scan(self, path: Path) -> bool:
        if kind_of(path) == "volume":
            is_tissue = re.match(r"m?w?r?c[1-6]", path.name)  # or a control's ID, such as c1_rest
            if is_tissue and not re.match(r"m?w?r?c[1-6](sub-|s[A-Z]|T1|anat|mprage)", path.name):
                return True
            return not (_OTHER_IMAGES.match(path.name) or path.name.lower().startswith("mean"))
        return not (path.name.lower().startswith("rp_") or path.name == "SPM.mat")

    def identify(self, path: Path, near: Neighbours) -> dict[str, str]:
        prefix = _prefix(path, near)
        name = parse_name(Path(path.name.removeprefix(prefix)))
        return name.entities | {"prefix": prefix, "stem": name.stem}

    def choose(self, scans: list[Scan], wanted: set[str]) -> list[Scan]:
        """The last step's images. Another branch of steps stays, to be refused as a variant."""
        if "prefix" in wanted:
            return scans
        prefixes = sorted({scan.entities.get("prefix", "") for scan in scans})
        last = max(prefixes, key=lambda prefix: ("w" in prefix, len(prefix)))
        earlier = {prefix for prefix in prefixes if prefix != last and last.endswith(prefix)}
        return [scan for scan in scans if scan.entities.get("prefix", "") not in earlier]


def _prefix(path: Path, near: Neighbours) -> str:
    """The letters before `sub-`, or before the name of the earliest image beside this one."""
    before, marker, _ = path.name.partition("sub-")
    if marker:
        return before if _STEPS.fullmatch(before) else ""
    files = near.files(path.parent)
    for length in range(min(8, len(path.name)), 0, -1):
        prefix, rest = path.name[:length], path.name[length:]
        # s11.nii is no smoothed 1.nii: a name of digits needs a step that says more than "s".
        telling = not rest[:1].isdigit() or "w" in prefix or "r" in prefix
        if telling and _STEPS.fullmatch(prefix) and (rest in files or f"{rest}.gz" in files):
            return prefix
    return ""

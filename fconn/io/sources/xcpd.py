"""XCP-D: denoised tables and images, less their dummy volumes and perhaps the censored ones."""

from pathlib import Path

from fconn.io.formats.matrices import Matrix
from fconn.io.formats.tables import read_table
from fconn.io.sources.bids import (
    Neighbours,
    Sidecar,
    acquisition,
    parse_name,
    read_sidecar,
    without_hash,
)
from fconn.io.sources.plain import Source, read_flags, stated_count
from fconn.io.sources.repetition import from_sidecar
from fconn.io.sources.scan import ReadRequest, Scan, ScanTiming, kind_of

_IMAGES = ("denoisedSmoothed", "interpolated", "denoised")  # the last is preferred
_GRID = ("space", "res", "den", "cohort")
_SIDECARS = tuple(f"_desc-{d}_bold{kind}.json" for d in _IMAGES for kind in ("", ".dtseries"))


class Xcpd(Source):
    name = "XCP-D"

    def claims(self, path: Path, near: Neighbours) -> bool:
        name = parse_name(path)
        desc = name.entities.get("desc")
        if name.is_series and ("stat" in name.entities or desc in _IMAGES):
            return True
        is_derived = kind_of(path) == "table" or desc is not None
        return is_derived and bool(near.companion(path.parent, name, ("_outliers.tsv",)))

    def is_scan(self, path: Path) -> bool:
        """Its coverage, ALFF and ReHo tables end in `_bold` too."""
        name = parse_name(path)
        return name.entities.get("stat", "mean") == "mean" or name.suffix != "bold"

    def choose(self, scans: list[Scan], wanted: set[str]) -> list[Scan]:
        if "desc" not in wanted and scans[0].kind != "table":
            scans = self.best_variant(
                scans, "desc", lambda d: d in _IMAGES and 1 + _IMAGES.index(d)
            )
        # With --combine-runs it writes each subject's runs a second time, end to end.
        joined = {
            (scan.entities["sub"], acquisition(scan.entities) - part)
            for scan in scans
            if scan.source == self.name
            for part in _repeats(scan)
        }
        return [s for s in scans if (s.entities.get("sub"), acquisition(s.entities)) not in joined]

    def matrix(self, scan: Scan, near: Neighbours, request: ReadRequest) -> Matrix:
        matrix = super().matrix(scan, near, request)
        matrix.columns = matrix.columns and list(map(without_hash, matrix.columns))
        return matrix

    def timing(self, scan: Scan, near: Neighbours, sidecar: Sidecar) -> ScanTiming:
        timing, folder, name = super().timing(scan, near, sidecar), scan.path.parent, scan.name
        # A table's sidecar may give only the word "TR", and never the slices' reference time.
        if image := near.companion(folder, name, _SIDECARS, ignore=_GRID, sharing="always"):
            stated = from_sidecar(read_sidecar(image))
            timing.delay = timing.delay or stated.delay
            if timing.t_r is None:
                timing.t_r, timing.t_r_origin = stated.t_r, "the denoised image's sidecar"
        if outliers := near.companion(folder, name, ("_outliers.tsv",)):
            timing.kept, timing.kept_origin = ~read_flags(outliers, "denoising"), outliers
        quality = near.companion(folder, name, ("linc_qc.tsv", "linc_qc.csv"), ignore=_GRID)
        removed = None if quality is None else _dummy_volumes(quality)
        timing.removed = removed or 0
        if removed is None:
            timing.doubt = (
                "XCP-D may have removed dummy volumes, and its desc-linc_qc table, which says how "
                "many, is not beside them"
            )
        if outliers is None:
            timing.doubt = "XCP-D may have cut volumes out, and no outliers.tsv is beside them"
        return timing

    def confounds(self, scan: Scan, near: Neighbours) -> Path | None:
        if scan.source != self.name:
            return None
        return near.companion(scan.path.parent, scan.name, ("_motion.tsv",))


def _repeats(scan: Scan) -> list[set[tuple[str, str]]]:
    """The sets of entities that a concatenation of this run with others would lack."""
    own = {item for item in acquisition(scan.entities) if item[0] in ("run", "dir")}
    return [own, *({item} for item in own)] if own else []


def _dummy_volumes(path: Path) -> int | None:
    table = read_table(path, labelled=True)
    names = (without_hash(name.lower()) for name in table.header or ())
    cells = dict(zip(names, table.rows[0], strict=False))
    return stated_count(cells.get("num_dummy_volumes", cells.get("nvolsremoved")))

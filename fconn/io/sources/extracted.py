"""The tables that `fconn extract` writes, each with a sidecar that says how it was made."""

from pathlib import Path
from typing import Any

import numpy as np

from fconn.atlas import Atlas
from fconn.errors import InputError, listing
from fconn.io.formats.text import read_text
from fconn.io.sources.bids import Neighbours, Sidecar, dataset_folders
from fconn.io.sources.plain import Source
from fconn.io.sources.scan import ReadRequest, Run, Scan, ScanTiming
from fconn.io.store.folder import STATE

FORMAT_VERSION = 1
SKIPPED = "skipped.json"  # in which `extract` says why it left a subject out
STALE = ".stale"  # beside a table whose scan a later `extract` could not read; it says why
SAME_PLACE = 4  # mm: the centre of a region moves less than this when its atlas is resampled


class Extracted(Source):
    name = "fconn extract"

    def claims(self, path: Path, near: Neighbours) -> bool:
        is_table = path.name.endswith("_timeseries.tsv")
        return is_table and near.once(Path.is_dir, dataset_folders(path)[-1] / STATE / "extract")

    def signed(self, sidecar: Sidecar) -> bool:
        return "fconn" in sidecar

    def timing(self, scan: Scan, near: Neighbours, sidecar: Sidecar) -> ScanTiming:
        timing = super().timing(scan, near, sidecar)
        if isinstance(own := sidecar.get("fconn"), dict):
            timing.doubt, timing.lost = own.get("ClockDoubt", ""), own.get("ClockLost", False)
            timing.delay = own.get("Delay", 0)
        return timing

    def annotate(self, run: Run, near: Neighbours, sidecar: Sidecar, request: ReadRequest) -> None:
        if "fconn" not in sidecar:
            run.notes.append("These tables have lost the sidecars that `fconn extract` gave them")
            return
        try:
            restore(run, sidecar["fconn"])
            atlas = request.atlas
            if atlas is not None and atlas.reads != "table" and not atlas.is_individual:
                _check_atlas(run, sidecar["fconn"], atlas)
            origins = [Path(path) for path in sidecar.get("Sources", ())]
        except InputError:
            raise
        except (KeyError, TypeError, IndexError, ValueError, AttributeError) as error:
            raise InputError(
                f"its sidecar is not as `fconn extract` wrote it ({error!r}). Extract it again."
            ) from None
        path = run.scan.path
        if marker := near.file(path.parent, path.stem + STALE):
            run.unusable = read_text(marker).strip() or f"{marker} marks its table as out of date"
        elif any(p.is_file() and p.stat().st_mtime > path.stat().st_mtime + 2 for p in origins):
            run.notes.append("Their scans have changed since these tables were extracted")


def restore(run: Run, own: dict[str, Any]) -> None:
    """Put back what a sidecar's "fconn" entry records."""
    if own["FormatVersion"] > FORMAT_VERSION:
        raise InputError("it was written by a newer fconn. Upgrade to read it.")
    modules, motion = _per_region(run, own, "Modules"), own["MeanFramewiseDisplacement"]
    run.modules = run.modules or (None if modules is None else tuple(modules.tolist()))
    run.coords = _per_region(run, own, "Coordinates") if run.coords is None else run.coords
    run.coverage = _per_region(run, own, "Coverage")
    run.motion = np.nan if motion is None else float(motion)
    moves = own.get("FramewiseDisplacement") or ()
    run.displacement = np.array(moves, float) if len(moves) == len(run.values) else None
    run.notes += own["Notes"]
    run.unusable, run.processing = own["Unusable"], own["Options"]
    run.starts = tuple(own.get("RunStarts", run.starts))
    if not run.event_file and own.get("Events") and Path(own["Events"]).exists():
        run.event_file = Path(own["Events"])


def _per_region(run: Run, own: dict[str, Any], key: str) -> Any:
    stored = own["Regions"]
    place = {name: index for index, name in enumerate(stored["Names"])}
    known = stored[key] is not None and set(run.regions) <= set(place)
    return np.array([stored[key][place[name]] for name in run.regions]) if known else None


def _check_atlas(run: Run, own: dict[str, Any], atlas: Atlas) -> None:
    """Columns named 1, 2, 3 join any atlas, so the regions' places must show that it is theirs."""
    made, regions = own["Options"][0], own["Regions"]
    used, kind, radii = made["atlas"], made.get("atlas_kind", "labels"), made.get("radii")
    if atlas.kind == kind == "spheres" and radii != sorted(set(atlas.shapes)):
        raise InputError(
            f"it was extracted from spheres of {listing(radii)} mm. Give that radius (--radius), "
            "or the scans themselves."
        )
    differs, is_other = used not in (None, atlas.name), False
    if atlas.kind == "spheres" and kind != "spheres":
        pass  # A table of coordinates may name any regions.
    elif used is not None and atlas.kind != kind and run.coverage is not None:
        differs = is_other = True
    elif regions["Coordinates"] is not None and atlas.coords is not None:
        by_name = dict(zip(regions["Names"], regions["Coordinates"], strict=True))
        moves = [
            np.linalg.norm(by_name.get(name, by_name.get(str(label), place)) - place)
            for name, label, place in zip(atlas.regions, atlas.labels, atlas.coords, strict=True)
        ]
        differs = bool(max(moves) > 0.01)
        is_other = all(map(str.isdigit, regions["Names"])) or bool(np.median(moves) > SAME_PLACE)
    if differs and is_other:
        raise InputError(
            f"it was extracted with another label image ({used}) than that of atlas {atlas.name}. "
            "Give the scans themselves, or leave out the atlas."
        )
    if differs:
        run.notes.append(
            f"These tables were extracted with another label image ({used}); atlas {atlas.name} "
            "only names their columns"
        )

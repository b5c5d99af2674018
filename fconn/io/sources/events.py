"""Which events belong to a scan: a BIDS table, in its dataset or the raw one; or HCP's EVs."""

from pathlib import Path

from fconn.io.sources.bids import Neighbours, dataset_folders
from fconn.io.sources.scan import Scan
from fconn.io.sources.subjects import same_label

_INSIDE = ("sourcedata/raw", "sourcedata/rawbids", "sourcedata")
_BESIDE = ("rawbids", "rawdata", "raw", "bids", "BIDS")


def find_events(scan: Scan, near: Neighbours) -> Path | None:
    """The nearest table whose entities are all the scan's: the inheritance rule of BIDS."""
    if scan.image is not None:
        return None
    if own := near.file(scan.path.parent, f"{scan.name.stem}_events.tsv"):
        return own
    folder = scan.path.parent
    if folder.name.startswith("tfMRI_") and folder.name in scan.path.name:
        return folder / "EVs" if (folder / "EVs").is_dir() else None
    entities = scan.entities | scan.name.entities
    folders = dataset_folders(scan.path)
    for raw in near.once(_raw_datasets, folders[-1]):
        subject = raw / f"sub-{entities.get('sub')}"
        session = subject / f"ses-{entities['ses']}" if "ses" in entities else subject
        folders += [session / "func", session, subject, raw]
    for folder in dict.fromkeys(folders):
        fitting = [
            (len(other.entities), path)
            for path, other in near.named(folder, entities.get("sub"), "events")
            if other.extension == ".tsv"
            and all(same_label(entities.get(key, ""), v) for key, v in other.entities.items())
        ]
        if fitting:
            best = [path for count, path in fitting if count == max(fitting)[0]]
            return best[0] if len(best) == 1 else None
    return None


def _raw_datasets(root: Path) -> list[Path]:
    """Where the raw data of the derivative at `root` may be, the likeliest first."""
    candidates = [root / name for name in _INSIDE]
    for folder in (root, *root.parents):
        if folder.name == "derivatives":
            candidates += [folder.parent / name for name in ("", *_INSIDE, *_BESIDE)]
            break
    candidates += [root.parent / name for name in _BESIDE]
    return [folder for folder in candidates if folder.is_dir()]

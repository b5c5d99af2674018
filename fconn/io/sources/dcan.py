"""DCAN's pipeline, as in ABCD: uncensored series, with a mask of volumes for each threshold."""

from pathlib import Path

import numpy as np

from fconn.errors import InputError
from fconn.io.formats.arrays import read_arrays
from fconn.io.sources.bids import Neighbours
from fconn.io.sources.plain import Source
from fconn.io.sources.scan import Scan

UNAPPLIED_MASK = (
    "A motion mask lies beside these scans, and no volume is censored by it: choose its threshold "
    "with --fd-threshold (fd_threshold of extract_curves)"
)


class Dcan(Source):
    name = "DCAN"
    motion_files = ("*motion_mask.mat", "*power_2014_FD_only.mat")

    def confounds(self, scan: Scan, near: Neighbours) -> Path | None:
        # Its other mask, `desc-filteredwithoutliers`, has further fields and the same frames.
        endings = ("_desc-filtered_motion_mask.mat", "_motion_mask.mat")
        found = (near.companion(scan.path.parent, scan.name, (ending,)) for ending in endings)
        return next(filter(None, found), None)


def is_motion_mask(source: object) -> bool:
    return isinstance(source, str | Path) and Dcan().is_motion_file(str(source))


def read_motion_mask(path: Path, threshold: float, n_volumes: int) -> np.ndarray:
    """The volumes that the pipeline keeps at this threshold of framewise displacement."""
    arrays = read_arrays(path)
    levels, masks = (arrays.get(f"motion_data.{key}") for key in ("FD_threshold", "frame_removal"))
    if levels is None or masks is None:
        raise InputError(f"{path} lacks motion_data, with its FD_threshold and frame_removal.")
    levels, masks = np.ravel(levels), masks if isinstance(masks, list) else [masks]
    if not len(found := np.flatnonzero(np.isclose(levels, threshold))):
        raise InputError(
            f"{path} has no mask for {threshold:g} mm; its {len(levels)} thresholds run from "
            f"{levels.min():g} to {levels.max():g} mm."
        )
    if len(removed := np.ravel(masks[found[0]])) != n_volumes:
        raise InputError(f"{path} is for {len(removed)} volumes, and the scan has {n_volumes}.")
    return removed == 0

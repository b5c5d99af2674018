"""HALFpipe: tables and images less their dummy volumes, whose number is in the sidecar."""

from pathlib import Path

from fconn.io.sources.bids import Neighbours, Sidecar, parse_name
from fconn.io.sources.giga import SCRUBBED
from fconn.io.sources.plain import Source, stated_count
from fconn.io.sources.scan import Scan, ScanTiming


class Halfpipe(Source):
    name = "HALFpipe"
    motion_key = "FDMean"
    cleans_confounds = True
    saved_from_zero = True

    def claims(self, path: Path, near: Neighbours) -> bool:
        name = parse_name(path)
        return name.is_series and bool({"feature", "setting"} & name.entities.keys())

    def signed(self, sidecar: Sidecar) -> bool:
        keys = {"Setting", "SamplingFrequency", "DummyScans", "ScanStart"} & sidecar.keys()
        return len(keys) > 1 and bool(keys & {"Setting", "ScanStart"})

    def timing(self, scan: Scan, near: Neighbours, sidecar: Sidecar) -> ScanTiming:
        if self.signed(sidecar) and SCRUBBED not in sidecar:
            # It writes seconds under this key. A converter that adds the other one makes it Hz.
            sidecar = sidecar | {"SamplingFrequency": None}
        timing = super().timing(scan, near, sidecar)
        removed, start = stated_count(sidecar.get("DummyScans")), sidecar.get("ScanStart")
        if removed is None and isinstance(start, int | float) and (timing.t_r or start == 0):
            removed = stated_count(round(start / (timing.t_r or 1), 2))
        timing.removed = removed or 0
        if removed is None:
            timing.doubt = "HALFpipe removes dummy volumes, and no sidecar gives their DummyScans"
        if "motion_outlier" in str(sidecar.get("Setting")):
            timing.notes.append(
                "HALFpipe regressed out the volumes of high motion, which are not censored: they "
                "count as observed, with values near each region's mean. To censor them, give its "
                "fmriprep folder, with --denoise scrubbing"
            )
        return timing

"""giga_connectome: tables from which scrubbed volumes are cut, with only their number on record."""

from pathlib import Path

from fconn.io.sources.bids import Neighbours, Sidecar, parse_name
from fconn.io.sources.plain import Source, stated_count
from fconn.io.sources.scan import ReadRequest, Run, Scan, ScanTiming

SCRUBBED = "NumberOfVolumesDiscardedByMotionScrubbing"
_UNSTEADY = "NumberOfVolumesDiscardedByNonsteadyStatesDetector"


class Giga(Source):
    name = "giga_connectome"
    motion_key = "MeanFramewiseDisplacement"

    def claims(self, path: Path, near: Neighbours) -> bool:
        name = parse_name(path)
        desc = name.entities.get("desc", "")
        return name.suffix == "timeseries" and desc.startswith("denoise") and desc[7:8].isupper()

    def signed(self, sidecar: Sidecar) -> bool:
        is_converted = "Setting" in sidecar  # from HALFpipe, which cuts no scrubbed volume out
        return (SCRUBBED in sidecar or _UNSTEADY in sidecar) and not is_converted

    def timing(self, scan: Scan, near: Neighbours, sidecar: Sidecar) -> ScanTiming:
        timing = super().timing(scan, near, sidecar)
        timing.removed = (unsteady := stated_count(sidecar.get(_UNSTEADY))) or 0
        if sidecar.get(SCRUBBED, "scrub" in scan.entities.get("desc", "").lower()):
            timing.mark_scrubbed(
                self.name, "Use a strategy without scrubbing, or fMRIPrep's images"
            )
        elif unsteady is None:
            timing.doubt = "their sidecars do not say how many first volumes were removed"
        return timing

    def annotate(self, run: Run, near: Neighbours, sidecar: Sidecar, request: ReadRequest) -> None:
        if run.timing.lost:
            run.censoring.append("giga_connectome cut scrubbed volumes out, at unknown times")

"""HALFpipe: its tables are plain ones, but for what their sidecars mean by a frequency."""

from pathlib import Path
from typing import Any

from fconn.io.sources.bids import Neighbours
from fconn.io.sources.plain import Source
from fconn.io.sources.scan import Scan, Timing


class Halfpipe(Source):
    name = "HALFpipe"

    def claims(self, path: Path, near: Neighbours) -> bool:
        return False

    def signed(self, sidecar: dict[str, Any]) -> bool:
        return "Setting" in sidecar and "SamplingFrequency" in sidecar

    def timing(self, scan: Scan, near: Neighbours, sidecar: dict[str, Any]) -> Timing:
        # It writes seconds under this key, and converters put Hz there, so it could be either.
        return super().timing(scan, near, sidecar | {"SamplingFrequency": None})

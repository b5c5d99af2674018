"""The tables that `fconn extract` writes."""

from dataclasses import replace
from typing import Any

import numpy as np

from fconn.errors import InputError
from fconn.io.sources.plain import Source
from fconn.io.sources.scan import Run

FORMAT_VERSION = 1
SKIPPED = "skipped.json"  # in which `extract` says why it left a subject out


class Own(Source):
    def annotate(self, run: Run, sidecar: dict[str, Any]) -> Run:
        """Add what fconn's own sidecars record."""
        own = sidecar.get("fconn")
        if own is None:
            return run
        if own["FormatVersion"] > FORMAT_VERSION:
            raise InputError("it was written by a newer fconn. Upgrade to read it.")
        motion, stored = own["MeanFramewiseDisplacement"], own["Regions"]
        place = {name: index for index, name in enumerate(stored["Names"])}

        def per_region(key: str) -> Any:
            known = stored[key] is not None and set(run.regions) <= set(place)
            return np.array([stored[key][place[name]] for name in run.regions]) if known else None

        modules = per_region("Modules")
        return replace(
            run,
            modules=run.modules or (None if modules is None else tuple(modules.tolist())),
            coords=per_region("Coordinates") if run.coords is None else run.coords,
            coverage=per_region("Coverage"),
            motion=np.nan if motion is None else motion,
            notes=run.notes + own["Notes"],
            unusable=own["Unusable"],
            processing=own["Options"],
        )

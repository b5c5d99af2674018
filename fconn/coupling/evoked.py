"""Each scan's own response to its own events, regressed out of its curves."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from fconn.coupling.contrast_values import evoked_bases
from fconn.coupling.scans import Scans, z_scored
from fconn.coupling.task_design import regressors
from fconn.errors import warn

LARGEST_SHARE = 0.6  # of a scan's volumes, that the response's model may take


def remove_own_response(
    scans: Scans, events: Sequence[pd.DataFrame], run_starts: Sequence[Sequence[float]] | None
) -> None:
    """In place. Groups play no part, and scans may have any events in any order."""
    merged = False
    for i, table in enumerate(events):
        conditions, seen = sorted(set(table["trial_type"])), scans.observed[i : i + 1]
        waves = regressors(table, conditions, scans.times, run_starts[i] if run_starts else ())
        # With a condition for each trial, nothing would be left of the scan.
        for model in (waves, np.hstack([waves[..., 0], waves.sum(axis=1)]), waves.sum(axis=1)):
            columns = np.column_stack([np.ones(len(waves)), model.reshape(len(waves), -1)])
            basis = evoked_bases(columns[None], seen)
            if basis.any(axis=1).sum() <= LARGEST_SHARE * seen.sum():
                break
            merged = True
        curves = scans.curves[i : i + 1]
        curves[:] = z_scored(curves - curves @ basis @ basis.mT, seen)
    if merged:
        warn(
            "Some scans have too few volumes to give each condition a response of its own shape, "
            "so their conditions shared one. Merge conditions that need not be told apart.",
            "interpret",
        )

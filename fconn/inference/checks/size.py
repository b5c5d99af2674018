"""The strongest differences as found in half of the subjects, and as measured in the others."""

import numpy as np

from fconn.inference.checks.result import Check, not_made, worded
from fconn.inference.checks.scoring import Finding, Slope, cleared, slope

SPLITS, MAX_CHOSEN = 10, 10


def check_size(finding: Finding) -> Check:
    design, masks = finding.design, finding.halves(SPLITS)
    count = min(finding.count, MAX_CHOSEN, finding.values.shape[2])
    slopes = np.empty((2, len(masks), 1 + count, 3))  # found and measured; of all, and by rank
    for split, pattern in enumerate(finding.patterns(masks, count)):
        readings = pattern.readings(finding.values)
        columns = np.column_stack([pattern.x, readings.mean(axis=1), readings])
        for side, rows in enumerate([masks[split], ~masks[split]]):
            x, *ys = cleared(design, columns, rows).T
            slopes[side, split] = [slope(x, y, design) for y in ys]
    usable = np.isfinite(slopes).all(axis=(0, 2, 3))
    if not usable.any():
        return not_made("size", "small_halves")
    # A mean over splits varies no more than one split does, so one split's error is safe.
    found, measured = ([Slope(*one) for one in side] for side in slopes[:, usable].mean(axis=1))
    cells = measured[0].cells()
    passed = True if measured[0].holds else False if measured[0].p > 0.75 else None
    rows = [
        {"rank": rank, "found": found[rank].estimate, **measured[rank].cells()}
        for rank in range(1, 1 + count)
    ]
    facts = {"measure": finding.wording.name, "unit": finding.wording.unit, "n_chosen": count}
    facts |= {"found": found[0].estimate, "measured": cells.pop("estimate"), **cells}
    drawn, label = {"noun": finding.noun}, finding.wording.label
    return worded("size", passed, facts, rows, drawn, label=label, halves=usable.sum(), **drawn)

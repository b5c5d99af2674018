"""The strongest differences as found in half of the subjects, and as measured in the others."""

import numpy as np

from fconn.inference.checks.finding import Finding, Slope, cleared, slope
from fconn.inference.checks.result import Check, as_columns, not_made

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
        return not_made("size", "half of the subjects are too few to measure the effect")
    # A mean over splits varies no more than one split does, so one split's error is safe.
    found, measured = ([Slope(*one) for one in side] for side in slopes[:, usable].mean(axis=1))
    cells = measured[0].cells()
    strongest = f"{count} strongest {finding.noun}s" if count > 1 else f"strongest {finding.noun}"
    sizes = found[0].estimate, *cells.values()
    first, second, low, high = (f"{size:.2g}".replace("-", "\N{MINUS SIGN}") for size in sizes)
    text = (
        f"The effect on the {strongest} ({finding.wording.label}, in {finding.wording.unit}) is "
        f"{first} in the half of the subjects that made the choice, and {second} (95% CI {low} to "
        f"{high}) in the other half"
    )
    passed = True if measured[0].holds else False if measured[0].p > 0.75 else None
    ending = {True: "", False: ", so it does not repeat", None: ", which is too few to confirm it"}
    rows = [
        {"rank": rank, "found": found[rank].estimate, **measured[rank].cells()}
        for rank in range(1, 1 + count)
    ]
    facts = {"measure": finding.wording.name, "unit": finding.wording.unit, "n_chosen": count}
    facts |= {"found": found[0].estimate, "measured": cells.pop("estimate"), **cells}
    caption = (
        f"The strongest {finding.noun}s were chosen in one half of the subjects, and their effect "
        f"measured there and in the other half, with its 95% interval. Means over {usable.sum()} "
        "such halves are shown. Plan a new study by the second."
    )
    text += f"{ending[passed]}."
    return Check("size", passed, text, facts, as_columns(rows), {"noun": finding.noun}, caption)

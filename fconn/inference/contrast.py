"""The test of a contrast between two conditions, from events that are already read."""

from dataclasses import replace

import numpy as np

from fconn.coupling.contrast_values import condition_values, evoked_bases
from fconn.coupling.scans import Scans
from fconn.coupling.task_design import BASELINE, parse_contrast, regressors, volumes_in
from fconn.curves import Curves
from fconn.errors import InputError, bullets, listing, warn
from fconn.inference.data import TestData
from fconn.inference.designs import Design
from fconn.inference.edge_test import edge_test
from fconn.inference.findings import CouplingComparison
from fconn.inference.permutations import Permutations

MIN_VOLUMES = 5  # in each condition
MIN_FREE_VOLUMES = 15  # once the evoked response is removed
MAX_LEFT_OUT = 0.2


def contrast_test(data: TestData, design: Design, permutations: Permutations) -> CouplingComparison:
    curves, events, contrast = data.curves, data.events, data.contrast or ""
    conditions = sorted({name for table in events for name in table["trial_type"].unique()})
    names = parse_contrast(contrast, conditions)
    first, second = (conditions.index(name) if name in conditions else None for name in names)
    starts = curves.run_starts or [()] * len(curves)
    designs = np.array(
        [
            regressors(own, conditions, curves.times, runs)
            for own, runs in zip(events, starts, strict=True)
        ],
        dtype=np.float32,
    )
    left_out = _unusable(curves, designs, dict(zip(names, (first, second), strict=True)))
    if left_out:
        kept = np.array([subject not in left_out for subject in curves.subjects])
        data, designs, design = data.select(kept), designs[kept], design.select(kept)
    values = condition_values(
        Scans.from_curves(data.curves),
        designs,
        (first, second),
        design.response_columns(),
        design.amplitude_columns(),
    )
    result = edge_test("conditions", values, data, design, permutations)
    result.details["left_out"] = left_out
    return _with_conditions(result, names)


def _unusable(curves: Curves, designs: np.ndarray, named: dict[str, int | None]) -> dict[str, str]:
    """Subjects who cannot give the contrast. A few are left out; more is an error."""
    reasons = {}
    for subject, design, observed in zip(curves.subjects, designs, curves.observed, strict=True):
        for name, index in named.items():
            if (count := volumes_in(design[:, :, 0], observed, index)) < MIN_VOLUMES:
                unlabelled = " (time outside all events)" * (name == BASELINE and index is None)
                reasons[subject] = (
                    f"condition {name!r}{unlabelled} has too few volumes: {count} are observed, "
                    f"and {MIN_VOLUMES} are needed"
                )
        used = evoked_bases(design.reshape(1, len(design), -1), observed[None]).any(axis=1).sum()
        if subject not in reasons and observed.sum() - used < MIN_FREE_VOLUMES:
            reasons[subject] = (
                f"too few volumes: removing the response to {design.shape[1]} conditions takes "
                f"{used} of {observed.sum()}; merge conditions that the contrast does not need"
            )
    by_reason: dict[str, list[str]] = {}
    for subject, reason in reasons.items():
        by_reason.setdefault(reason, []).append(subject)
    lines = [f"subjects {listing(who, 4)}: {why}" for why, who in list(by_reason.items())[:8]]
    if len(reasons) > MAX_LEFT_OUT * len(curves):
        raise InputError(
            bullets(f"{len(reasons)} of {len(curves)} subjects cannot give this contrast:", lines)
        )
    if reasons:
        warn(bullets("Left out of the contrast:", lines))
    return reasons


def _with_conditions(result: CouplingComparison, names: tuple[str, str]) -> CouplingComparison:
    """In one group, the two conditions take the place of the levels."""
    result = replace(
        result,
        conditions=names,
        parts={name: _with_conditions(part, names) for name, part in result.parts.items()},
        by_module=result.by_module and _with_conditions(result.by_module, names),
    )
    if len(result.levels) > 1 or result.condition_values is None:
        return result
    higher = (result.estimate > 0).astype(np.int8)
    return replace(
        result,
        levels=names[::-1],
        strengths=result.condition_values[::-1, 0],
        condition_values=None,
        larger=higher,
        smaller=1 - higher,
    )

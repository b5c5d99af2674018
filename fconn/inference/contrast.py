"""The test of a contrast between conditions, from events that are already read."""

from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from fconn.coupling.contrast_values import condition_values, evoked_bases, is_estimable
from fconn.coupling.scans import Scans
from fconn.coupling.task_design import Contrast, parse_contrast, regressors, volumes_in
from fconn.coupling.values import EdgeValues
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


class Contrasted(NamedTuple):
    """A contrast's values, with the data and design of the scans that can give them."""

    data: TestData
    design: Design
    values: EdgeValues  # Row 0 is the difference in Fisher z.
    names: tuple[str, str]  # of what is added and what is subtracted
    left_out: dict[str, str]  # with the reasons


class Regressors(NamedTuple):
    contrast: Contrast
    waves: np.ndarray  # (kept scans, T, conditions, kernels)
    kept: np.ndarray  # (n,)
    left_out: dict[str, str]


def contrast_test(data: TestData, design: Design, permutations: Permutations) -> CouplingComparison:
    own = contrasted(data, design)
    result = edge_test("conditions", own.values, own.data, own.design, permutations)
    result.details["left_out"] = own.left_out
    return _with_conditions(result, own.names)


def check_contrast(data: TestData, design: Design) -> None:
    """Refuse a contrast that the events lack, or that too few of the scans can give."""
    if not (kept := _regressors(data).kept).all():
        design.select(kept)


def contrasted(data: TestData, design: Design, label_free: bool = False) -> Contrasted:
    """With `label_free`, the design plays no part in cleaning the curves."""
    contrast, waves, kept, left_out = _regressors(data)
    if left_out:
        data, design = data.select(kept), design.select(kept)
    columns = design.response_columns(), design.amplitude_columns()
    if label_free:
        columns = (np.full((len(waves), 1), len(waves) ** -0.5),) * 2
    values = condition_values(Scans.from_curves(data.curves), waves, contrast, *columns)
    return Contrasted(data, design, values, contrast.names, left_out)


def _regressors(data: TestData) -> Regressors:
    curves, events = data.curves, data.events
    conditions = sorted({name for table in events for name in table["trial_type"].unique()})
    columns = {name for table in events for name in table} - {"onset", "duration", "trial_type"}
    contrast = parse_contrast(data.contrast or "", conditions, sorted(columns))
    heights = contrast.modulator.heights(events) if contrast.modulator else [None] * len(events)
    each = zip(events, curves.run_starts or [()] * len(curves), heights, strict=True)
    waves = np.array(
        [regressors(own, conditions, curves.times, runs, z) for own, runs, z in each], np.float32
    )
    left_out = _unusable(curves, waves, contrast)
    kept = np.array([subject not in left_out for subject in curves.subjects])
    return Regressors(contrast, waves[kept], kept, left_out)


def _unusable(curves: Curves, designs: np.ndarray, contrast: Contrast) -> dict[str, str]:
    """Subjects who cannot give the contrast. A few are left out; more is an error."""
    places = {name: index for index, name in enumerate(contrast.conditions)}
    named = {name: places.get(name) for side in contrast.sides for name in side.weights}
    estimable = is_estimable(designs[..., 0], curves.observed, contrast)
    cause = "its conditions always coincide with others"
    if contrast.modulator:
        cause = f"{contrast.modulator.column!r} is missing, or does not vary among the events"
    reasons = dict.fromkeys(compress(curves.subjects, ~estimable), cause)
    for subject, design, observed in zip(curves.subjects, designs, curves.observed, strict=True):
        expected = design[:, : len(places), 0]
        for name, index in named.items():
            if (count := volumes_in(expected, observed, index)) < MIN_VOLUMES:
                unlabelled = " (time outside all events)" if index is None else ""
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

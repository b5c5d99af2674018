"""The test of a contrast between conditions, from events that are already read."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import compress, groupby
from operator import attrgetter
from typing import NamedTuple

import numpy as np
import pandas as pd

from fconn.coupling.contrast_values import (
    clean_for_contrasts,
    condition_values,
    evoked_bases,
    is_estimable,
)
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


def check_contrast(contrast: str | Sequence[str], events: Sequence[pd.DataFrame]) -> Contrast:
    """Read a contrast, and refuse it if the events lack what it names."""
    conditions = sorted({name for table in events for name in table["trial_type"].unique()})
    columns = {name for table in events for name in table} - {"onset", "duration", "trial_type"}
    parsed = parse_contrast(contrast, conditions, sorted(columns))
    if parsed.modulator:
        parsed.modulator.heights(events)
    return parsed


def contrast_test(data: TestData, design: Design, permutations: Permutations) -> CouplingComparison:
    return _tested(next(contrasted(data, design, [data.contrast or ""])), permutations)


def contrast_tests(
    data: TestData, design: Design, permutations: Permutations, contrasts: Sequence[str]
) -> dict[str, CouplingComparison]:
    """Each result is what that contrast gives alone."""
    each = zip(contrasts, contrasted(data, design, contrasts), strict=True)
    return {text: _tested(own, permutations) for text, own in each}


def _tested(own: Contrasted, permutations: Permutations) -> CouplingComparison:
    result = edge_test("conditions", own.values, own.data, own.design, permutations)
    result.details["left_out"] = own.left_out
    return _with_conditions(result, own.names)


def contrasted(
    data: TestData,
    design: Design,
    contrasts: Sequence[str | Sequence[str]],
    label_free: bool = False,
) -> Iterator[Contrasted]:
    """Neighbours that keep the same scans and have the same modulator share one cleaning.

    With `label_free`, the design plays no part in that cleaning.
    """
    parsed = [check_contrast(contrast, data.events) for contrast in contrasts]
    for modulator, alike in groupby(parsed, key=attrgetter("modulator")):
        heights = modulator.heights(data.events) if modulator else [None] * len(data.events)
        curves, conditions = data.curves, parsed[0].conditions
        each = zip(data.events, curves.run_starts or [()] * len(curves), heights, strict=True)
        waves = [regressors(own, conditions, curves.times, runs, z) for own, runs, z in each]
        designs = np.array(waves, dtype=np.float32)
        judged = [(contrast, _unusable(curves, designs, contrast)) for contrast in alike]
        for unusable, sharing in groupby(judged, key=lambda pair: set(pair[1])):
            kept = np.array([subject not in unusable for subject in curves.subjects])
            part, own = (data.select(kept), design.select(kept)) if unusable else (data, design)
            columns = own.response_columns(), own.amplitude_columns()
            if label_free:
                columns = (np.full((kept.sum(), 1), kept.sum() ** -0.5),) * 2
            scans = Scans.from_curves(part.curves)
            remover = clean_for_contrasts(scans, designs[kept], *columns)
            for contrast, left_out in sharing:
                values = condition_values(scans, remover, designs[kept], contrast)
                yield Contrasted(part, own, values, contrast.names, left_out)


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

"""The repetition time (TR): from the user, the pipeline's records or the header."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from fconn.errors import InputError
from fconn.io.sources.bids import Sidecar
from fconn.io.sources.scan import Scan, ScanTiming
from fconn.io.sources.subjects import entries_by_subject

RepetitionTimes: TypeAlias = float | Sequence[float] | Mapping[str, float] | None
PLAUSIBLE_TR = (0.02, 30.0)  # seconds
GIVEN = "the t_r option"  # the origin of a repetition time that the user gave


def check_t_r(value: Any, source: str) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{source} gives a repetition time (TR) of {value!r}, not a number.")
    if not PLAUSIBLE_TR[0] <= float(value) <= PLAUSIBLE_TR[1]:
        raise InputError(
            f"{source} gives a repetition time (TR) of {float(value):g} s, which is not plausible; "
            "milliseconds, perhaps? Give it in seconds with t_r (--t-r)."
        )
    return float(value)


def assign_t_r(t_r: Any, scans: list[Scan]) -> None:
    """Hand out one value for all, a list by scan or by subject, or a mapping by subject.

    None or NaN leaves a scan's to its sidecar or header.
    """
    subjects = list(dict.fromkeys(scan.subject for scan in scans))
    if isinstance(t_r, Mapping | pd.Series):
        values = entries_by_subject("t_r", t_r, scans)
    elif isinstance(t_r, list | tuple) or np.ndim(t_r) == 1:
        if len(t_r) not in (len(scans), len(subjects)):
            raise InputError(
                f"t_r has {len(t_r)} entries, for {len(scans)} scans of {len(subjects)} subjects. "
                "Give one for each, or a mapping by subject."
            )
        by_subject = dict(zip(subjects, t_r, strict=False))
        values = list(t_r) if len(t_r) == len(scans) else [by_subject[s.subject] for s in scans]
    else:
        values = [None if t_r is None else check_t_r(t_r, "t_r")] * len(scans)
    for scan, value in zip(scans, values, strict=True):
        if pd.isna(value) is not True:
            scan.given_t_r = check_t_r(value, f"t_r for subject {scan.subject}")


def from_sidecar(sidecar: Sidecar) -> ScanTiming:
    """What the standard keys of BIDS say."""
    stated, rate = sidecar.get("RepetitionTime"), sidecar.get("SamplingFrequency")
    if stated is not None and not isinstance(stated, int | float):
        raise InputError(f"its sidecar's RepetitionTime, {stated!r}, is not a number.")
    if stated is None and isinstance(rate, int | float) and rate > 0:
        stated = 1 / rate
    timing = ScanTiming(stated)
    if isinstance(start := sidecar.get("StartTime"), int | float):
        timing.delay = start  # Slice-timing correction moves every slice to this moment.
    if (onsets := sidecar.get("VolumeTiming")) is not None:
        if not isinstance(onsets, list) or not all(isinstance(t, int | float) for t in onsets):
            raise InputError("its sidecar's VolumeTiming is not a list of numbers.")
        steps = np.diff(onsets)
        if len(steps) and np.ptp(steps) > 0.01 * steps.mean():
            span = f"{steps.min():g} to {steps.max():g} s"
            timing.uneven = f"its sidecar's VolumeTiming puts volumes {span} apart"
        elif len(steps):
            timing.t_r = stated or round(float(steps.mean()), 6)
    return timing


def resolve_t_r(
    explicit: float | None, timing: ScanTiming, header: float | None
) -> tuple[float | None, str, list[str]]:
    """The explicit value, else the pipeline's, else the header's; its origin; and any doubts."""
    if timing.uneven and explicit is None:
        raise InputError(
            f"{timing.uneven}, and fconn reads evenly spaced scans. Give t_r (--t-r) to treat it "
            "as one; in Python, Curves(values, times) then takes the true times."
        )
    sources = {GIVEN: explicit, timing.t_r_origin: timing.t_r, "the header": header}
    known = [(source, value) for source, value in sources.items() if value]
    if not known:
        return None, "", list(timing.notes)
    source, value = known[0]
    t_r = check_t_r(value, source)
    notes = timing.notes + [
        f"The repetition time (TR) is {t_r:g} s by {source} but {other:g} s by {where}; "
        f"using {t_r:g} s"
        for where, other in known[1:]
        if abs(other - t_r) > 1e-3 * t_r
    ]
    if source == "the header" and t_r == 1:
        notes.append(
            "The header's repetition time (TR) of 1 s may be a default: check it, or set t_r"
        )
    if timing.uneven:
        notes.append(f"A scan is taken to be evenly spaced, though {timing.uneven}")
        timing.doubt, timing.lost = "their volumes are not evenly spaced (VolumeTiming)", True
    return t_r, source, notes

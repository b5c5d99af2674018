"""The contrast of conditions beside gPPI and per-condition correlation, on real noise."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import fft, special

import fconn
from tests.validation.harness import DATA, bound, heading, nyu_noise, repeat, row, size_for_power

N_SUBJECTS, TIMES = 40, 2.0 * np.arange(172)
SOURCES, TARGETS = np.arange(5), np.arange(5, 10)
METHODS = ("fconn", "gPPI", "gPPI, prewhitened", "Pearson by condition")


class Events(NamedTuple):
    onset: np.ndarray
    duration: float
    trial_type: np.ndarray

    def since(self, name, delay):
        """(volumes, events): the time since each onset of a condition; and their duration."""
        return TIMES[:, None] - self.onset[self.trial_type == name] - delay, self.duration

    def table(self):
        return pd.DataFrame(self._asdict())


def block_design(rng):
    """Blocks of 30 s with 12 s of rest between; which condition comes first varies by subject."""
    order = np.resize(rng.permutation(["A", "B"]), 8)
    return Events(8 + 42.0 * np.arange(8), 30.0, order)


def event_design(rng):
    """Events of 3 s, 6 to 14 s apart, in each subject's own order."""
    onsets = 4 + np.cumsum(rng.permutation(np.linspace(6, 14, 32)))
    order = rng.permutation(np.resize(["A", "B"], 32))
    return Events(onsets, 3.0, order)


def response(events, name, peak=6.0, shift=0.0):
    """Boxcars through a double-gamma response, scaled so that a long block reaches 1."""
    since, duration = events.since(name, shift)

    def risen(t):
        t = np.maximum(t, 0)
        return (special.gammainc(peak, t) - special.gammainc(peak + 10, t) / 6) * 1.2

    return np.sum(risen(since) - risen(since - duration), axis=1)


def during(events, name, delay=5):
    since, duration = events.since(name, delay)
    return np.any((since >= 0) & (since < duration), axis=1)


def unchanged(rng, x, events):
    return x


def coactivation(rng, x, events):
    """Half of the regions respond to A, with a size and timing of each subject's own."""
    wave = response(events, "A", rng.uniform(4.5, 8), rng.uniform(-1, 2))
    x[:, :10] += rng.uniform(0.5, 3) * (wave / wave.max())[:, None] * rng.uniform(0.5, 1, 10)
    return x


def amplitude(rng, x, events):
    """Half of the regions are 1.5 to 2 times as large at the height of A."""
    wave = response(events, "A")
    x[:, :10] *= 1 + rng.uniform(0.5, 1) * (wave / wave.max())[:, None]
    return x


def censoring(rng, x, events):
    """Two fifths of the volumes in A are censored, in pairs, and one in twenty of the others."""
    x[np.repeat(rng.random(86), 2) < np.where(during(events, "A"), 0.4, 0.05)] = np.nan
    return x


NULLS = (unchanged, coactivation, amplitude, censoring)


def change(size, rng, x, events):
    """What is added is filtered as the scans were, or its fastest part would meet no noise."""
    wave = response(events, "A")
    added = fft.dct(size * (wave / wave.max())[:, None] * x[:, SOURCES], axis=0)
    added[np.arange(172) / (2 * 344) > 0.08] = 0
    x[:, TARGETS] += fft.idct(added, axis=0)
    return x


def gppi(x, events, whitening=0.0):
    """Each region on each seed, the conditions, and their products; averaged over both ways."""
    waves = np.transpose([response(events, name) for name in "AB"])
    x = x - np.nanmean(x, axis=0)
    if whitening:  # first order, before the products are formed
        x, waves = x[1:] - whitening * x[:-1], (waves[1:] + waves[:-1]) / 2
    x, waves = (part[~np.isnan(x[:, 0])] for part in (x, waves))
    fixed = np.c_[waves, np.ones(len(x))]
    designs = np.dstack([x.T[:, :, None] * fixed, np.tile(fixed, (x.shape[1], 1, 1))])
    slopes = np.linalg.solve(designs.mT @ designs, designs.mT @ x)
    return (slopes[:, 0] - slopes[:, 1]) + (slopes[:, 0] - slopes[:, 1]).T


def pearson_by_condition(x, events):
    parts = (x[during(events, name) & ~np.isnan(x[:, 0])] for name in "AB")
    a, b = (np.arctanh(np.corrcoef(part.T) * (1 - 1e-9)) for part in parts)
    return a - b


def by_sign_flips(rng, values):
    """p x p: whether a one-sample t-test passes FWE at 0.05."""
    values = np.triu(values, 1)
    signs = rng.choice([-1, 1], (200, len(values)))
    signs[0] = 1
    t = np.abs(np.tensordot(signs, values, 1)) / (np.linalg.norm(values, axis=0) + 1e-12)
    return np.mean(t.max(axis=(1, 2))[:, None, None] >= t[0], axis=0) <= 0.05


def study(design, effect, rng):
    """Each method's edges that pass FWE."""
    events = [design(rng) for _ in range(N_SUBJECTS)]
    noise = nyu_noise(rng, N_SUBJECTS)
    x = np.array([effect(rng, *own) for own in zip(noise, events, strict=True)])
    options = {"n_permutations": 199, "random_state": rng, "n_jobs": 1}
    tables = [own.table() for own in events]
    test = fconn.compare_conditions(fconn.Curves(x, t_r=2), tables, "A - B", **options)
    others = [
        list(map(method, x, events))
        for method in (gppi, partial(gppi, whitening=0.5), pearson_by_condition)
    ]
    return [test.p_fwe <= 0.05, *(by_sign_flips(rng, values) for values in others)]


def found(design, size, rng):
    return np.array(study(design, partial(change, size), rng))[:, SOURCES, TARGETS].mean(axis=1)


def between_groups(effect, rng):
    """Coupling follows the blocks alike in both groups; only the second also has the `effect`."""
    groups = np.repeat([0, 1], [25, 35])
    events = [block_design(rng) for _ in groups]
    x = [change(0.3, rng, *own) for own in zip(nyu_noise(rng, len(groups)), events, strict=True)]
    x[25:] = [effect(rng, *own) for own in zip(x[25:], events[25:], strict=True)]
    tables, options = [own.table() for own in events], {"random_state": rng, "n_jobs": 1}
    curves = fconn.Curves(np.array(x), t_r=2)
    test = fconn.compare_conditions(curves, tables, "A - B", groups, n_permutations=199, **options)
    return test.count("p_fwe") > 0


def over_time(effect, rng):
    """Everyone has the same blocks. Each scan is first turned round, to cut its tie to time."""
    events = block_design(rng)
    turned = (np.roll(x, rng.integers(172), axis=0) for x in nyu_noise(rng, N_SUBJECTS))
    curves = fconn.Curves(np.array([effect(rng, x, events) for x in turned]), t_r=2)
    test = fconn.coupling_over_time(curves, n_permutations=199, random_state=rng, n_jobs=1)
    return test.count("p_fwe") > 0


def other_task_tests(runs):
    heading("null data", "data sets", "bound", "contrast between groups", "change over time")
    for effect in NULLS if DATA else ():
        rates = [repeat(partial(test, effect), runs).mean() for test in (between_groups, over_time)]
        row(effect.__name__, runs, bound(runs), *rates)


def conditions(runs):
    designs = {"Blocks": block_design, "Events": event_design} if DATA else {}
    heading("design", "null data", "data sets", "bound", *METHODS)
    for name, design in designs.items():
        for effect in NULLS:
            rates = repeat(partial(study, design, effect), runs // 2).any(axis=(2, 3)).mean(axis=0)
            row(name, effect.__name__, runs // 2, bound(runs // 2), *rates)
    heading("design", "planted gain", *METHODS)
    for name, design in designs.items():
        half = size_for_power(lambda size, rng, d=design: found(d, size, rng)[1], 0.5, 0.3, 20)
        for size in (half, 1.4 * half):
            row(name, f"{size:.2f}", *repeat(partial(found, design, size), runs // 4).mean(axis=0))


def rated(effect, size, rng):
    """Events of A have ratings. Coupling follows them by `size` per SD, and so may the `effect`."""
    x, tables = nyu_noise(rng, N_SUBJECTS), []
    for scan in x:
        events = event_design(rng)
        ratings = rng.permuted(np.tile([-1, 1], 8))
        table = events.table().assign(rating=np.nan)
        table.loc[events.trial_type == "A", "rating"] = ratings
        names = np.where(table.rating > 0, "A", np.where(table.rating < 0, "B", "other"))
        highly_rated = events._replace(trial_type=names)
        effect(rng, change(size, rng, scan, highly_rated), highly_rated)
        tables.append(table)
    return x, tables, "A:rating"


def pooled(effect, size, rng):
    """The blocks of A and of B are each split into two conditions."""
    x, tables = nyu_noise(rng, N_SUBJECTS), []
    for scan in x:
        events = block_design(rng)
        effect(rng, change(size, rng, scan, events), events)
        names = np.char.add(events.trial_type, np.tile(["1", "1", "2", "2"], 2))
        tables.append(events._replace(trial_type=names).table())
    return x, tables, "A* - B*"


def written(kind, effect, size, rng):
    x, tables, text = kind(effect, size, rng)
    options = {"n_permutations": 199, "random_state": rng, "n_jobs": 1}
    passed = fconn.compare_conditions(fconn.Curves(x, t_r=2), tables, text, **options).p_fwe <= 0.05
    return passed[SOURCES, TARGETS].mean() if size else passed.any()


def pooled_and_modulated(runs):
    heading("data", "data sets", "bound", "pooled conditions", "modulator")
    cases = [(effect.__name__, effect, 0, runs // 2) for effect in NULLS]
    cases += [("planted gain of 0.4: share found", unchanged, 0.4, max(runs // 8, 1))]
    for name, effect, size, count in cases if DATA else ():
        works = (partial(written, kind, effect, size) for kind in (pooled, rated))
        row(name, count, "" if size else bound(count), *(repeat(w, count).mean() for w in works))


SECTIONS = [conditions, other_task_tests, pooled_and_modulated]

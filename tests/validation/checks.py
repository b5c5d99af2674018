"""How often each check flags a finding, for artefacts and true effects planted in real noise."""

from functools import cache, partial

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.distance import cdist

import fconn
from fconn.inference.checks.run import run_checks
from fconn.inference.data import TestData
from fconn.inference.designs import make_design
from tests.validation.coupling import planted
from tests.validation.harness import DATA, heading, nyu, nyu_z_scores, repeat, row

N, REGIONS, VOLUMES = 80, 20, 172
SECOND = np.arange(N) % 2 == 1  # the second group, spread evenly over the sites


@cache
def coordinates():
    return nyu()[0].coords


def displacement(rng, level, when=None):
    """(n, T): jitter and eight spikes, scaled by each scan's level; spikes lie around `when`."""
    places = rng.random((N, 8)) if when is None else rng.normal(when[:, None], 0.2, (N, 8))
    series = rng.gamma(4, 0.15, (N, VOLUMES))
    volumes = (np.clip(places, 0, 0.999) * VOLUMES).astype(int)
    np.add.at(series, (np.arange(N)[:, None], volumes), rng.gamma(4, 2, (N, 8)))
    return level[:, None] * series


def artefact(rng, coords, moved):
    """Each movement shifts nearby regions alike, and some people's signals more than others'."""
    near = np.linalg.cholesky(
        0.3 + 0.7 * np.exp(-np.square(cdist(coords, coords) / 50)) + 1e-4 * np.eye(REGIONS)
    )
    shifts = moved[:, :, None] * (rng.normal(size=(N, VOLUMES, REGIONS)) @ near.T)
    return rng.lognormal(0, 0.3, (N, 1, 1)) * gaussian_filter1d(shifts, 0.8, axis=1)


def study(rng, shape=None, gain=0.0, more=0.0, harm=0.0, later=0.0, sites=4, only=None, kind=""):
    """The second group has a planted edge `gain`, moves `more` (in log) and `later` (in scans)."""
    chosen = rng.permutation(116)[:REGIONS]
    x, coords = nyu_z_scores()[rng.permutation(177)[:N]][:, :, chosen], coordinates()[chosen]
    site = np.arange(N) * sites // N
    dose = rng.normal(0.5, 0.5, N) if kind == "score" else 1.0 * SECOND
    if shape:
        x += (dose * (only is None or site == only))[:, None, None] * (planted(x, shape, gain) - x)
    level = 0.12 * rng.lognormal(more * dose, 0.45)
    moved = displacement(rng, level, 0.5 + later * (dose - 0.5) if later else None)
    x += harm * artefact(rng, coords, moved)
    curves = fconn.Curves(x, t_r=2, coords=coords, motion=moved.mean(axis=1), displacement=moved)
    return curves, dose, np.arange(N) // 2 if kind == "paired" else site


STEADY, DELAYED, DRIFT = "Steady, higher", "Delayed by 4 s", "Drifting in a line"
# Each is the check that should flag it, and the study's settings.
CASES = {
    "One group moves 1.6 times as much": ("motion", {"more": 0.5, "harm": 4}),
    "One group moves 2.7 times as much": ("motion", {"more": 1, "harm": 1.5}),
    "Motion rises with a score": ("motion", {"more": 0.6, "harm": 3, "kind": "score"}),
    "More motion at a second visit": ("motion", {"more": 0.6, "harm": 3, "kind": "paired"}),
    "The same spikes, later in one group": ("motion", {"later": 0.35, "harm": 5}),
    "Steady edges in one of four sites": ("sites", {"shape": STEADY, "gain": 1.0, "only": 0}),
    "Steady edges in one of two sites": (
        "sites",
        {"shape": STEADY, "gain": 0.45, "only": 0, "sites": 2},
    ),
    "Delayed edges in one of three sites": (
        "sites",
        {"shape": DELAYED, "gain": 0.8, "only": 0, "sites": 3},
    ),
    "True, steady, barely found": ("", {"shape": STEADY, "gain": 0.15, "harm": 1.5}),
    "True, steady": ("", {"shape": STEADY, "gain": 0.25, "harm": 1.5}),
    "True, steady; harmless extra motion": ("", {"shape": STEADY, "gain": 0.25, "more": 0.7}),
    "True, steady; some artefact too": ("", {"shape": STEADY, "gain": 0.3, "more": 0.4, "harm": 1}),
    "True, with a score": ("", {"shape": STEADY, "gain": 0.25, "harm": 1.5, "kind": "score"}),
    "True, between visits": ("", {"shape": STEADY, "gain": 0.25, "harm": 1.5, "kind": "paired"}),
    "True, delayed": ("", {"shape": DELAYED, "gain": 0.25, "harm": 1.5}),
    "True, changing": ("", {"shape": DRIFT, "gain": 0.4, "harm": 1.5}),
}


def verdicts(settings, rng):
    """Whether the coupling test found an edge; and each verdict: 1, 0, or NaN for neither."""
    curves, labels, blocks = study(rng, **settings)
    options = {"n_permutations": 99, "random_state": rng, "n_jobs": 1}
    test = fconn.compare_groups(curves, labels, None, blocks, estimator="coupling", **options)
    if not test.count("p_fwe"):
        return [0, np.nan, np.nan, np.nan]
    design = make_design(curves.subjects, labels, None, blocks, None)
    checks = run_checks(TestData(curves), design, test)
    return [1, *(np.nan if check.passed is None else check.passed for check in checks.values())]


def checks(runs):
    if not DATA:
        return
    names = ("motion", "sites", "size")
    heading("planted", "findings", *(f"{name}: flagged / passed" for name in names))
    for case, (due, settings) in CASES.items():
        results = repeat(partial(verdicts, settings), runs)
        found = results[results[:, 0] == 1, 1:]
        shares = [np.sum(found == verdict, axis=0) / max(len(found), 1) for verdict in (0, 1)]
        cells = [f"{flagged:.2f} / {passed:.2f}" for flagged, passed in zip(*shares, strict=True)]
        cells = [
            f"**{cell}**" if name == due else cell for name, cell in zip(names, cells, strict=True)
        ]
        row(case, f"{len(found)} of {runs}", *cells)


SECTIONS = [checks]

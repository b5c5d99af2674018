import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import fconn
from fconn.coupling.wording import Wording
from fconn.inference.checks import run
from fconn.inference.checks.motion import ASPECTS, Verdict
from fconn.inference.checks.result import not_made, worded
from fconn.inference.checks.scoring import Finding, cleared, dealt, slope
from fconn.inference.checks.size import check_size
from fconn.inference.data import TestData
from fconn.inference.designs import make_design
from fconn.inference.designs.term import term_design
from fconn.plotting.checks import plot_check
from tests.inference.test_regions import bold
from tests.plotting.legibility import faults
from tests.validation.scenarios import censor

N, T, P = 72, 90, 10
SECOND, SITES = np.arange(N) % 2, np.arange(N) // 24
QUICK = {"n_permutations": 99, "n_jobs": 1}
NAMES = tuple(map(str, range(N)))


def cohort(seed=0, gain=0.0, more=0.0, harm=0.0, later=0.0, **fields):
    """`gain` couples three pairs; each movement adds one signal to half of the regions."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(N, T, P))
    x[:, :, 7:] += np.reshape(gain, (N, -1, 1) if np.ndim(gain) else ()) * x[:, :, 4:7]
    moved = 0.1 * rng.lognormal(more * SECOND, 0.4)[:, None] * rng.gamma(4, 0.25, (N, T))
    spikes = rng.normal(0.5 + later * (SECOND - 0.5), 0.15, (8, N)).clip(0, 0.99) * T
    spikes = spikes if later else rng.uniform(0, T, spikes.shape)
    moved[np.arange(N), spikes.astype(int)] *= 8
    x[:, :, :5] += harm * (moved * rng.normal(size=(N, T)))[:, :, None]
    fields = {"motion": moved.mean(axis=1), "displacement": moved} | fields
    return fconn.Curves(x, t_r=2, coords=rng.uniform(-50, 50, (P, 3)), **fields)


def checked(curves, labels=SECOND, covariates=None, blocks=SITES, **options):
    test = fconn.compare_groups(curves, labels, covariates, blocks, estimator="coupling", **QUICK)
    design = make_design(curves.subjects, labels, covariates, blocks, None)
    return run.run_checks(TestData(curves), design, test, **options)


def verdicts(checks):
    return [check.passed for check in checks.values()]


@pytest.fixture(scope="module")
def true():
    long = np.array(["$^$" + "w" * 57, "b", "c"])[SITES]
    return checked(cohort(gain=0.4 * SECOND, more=0.3, harm=1), site_names=long)


def test_a_true_finding_passes_and_is_sized(true, tmp_path):
    assert verdicts(true) == [True, True, True]
    size = true["size"].table()
    assert size["estimate"][:2].tolist() == pytest.approx([np.arcsinh(0.4)] * 2, abs=0.06)
    assert true["sites"].table()["scans"].tolist() == [24] * 3
    for check in true.values():
        assert json.loads(json.dumps(check.summary(), allow_nan=False))["text"] == check.text
        fconn.save(check, tmp_path / check.name)
        assert not faults(plot_check(fconn.load(tmp_path / check.name))[0].figure)


def test_motion_is_flagged_and_its_pattern_is_seen():
    curves = cohort(more=0.8, harm=3)
    motion = checked(curves)["motion"]
    assert motion.passed is False
    assert "how much the subjects moved" in motion.text
    assert motion.facts["resemblance"] > 0.6
    assert motion.facts["p_displacement"] < 0.01 < motion.facts["p_displacement_timing"]
    z = np.arctanh(fconn.pearson(curves)[:, *np.triu_indices(P, 1)])
    scores = sm.distributions.ECDF(curves.motion)(curves.motion) * N / (N + 1)
    columns = np.c_[np.eye(3)[SITES], SECOND, stats.norm.ppf(scores)]
    following = np.mean([sm.OLS(edge, columns).fit().pvalues[-1] < 0.05 for edge in z.T])
    assert motion.facts["edges_following_motion"] == pytest.approx(following)
    assert checked(curves, 1 - SECOND)["motion"].facts["resemblance"] > 0.6


def test_motion_can_come_from_a_column_and_be_a_covariate():
    known = cohort(gain=0.4 * SECOND, more=0.6)
    curves = cohort(gain=0.4 * SECOND, more=0.6, motion=None, displacement=None)
    unknown = checked(curves, blocks=None)
    assert [(c.passed, c.made) for c in unknown.values()][:2] == [(None, False)] * 2
    assert "--motion" in unknown["motion"].text
    column = np.where(np.arange(N) < 5, np.nan, known.motion)
    motion = checked(curves, covariates=known.motion, motion=column)["motion"]
    assert (motion.passed, motion.facts["is_covariate"]) == (True, True)
    assert motion.facts["p_displacement"] < 0.01


def test_the_timing_of_motion_is_flagged_or_said_to_be_unknown():
    motion = checked(cohort(later=0.5, harm=4))["motion"]
    assert (motion.passed, motion.facts["measure"]) == (False, "changing")
    assert "when the subjects moved" in motion.text
    assert motion.facts["p_displacement_timing"] < 0.01 < motion.facts["p_displacement"]
    unknown = checked(cohort(later=0.5, harm=4, displacement=None))["motion"]
    assert unknown.passed is None
    assert "at each volume" in unknown.text
    drift = 0.6 * SECOND[:, None] * np.linspace(-1, 1, T)
    assert verdicts(checked(cohort(gain=drift, harm=2))) == [True, True, True]


def test_censoring_alone_is_reported_but_clears_nothing():
    x = censor(np.random.default_rng(0), cohort(gain=0.4 * SECOND).values, 0.05 + 0.1 * SECOND)
    motion = checked(fconn.Curves(x, t_r=2))["motion"]
    assert motion.passed is None
    assert motion.facts["p_censoring"] < 0.01
    assert not faults(plot_check(motion)[0].figure)


def test_one_site_is_flagged():
    sites = checked(cohort(gain=0.9 * SECOND * (SITES == 1)), site_names=["xyz"[s] for s in SITES])[
        "sites"
    ]
    assert (sites.passed, sites.facts["most_influential"]) == (False, "y")
    assert sites.facts["p_disagreement"] < 0.001
    assert sites.table()["estimate_without"][1] == pytest.approx(0, abs=0.06)


@pytest.mark.parametrize(
    ("labels", "blocks"),
    [
        (SECOND * (1 + np.arange(N) // 2 % 2), SITES),
        (SECOND + np.arange(N) / 500, SITES),
        (SECOND, np.arange(N) // 2),
    ],
    ids=["three groups", "score", "paired"],
)
def test_other_designs(labels, blocks):
    options = {"blocks": blocks, "site_names": SITES}
    assert verdicts(checked(cohort(gain=0.4 * SECOND), labels, **options)) == [True] * 3
    assert checked(cohort(more=0.8, harm=3), labels, **options)["motion"].passed is False


def test_a_contrast_that_is_task_locked_motion_is_flagged():
    rng, events = (
        np.random.default_rng(0),
        pd.DataFrame({"onset": [10, 70, 130], "duration": 30, "trial_type": "go"}),
    )
    on = np.any(np.abs(2 * np.arange(T) - events["onset"].to_numpy()[:, None] - 20) < 15, axis=0)
    design, results = make_design(NAMES, None, None, None, None), []
    for locked in (0, 1):
        moved = rng.lognormal(-2, 0.4, (N, 1)) * rng.gamma(4, 0.25, (N, T)) * (1 + 2 * locked * on)
        x = rng.normal(size=(N, T, P))
        x[:, :, :5] += 2 * (moved * rng.normal(size=(N, T)))[:, :, None]
        x[:, :, 9] += 0.6 * (1 - locked) * on * x[:, :, 8]
        curves = fconn.Curves(x, t_r=2, motion=moved.mean(axis=1), displacement=moved)
        test = fconn.compare_conditions(curves, events, "go - baseline", **QUICK)
        data = TestData(curves, [events] * N, "go - baseline")
        results.append(run.run_checks(data, design, test)["motion"].passed)
    assert results == [True, False]


def test_a_regional_finding_is_checked_and_no_finding_is_not(monkeypatch):
    x = bold(np.random.default_rng(2), N)
    curves = fconn.Curves(x, t_r=2, motion=np.linspace(0.1, 0.3, N))
    nothing = checked(curves, found=False)
    assert verdicts(nothing) == [None] * 3
    assert all("no finding" in check.text for check in nothing.values())
    assert len(plot_check(nothing["motion"])) == 2
    x[SECOND == 1, :, 0] *= 1.5
    regions = fconn.compare_groups(curves, SECOND, None, SITES, estimator="regions", **QUICK)
    monkeypatch.setattr(run, "HELD_VALUES", 45 * 55)
    size = checked(curves, regions=regions)["size"]
    assert size.facts["measured"] == pytest.approx(np.log(1.5), abs=0.06)
    assert "of the 72 scans" in size.text


def test_no_check_is_circular():
    """In pure noise the chosen edges look large, and have no effect in those held out."""
    rng, sizes, held = np.random.default_rng(0), [], []
    design = make_design(NAMES, SECOND, rng.normal(size=(N, 3)) + SECOND[:, None], SITES, None)
    for seed in range(6):
        finding = Finding(Wording("noise", "noise"), design, rng.normal(size=(N, 1, 500)), 3, seed)
        held.append(slope(*finding.held_out[:2], design).estimate)
        sizes.append([check_size(finding).facts[key] for key in ("found", "measured")])
    found, measured = np.mean(sizes, axis=0)
    assert found > 1
    assert max(abs(measured), abs(np.mean(held))) < 0.15


def test_slopes_equal_statsmodels_and_folds_keep_people_whole():
    rng = np.random.default_rng(0)
    age, y = rng.normal(size=N) + SECOND, rng.normal(size=N) * (1 + SECOND)
    design, rows = make_design(NAMES, SECOND, age, SITES, None), np.arange(N) % 5 > 0
    fit = sm.OLS(y[rows], np.c_[SECOND, age, np.eye(3)[SITES]][rows]).fit(cov_type="HC2")
    found = slope(*cleared(design, np.c_[SECOND, y], rows).T, design)
    assert found.estimate == pytest.approx(fit.params[0])
    assert found.error == pytest.approx(fit.bse[0], rel=0.05)
    folds = dealt(make_design(NAMES, SECOND, None, np.arange(N) // 2, None), 4, rng)
    assert (folds[::2] == folds[1::2]).all()
    assert np.bincount(folds).tolist() == [18] * 4


@pytest.mark.filterwarnings("ignore::fconn.FconnWarning")
def test_a_study_checks_an_interaction_with_missing_visits(tmp_path, no_figures):
    """Only the drug arm moves more at the second visit."""
    curves, person = cohort(more=1.0 * (np.arange(N) >= N / 2), harm=3), np.arange(N) // 2
    for i in range(3, N):
        np.save(tmp_path / f"sub-{person[i]:02d}_ses-{SECOND[i] + 1}.npy", curves.values[i])
    table = pd.DataFrame(
        {"participant_id": [f"sub-{k:02d}" for k in person], "session": SECOND + 1}
    )
    table = table.assign(arm=np.where(person < N / 4, "placebo", "drug"), moved=curves.motion)
    flags = {
        "layout": "regions-in-columns",
        "model": "arm * session",
        "motion": "moved",
        "t_r": 2,
        "estimator": "auto",
    }
    study = fconn.run_study(
        tmp_path, tmp_path / "out", participants=table, permutations=99, n_jobs=1, **flags
    )
    assert study.summary["checks"]["motion"]["passed"] is False
    assert study.checks["motion"].drawn["amount"][1] == ("placebo", "drug")


@pytest.mark.parametrize(
    ("model", "effect"),
    [("arm * visit", None), ("arm * visit", "visit"), ("dose * visit", None), ("arm", None)],
)
def test_sizes_are_in_the_unit_of_the_test_s_estimates(model, effect):
    drug = np.arange(N) >= N / 2
    table = pd.DataFrame({"person": np.arange(N) // 2, "visit": np.where(SECOND, "b", "a")})
    table = table.assign(arm=np.where(drug, "y", "x"), dose=5 * drug + table.person / 40)
    curves, terms = cohort(gain=0.8 * drug * SECOND), {"model": model, "effect": effect}
    test = fconn.compare(curves, table, people="person", weights=False, **terms, **QUICK)
    design = term_design(curves.subjects, table, people="person", **terms)
    size = run.run_checks(TestData(curves), design, test)["size"].table()["estimate"][0]
    assert size == pytest.approx(test.effect[[4, 5, 6], [7, 8, 9]].mean(), rel=0.1)


@pytest.mark.parametrize(
    ("reason", "words"),
    [
        ("no_test", "neither ran."),
        ("refused", "could not be tested. They are too few."),
        ("few_units", "it takes 12 unrelated subjects"),
        ("small_sites", "fewer than two sites"),
        ("small_halves", "half of the subjects are too few"),
    ],
)
def test_a_check_that_is_not_made_says_why(reason, words):
    assert words in not_made("size", reason, needed=12, error="They are too few.").text


@pytest.mark.parametrize(
    ("reason", "words"),
    [
        ("explained", "may be head motion: 0% of it remains given when the subjects moved;"),
        ("inseparable", "cannot be told apart from when the subjects moved;"),
        ("no_means", "needs the displacement of most scans;"),
        ("faint", "is too faint in held-out subjects"),
        ("cleared", "which keeps 90% given motion and 80% among stiller, matched subjects;"),
    ],
)
def test_each_verdict_on_motion_has_its_words(reason, words):
    kept = {"adjusted": 0.9, "matched": 0.8}
    verdict = Verdict("steady coupling", reason, "timing", {"timing": -0.1}, kept, {}, [])
    text = worded("motion", None, {}, [], {}, verdict=verdict, aspects=ASPECTS, closest="").text
    assert words in text
    assert text.endswith("; only censoring is known.")

import json
from dataclasses import replace
from itertools import combinations, permutations

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq

import fconn
from fconn.inference.regions.explain import explanations
from fconn.plotting.regions import plot_region_estimates, plot_regions
from tests.plotting.legibility import faults
from tests.validation.regions import delayed, smoother
from tests.validation.scenarios import censor, labels

QUICK = {"n_permutations": 199, "n_jobs": 1}
GROUPS = labels(30, 30)


def bold(rng, n=60, n_times=120, p=10, t_r=2.0):
    """Band-limited curves with a signal in common, and amplitudes that differ between scans."""
    hertz = np.fft.rfftfreq(2 * n_times, t_r)
    white = np.fft.rfft(rng.normal(size=(n, p + 1, 2 * n_times)))
    x = np.fft.irfft(white * ((hertz > 0.01) & (hertz < 0.09)))[..., :n_times]
    return ((x[:, 1:] + 1.2 * x[:, :1]) * rng.lognormal(0, 0.1, (n, p, 1))).mT.copy()


def compare(x, groups=GROUPS, *rest, **options):
    curves = x if isinstance(x, fconn.Curves) else fconn.Curves(x, t_r=2)
    return fconn.compare_groups(curves, groups, *rest, **{"estimator": "regions"} | QUICK | options)


def passing(result):
    table = result.table().query("p_fwe <= 0.05")
    return table.set_index(["region", "measure"])["estimate"].to_dict()


def literal_values(x, t_r):
    """docs/regions.md, a scan and a pair of regions at a time."""
    n, _, p = x.shape
    h, lags = 2.0, np.arange(-int(np.ceil(2 / t_r)) - 2, int(np.ceil(2 / t_r)) + 3)

    def lagged(a, b, lag):
        return (a[: len(a) - lag], b[lag:]) if lag >= 0 else (a[-lag:], b[:lag])

    def log_time(a):
        changes = [np.nanmean(np.subtract(*lagged(a, a, lag)) ** 2) for lag in lags]
        return np.log(h * np.nanstd(a) / np.sqrt(CubicSpline(t_r * lags, changes)(h)))

    def jackknifed(measure, a):
        seen, first, second = np.flatnonzero(~np.isnan(a)), a.copy(), a.copy()
        first[seen[len(seen) // 2 :]], second[seen[: len(seen) // 2]] = np.nan, np.nan
        return 2 * measure(a) - (measure(first) + measure(second)) / 2

    amplitude, timescale, latency = np.empty((3, n, p))
    lead, slope = np.empty((2, n, p, p))
    z = (x - np.nanmean(x, axis=1, keepdims=True)) / np.nanstd(x, axis=1, keepdims=True)
    for i, j in np.ndindex(n, p):
        amplitude[i, j] = jackknifed(lambda a: np.log(np.nanstd(a)), x[i, :, j])
        timescale[i, j] = jackknifed(log_time, x[i, :, j])
        for k in range(p):
            products = [np.nanmean(np.multiply(*lagged(z[i, :, j], z[i, :, k], m))) for m in lags]
            c = CubicSpline(t_r * lags, products)
            lead[i, j, k], slope[i, j, k] = c(h) - c(-h), c(-h, 1) - c(h, 1)
    usual_slope = slope.mean(axis=0)
    weights = -np.linalg.inv(usual_slope / np.diag(usual_slope).mean() + 0.3 * np.eye(p))

    def misfit(leads, slopes, d):
        return [
            sum(weights[j, k] * (leads[j, k] - slopes[j, k] * (d[k] - d[j])) for j in range(p))
            for k in range(p)
        ]

    jacobian = np.transpose([misfit(np.zeros((p, p)), -usual_slope, d) for d in np.eye(p)])
    usual = np.linalg.lstsq(jacobian, misfit(lead.mean(axis=0), usual_slope, np.zeros(p)), 1e-9)[0]
    for i in range(n):
        latency[i] = usual + np.linalg.lstsq(jacobian, misfit(lead[i], slope[i], usual), 1e-9)[0]
    for name, values in (("amplitude", amplitude), ("timescale", timescale), ("latency", latency)):
        means = values.mean(axis=0)
        yield name, values - np.median(values - means, axis=1, keepdims=True) - np.median(means)


@pytest.mark.parametrize("t_r", [2.0, 1.5])
def test_values_and_estimates_equal_the_formulas(t_r):
    rng = np.random.default_rng(0)
    x = bold(rng, 16, 90, 5, t_r)
    x[:, :, 1] = delayed(x[:, :, 1], 1.0, t_r)
    x[8:, :, 4] = 0.25 * x[8:, :, 4] + 0.85 * x[8:, :, 3]
    x[:3, 60:] = np.nan
    x[5:] = censor(rng, x[5:], 0.1)
    result = compare(fconn.Curves(x, t_r=t_r), labels(8, 8), weights=False)
    for name, values in literal_values(x, t_r):
        np.testing.assert_allclose(result.scan_values[name], values, atol=2e-4)
        estimate = result.estimate[result.measures.index(name)]
        np.testing.assert_allclose(estimate, values[8:].mean(0) - values[:8].mean(0), atol=2e-4)
    r = np.array([pd.DataFrame(scan).corr() for scan in x])[:, ~np.eye(5, dtype=bool)]
    first, second = np.arctanh(r).reshape(2, 8, 5, 4)
    chance = (first.var(axis=0, ddof=1) + second.var(axis=0, ddof=1)) / 8
    squares = np.mean((second.mean(axis=0) - first.mean(axis=0)) ** 2 - chance, axis=1)
    assert squares.max() > 0
    np.testing.assert_allclose(result.estimate[0], np.sqrt(squares.clip(0)), atol=1e-3)


@pytest.fixture(scope="module")
def planted():
    rng = np.random.default_rng(1)
    x = bold(rng)
    x[30:, :, 0] = delayed(x[30:, :, 0], 1.0)
    x[30:, :, 1] *= 3
    x[30:, :, 2] = 1.1 * smoother(x[30:, :, 2], 0.3, rng)
    return x, compare(x)


def test_each_change_is_named_and_no_other_region_is_blamed(planted, tmp_path):
    result = planted[1]
    found, table = passing(result), result.table()
    assert list(table) == ["region", "measure", "estimate", "ci_low", "ci_high", "p", "q", "p_fwe"]
    assert len(table) == 40
    assert {region for region, _ in found} == {"0", "1", "2"}
    assert found["0", "latency"] == pytest.approx(1, abs=0.15)
    assert found["1", "amplitude"] == pytest.approx(np.log(3), abs=0.08)
    assert found["2", "timescale"] > 0
    assert (table.p <= table.p_fwe).all()
    assert result.p_global == np.mean(result.null >= result.null[0]) == table.p_fwe.min()
    assert f"Region 0 is {round(found['0', 'latency'], 2):g} s later in B" in str(result.findings())
    assert json.loads(json.dumps(result.summary()))["regions_fwe"] == 3
    fconn.save(result, tmp_path / "saved")
    pd.testing.assert_frame_equal(fconn.load(tmp_path / "saved").table(), table)


@pytest.mark.parametrize("n_groups", [2, 4])
def test_the_interval_of_connections_equals_its_formula(rng, n_groups):
    x, groups = bold(rng, 20 * n_groups), np.repeat(list("abcd")[:n_groups], 20)
    x[:20, :, 0] += x[:20, :, 0].std() * rng.normal(size=(20, 120))
    table = compare(x, groups, weights=False).table().set_index(["region", "measure"])
    found = table.loc[("0", "connections"), ["estimate", "ci_low", "ci_high"]].to_numpy(float)
    z = np.arctanh([np.corrcoef(scan.T)[0, 1:] for scan in x]).reshape(n_groups, 20, 9)
    pairs = list(combinations(z, 2))
    a, b = max(pairs, key=lambda pair: np.linalg.norm(np.subtract(*np.mean(pair, axis=1))))
    d, terms = b.mean(0) - a.mean(0), np.r_[a - a.mean(0), b - b.mean(0)] / np.sqrt(20 * 19)
    v = terms.T @ terms
    q, u = d @ d - np.trace(v), d @ v @ d / (d @ d)
    noise = sum((one @ other) ** 2 for one, other in permutations(terms, 2))

    def end(level, far):
        t = stats.t.isf(level / 2, 38)
        return brentq(lambda size: (size - q) ** 2 - t**2 * (4 * u * size + 2 * noise), q, far)

    expected = np.sqrt(np.array([q, end(0.05 / len(pairs), 0), end(0.05, 100)]) / 9)
    np.testing.assert_allclose(found, expected, rtol=1e-3)


def test_weaker_coupling_at_the_same_delay_is_no_latency():
    rng = np.random.default_rng(2)
    x = bold(rng, 240)
    x[:, :, 0] = delayed(x[:, :, 0], 2.0)
    x[120:, :, 0] = 0.6 * x[120:, :, 0] + 0.8 * bold(rng, 120)[:, :, 0]
    result = compare(x, labels(120, 120))
    assert ("0", "connections") in passing(result)
    assert ("0", "latency") not in passing(result)
    assert abs(result.estimate[3, 0]) < 0.6  # Its leads alone would make it 1 s earlier.
    (cause,) = explanations(result, compare(x, labels(120, 120), estimator="coupling"))
    assert (cause.region, cause.cause) == ("0", "noise")
    assert "weaker in B" in cause.text


def test_one_late_region_explains_its_delayed_edges(planted):
    x, result = planted
    (cause,) = explanations(result, compare(x, estimator="coupling"))
    assert (cause.region, cause.cause) == ("0", "latency")
    assert cause.n_edges >= 7


def test_short_and_censored_scans_do_not_bias_a_slow_region():
    rng = np.random.default_rng(3)
    x = rng.normal(size=(600, 240, 4))
    for t in range(1, 240):
        x[:, t, 0] += 0.85 * x[:, t - 1, 0]
    x = x[:, 40:] * rng.lognormal(0, 0.05, (600, 1, 4))
    x[:300, 60:] = np.nan
    x[:300, rng.permutation(60)[:10]] = np.nan
    result = compare(x, labels(300, 300), n_permutations=19)
    naive = np.log(np.nanstd(x[:, :, 0], axis=1) / np.nanstd(x[:, :, 1], axis=1))
    assert naive[300:].mean() - naive[:300].mean() > 0.08
    assert np.abs(result.estimate[1:3, 0]).max() < 0.04


@pytest.mark.parametrize(
    ("change", "measure", "reason"),
    [
        (lambda c: c.scale("zscore"), "amplitude", "the curves are z-scored"),
        (
            lambda c: replace(c, values=np.r_[c[:9].scale("zscore").values, c[9:].values]),
            "amplitude",
            "9 of the 60",
        ),
        (
            lambda c: replace(c, values=c.scale("zscore").values[:, :100], times=None),
            "amplitude",
            "z-scored",
        ),
        (lambda c: fconn.Curves(c.values), "latency", "repetition time"),
        (
            lambda c: replace(c, values=np.random.default_rng(0).normal(size=c.values.shape)),
            "latency",
            "coupled",
        ),
        (lambda c: c.select(regions=[0, 1]), "timescale", "3 regions"),
    ],
)
def test_what_the_input_cannot_give_is_left_out_with_the_reason(change, measure, reason):
    result = compare(change(fconn.Curves(bold(np.random.default_rng(4)), t_r=2)), n_permutations=19)
    assert measure not in set(result.table().measure)
    assert reason in result.left_out[measure]
    assert result.left_out[measure] in result.methods()


def test_flat_and_uncoupled_regions_spoil_nothing(planted):
    x = planted[0].copy()
    x[3, :, 5], x[:, :, 6] = 7, 0
    x[:, :, 7] = bold(np.random.default_rng(5))[:, :, 0]
    with pytest.warns(fconn.FconnWarning, match="Regions 5 are flat"):
        result = compare(x)
    table = result.table()
    assert np.isfinite(table.iloc[:, 2:]).all(axis=None)
    assert "6" not in set(table.region)
    assert "latency" not in set(table.measure[table.region == "7"])
    assert passing(result)["0", "latency"] == pytest.approx(1, abs=0.2)


@pytest.mark.filterwarnings("ignore::fconn.FconnWarning")
def test_mixed_repetition_times_are_read_in_seconds(tmp_path):
    x = bold(np.random.default_rng(6), 120, 480, 6, t_r=0.5)
    x[60:, :, 0] = delayed(x[60:, :, 0], 1.0, 0.5)
    steps = np.repeat([2, 5, 2, 5], [45, 15, 15, 45])
    for i, step in enumerate(steps):
        np.save(tmp_path / f"sub-{i:03d}.npy", x[i, ::step])
    curves = fconn.read_curves(tmp_path, t_r=list(steps / 2), lengths="pad")
    result = compare(curves, labels(60, 60))
    np.testing.assert_allclose(result.estimate[3], [1, 0, 0, 0, 0, 0], atol=0.25)
    np.testing.assert_allclose(result.estimate[1:3], 0, atol=0.06)


def test_every_design_finds_the_late_region(planted):
    x, after = planted[0], np.arange(60) >= 30
    table = pd.DataFrame({"person": np.tile(range(30), 2), "visit": np.where(after, "post", "pre")})
    three = compare(x, labels(15, 15, 30))
    assert " later in C than in " in three.claim(3, 0)
    score = compare(x, after + np.linspace(0, 0.01, 60))
    assert passing(score)["0", "latency"] == pytest.approx(0.5, abs=0.1)
    paired = compare(x, GROUPS, None, table.person)
    visits = fconn.compare(
        fconn.Curves(x, t_r=2)[3:],
        table[3:].reset_index(drop=True),
        model="visit",
        people="person",
        reference={"visit": "pre"},
        estimator="regions",
        **QUICK,
    )
    for result in (three, paired, visits):
        assert passing(result)["0", "latency"] == pytest.approx(1, abs=0.2)


def test_a_response_to_events_is_no_amplitude_but_a_contrast_has_connections():
    rng = np.random.default_rng(7)
    x, events = bold(rng, 40, 160, 8), []
    for i, scan in enumerate(x):
        onsets = np.arange(rng.uniform(0, 40), 280, 70)
        events.append(pd.DataFrame({"onset": onsets, "duration": 30, "trial_type": "go"}))
        on = np.any(np.abs(2 * np.arange(160) - onsets[:, None] - 20) < 15, axis=0)
        scan[:, 0] += (i >= 20) * 2 * np.convolve(on, [0.25, 0.5, 0.25], "same")
        scan[on, 1] *= -1
    groups = labels(20, 20)
    assert ("0", "amplitude") in passing(compare(x, groups))
    assert ("0", "amplitude") not in passing(compare(x, groups, events=events))
    options = {"events": events, "contrast": "go - baseline", "estimator": "regions", **QUICK}
    contrast = fconn.compare(
        fconn.Curves(x, t_r=2), pd.DataFrame({"group": groups}), model="1", **options
    )
    assert contrast.measures == ("connections",)
    assert contrast.findings()[0].startswith(
        "The connections of region 1 differ between the go and"
    )


def test_only_the_chosen_regions_are_tested(planted):
    table, options = pd.DataFrame({"group": GROUPS}), {"estimator": "regions", **QUICK}
    curves = fconn.Curves(planted[0], t_r=2)
    result = fconn.compare(curves, table, model="group", edges_of=["0", "4"], **options)
    assert set(result.table().region) == {"0", "4"}
    np.testing.assert_allclose(
        result.estimate[:, [0, 4]], planted[1].estimate[:, [0, 4]], atol=1e-4
    )


@pytest.mark.parametrize("coords", [None, np.random.default_rng(0).uniform(-45, 45, (10, 3))])
def test_figures_are_legible_with_long_names(planted, coords):
    names = tuple(f"$^{j}$" + "w" * 55 for j in range(10))
    result = replace(planted[1], regions=names, coords=coords)
    ax = plot_regions(result)
    assert any(text.get_text().endswith(": later") for text in ax.get_legend().get_texts())
    assert not faults(ax.figure)
    assert "none" in plot_regions(result, alpha=1e-9).get_title()
    assert not faults(plot_region_estimates(result)[0].figure)


def test_a_latency_beyond_the_linear_range_comes_with_a_warning(planted):
    x = planted[0].copy()
    x[30:, :, 0] = delayed(x[30:, :, 0], 2.0)
    with pytest.warns(fconn.FconnWarning, match="approximate"):
        compare(x)


def test_the_table_of_subjects_follows_alpha(rng):
    result = fconn.compare_groups(
        rng.normal(size=(16, 60, 4)), [0, 1] * 8, n_permutations=99, estimator="regions"
    )
    assert "subjects" not in result.tables(alpha=0.001)
    assert "timescale:0" in result.tables(alpha=1)["subjects"]

import pickle
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.collections import LineCollection, PolyCollection
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import fconn
from fconn import plotting
from fconn.inference import phrases
from fconn.inference.question import of_groups
from fconn.plotting import scans, style
from fconn.plotting.edges import Edges, found_edges
from fconn.plotting.finding import examples
from fconn.plotting.grids import draw_cells
from tests import planted
from tests.plotting.legibility import faults

GRAPHS = [plotting.plot_strength, plotting.plot_circle, plotting.plot_glass_brain]


def drawn_edges(ax):
    return next(lines for lines in ax.collections if isinstance(lines, LineCollection))


@pytest.fixture
def fit(values, rng):
    names = ["$x^$", "_b", "c", "d", "e"]
    curves = fconn.Curves(
        values,
        regions=names,
        modules=["$^$", "_m"] * 2 + ["$^$"],
        coords=rng.uniform(-40, 40, (5, 3)),
        t_r=2,
    )
    return fconn.SparseCovariance(sparsity=0.64).fit(curves)


@pytest.mark.parametrize("plot", [plotting.plot_sparsity, *GRAPHS])
@pytest.mark.parametrize("threshold", [0.3, 99])
def test_networks_draw_on_the_given_axes_even_when_empty(fit, plot, threshold):
    ax = plt.subplots()[1]
    assert plot(fit.rethreshold(threshold=threshold), ax, title="$^$") is ax
    ax.figure.canvas.draw()
    assert ax.get_title().startswith(r"\$^\$")


def test_heatmap_is_ordered_and_ruled_by_module(fit):
    ax = plotting.plot_sparsity(fit)
    order = [0, 2, 4, 1, 3]
    assert_array_equal(ax.images[0].get_array(), fit.support_[np.ix_(order, order)])
    assert (ax.lines[0].get_ydata()[0], ax.get_title()) == (2.5, "64.0% zeros")


def test_groups_share_one_scale(fit):
    axes = plotting.plot_groups({"few": fit, "many": fit.rethreshold(threshold=0)})
    few, many = (ax.collections[0].get_colors() for ax in axes)
    assert (len(few), len(many)) == (2, 10)
    assert_array_equal(few, many[-2:])


def test_edge_plots_show_the_block_in_seconds(fit):
    block = fit.covariance_.block(0, 1, thresholded=False)
    assert_array_equal(plotting.plot_surface(fit, 0, "_b").collections[0].get_array(), block)
    course = plotting.plot_time_course(fit, 0, 1).lines[-1]
    assert_array_equal(course.get_data(), [2 * np.arange(9), np.diag(block)])
    profile = plotting.plot_lag_profile(fit, 0, 1, max_lag=2, label="_x").lines[-1]
    assert_allclose(
        profile.get_data(), [[-2, 0, 2], [np.diag(block, d).mean() for d in (-1, 0, 1)]]
    )


def test_methods_panel_matches_sparsity(fit):
    titles = [ax.get_title() for ax in plotting.plot_methods({"g": fit})[0]]
    assert titles[0].endswith("64.0% zeros")
    assert titles[2].endswith("64.0% zeros")


@pytest.fixture(scope="module")
def found():
    curves, people = planted.cohort()
    return fconn.compare_groups(curves, people["group"], n_permutations=199, estimator="coupling")


def test_networks_show_signs(fit):
    order = np.ix_(*[[0, 2, 4, 1, 3]] * 2)
    drawn = plotting.plot_matrix(fit).images[0].get_array().filled(0)
    signed = (fit.strength(debiased=True) * fit.sign_ * ~np.eye(5, dtype=bool))[order]
    assert_allclose(drawn, signed)
    assert drawn.min() < 0 < drawn.max()
    for plot in GRAPHS:
        colours = drawn_edges(plot(fit)).get_colors()
        assert sorted(red > blue for red, _, blue, _ in colours) == [False, True]


def test_a_full_network_shows_its_strongest_edges_and_says_so(fit):
    full = fit.rethreshold(threshold=0)
    ax = plotting.plot_sparsity(full)
    assert "strongest 15%" in ax.get_title()
    assert np.triu(ax.images[0].get_array() == 1, 1).sum() == 2
    ax = plotting.plot_circle(full, max_edges=3)
    assert ax.get_title() == "Strongest 2 positive and 1 negative of 10 edges"
    assert len(ax.collections[0].get_paths()) == 3


def test_groups_side_by_side_share_one_coding(fit):
    few, full = plotting.plot_groups({"few": fit, "full": fit.rethreshold(threshold=0)}, "sparsity")
    assert few.get_title().split("\n")[1] == full.get_title().split("\n")[1]
    assert few.images[0].get_clim() == full.images[0].get_clim()
    alone = plotting.plot_groups({"few": fit, "same": fit}, "sparsity")
    assert [ax.get_title() for ax in alone] == ["few: 64.0% zeros", "same: 64.0% zeros"]


def test_weak_negative_edges_keep_a_place():
    values = np.arange(1, 41) * np.repeat([-1, 1], 20)
    edges = Edges(("a", "b"), None, None, np.zeros(40, int), np.ones(40, int), values, 40)
    assert edges.strongest(10).values.tolist() == [-19, -20, *range(33, 41)]


@pytest.mark.parametrize("inches", [(2.2, 2.2), (6, 3)])
def test_names_stay_inside_a_round_circle(found, inches):
    ax = plotting.plot_circle(found, plt.subplots(figsize=inches)[1], keys=False)
    ax.figure.canvas.draw()
    corners = np.concatenate([text.get_window_extent().corners() for text in ax.texts])
    assert len(ax.texts) >= 8
    assert ax.bbox.padded(1).count_contains(corners) == len(corners)
    assert_allclose(*(ax.transData.transform((1, 1)) - ax.transData.transform((0, 0))))


def test_shortened_names_stay_distinct():
    names = ["7Networks_LH_1", "7Networks_RH_1", f"7Networks_{'a' * 40}"]
    assert style.short_names(names, 9) == ["LH_1", "RH_1", "aaaa…aaaa"]
    twins = [f"{'a' * 20}{middle}{'b' * 20}" for middle in "xy"]
    assert style.short_names(twins) == twins


def test_a_comparisons_edges_are_drawn_by_kind_sign_and_leader(found):
    edges = found_edges(found, 0.01)
    drawn = {
        (j, k): edges.key[look].text
        for j, k, look in zip(edges.j, edges.k, edges.looks, strict=True)
    }
    assert drawn.pop(planted.CHANGING).startswith("Changing")
    assert drawn == {
        planted.HIGHER: "Steady: higher in B",
        planted.LOWER: "Steady: lower in B",
        planted.DELAYED[::-1]: "Delayed: leads more in B",
    }
    assert len(drawn_edges(plotting.plot_glass_brain(found, alpha=0.01)).get_paths()) == 4


def test_difference_keeps_its_triangles_when_modules_reorder_regions(found):
    shown = plotting.plot_difference(found, alpha=0.01).images[0].get_array()
    assert np.triu(~shown.mask).sum() == 4
    assert np.tril(~shown.mask, -1).sum() == 28


def test_module_matrix_averages_and_counts_edges(found):
    ax = plotting.plot_modules(found, alpha=0.01)
    m, n = (np.array(found.modules) == name for name in "mn")
    steady = found.parts["steady"].estimate
    assert_allclose(ax.images[0].get_array()[1, 0], steady[np.ix_(m, n)].mean(), rtol=1e-5)
    assert [(text.get_position(), text.get_text()) for text in ax.texts] == [((0, 1), "4")]
    with pytest.raises(fconn.InputError, match="one label for each of 8 regions"):
        plotting.plot_modules(found, grouping="ab")


def test_a_cell_of_one_edge_does_not_set_the_colours(found):
    ax = plotting.plot_modules(found, grouping="aabbbbbb")
    means = np.abs(ax.images[0].get_array())
    assert ax.images[0].get_clim()[1] == means[1].max() < means[0, 0] / 5
    assert ax.images[0].colorbar.extend == "both"


def test_a_contrast_from_before_results_kept_their_words_gets_them():
    test = fconn.compare_conditions(
        planted.cohort(12)[0], planted.EVENTS, "go - baseline", n_permutations=9
    )
    asked = test.asked
    del test.__dict__["question"], test.__dict__["measures"]
    old = pickle.loads(pickle.dumps(test))
    assert old.asked == asked
    assert old.asked.claim(old.label) == "coupling differs between the go and baseline conditions"


def test_values_are_the_subjects_own_with_t_intervals(found):
    ax = plotting.plot_values(found, *planted.HIGHER)
    r = fconn.pearson(planted.cohort()[0])[:, 0, 1]
    assert_allclose(np.sort(ax.collections[0].get_offsets()[:, 1]), np.sort(r), atol=1e-5)
    interval = stats.ttest_1samp(np.arctanh(r[1::2]), 0).confidence_interval()
    assert_allclose(ax.lines[2].get_ydata(), np.tanh(interval), atol=1e-5)


@pytest.fixture(scope="module")
def repeated():
    """Twelve people with three scans each, tested for what differs between people."""
    people = np.repeat(range(12), 3)
    table = pd.DataFrame({"person": people, "arm": np.where(people % 2, "b", "a"), "age": people})
    options = {"people": "person", "estimator": "coupling", "n_permutations": 9, "n_jobs": 1}
    curves = planted.cohort(36)[0]
    models = {"arm": "arm", "age": "number(age)"}
    return {term: fconn.compare(curves, table, model, **options) for term, model in models.items()}


def test_a_groups_interval_counts_each_person_once(repeated):
    test = repeated["arm"]
    j, k = np.argwhere(np.triu(test.kind == "steady", 1))[0].tolist()
    people = np.arctanh(test.subject_values(j, k).to_numpy(float)).reshape(12, 3).mean(axis=1)
    interval = stats.ttest_1samp(people[::2], 0).confidence_interval()
    bar, mean = plotting.plot_values(test, j, k).lines[:2]
    assert_allclose(bar.get_ydata(), np.tanh(interval), atol=1e-6)

    related = replace(test, question=replace(test.question, n_families=6))
    bar, same = plotting.plot_values(related, j, k).lines[:2]
    assert np.isnan(bar.get_ydata()).all()
    assert same.get_ydata() == mean.get_ydata()


def test_a_trend_has_a_band_only_through_independent_scans(repeated):
    def bands(test):
        drawn = plotting.plot_values(test, 0, 1).collections
        return [own.get_paths()[0].vertices for own in drawn if isinstance(own, PolyCollection)]

    test = repeated["age"]
    assert bands(test) == []
    (band,) = bands(replace(test, question=replace(test.question, people=None)))
    line = stats.linregress(np.repeat(range(12), 3), test.subject_values(0, 1))
    margin = stats.t.isf(0.025, 34) * line.intercept_stderr
    assert_allclose(np.unique(band[band[:, 0] == 0, 1]) - line.intercept, [-margin, margin], 1e-4)


def test_of_many_people_a_thousand_get_a_dot_and_scans_on_no_side_get_none():
    people, levels = np.repeat(range(1200), 3), np.tile([0, 1, -1], 1200)
    question = replace(of_groups("ab"), people=people)
    ax = plt.subplots()[1]
    cells = scans.draw_by_level(ax, 1.0 * levels, levels, question, "ab")
    dots, lines = ax.collections
    assert [len(cell) for cell in cells] == [1200, 1200]
    assert sorted(dots.get_offsets()[:, 1]) == [0] * 1000 + [1] * 1000
    assert [line[:, 1].tolist() for line in lines.get_segments()] == [[0, 1]] * 300
    assert scans.axis_label("", question, 3600) == "(1,000 of 1,200 subjects drawn)"


def test_edges_of_one_kind_are_listed_with_their_intervals(found):
    steady = replace(found.parts["steady"], q_edges=np.eye(8))
    listed = plotting.plot_finding(steady)[-1]
    bars, dots = listed.collections
    table = steady.table().head(7)
    assert_allclose(dots.get_offsets()[:, 0], table["estimate"])
    assert_allclose(np.array(bars.get_segments())[..., 0], table[["ci_low", "ci_high"]])


def test_a_pair_of_modules_without_edges_is_refused():
    curves, people = planted.cohort(12)
    curves = replace(curves, modules=["m"] + ["n"] * 7)
    test = fconn.compare_groups(curves, people["group"], n_permutations=9, estimator="coupling")
    with pytest.raises(fconn.InputError, match="m--m"):
        plotting.plot_values(test.by_module, "m", "m")


def test_a_huge_matrix_shows_each_blocks_largest_with_its_sign():
    matrix = np.zeros((401, 401))
    matrix[0, :2], matrix[400, 400] = (1, -2), 3
    shown = draw_cells(plt.subplots()[1], matrix).get_array()
    assert (shown.shape, shown[0, 0], shown[200, 200]) == ((201, 201), -2, 3)


def test_numbered_regions_do_not_overlap_under_a_matrix(rng):
    curves = fconn.Curves(rng.normal(size=(6, 5, 30)), regions=list(map(str, range(2001, 2031))))
    ax = plt.subplots(figsize=(4.5, 4.5), layout="constrained")[1]
    plotting.plot_sparsity(fconn.SparseCovariance(sparsity=0.8).fit(curves), ax)
    assert faults(ax.figure) == []


def test_a_module_does_not_set_the_colours_of_a_whole_matrix(fit):
    full = {"g": fit.rethreshold(threshold=0)}
    for module in set(fit.modules_):
        image = plotting.plot_groups(full, "matrix", module=module)[0].images[0]
        assert image.get_clim()[1] == np.abs(image.get_array()).max()
    with pytest.raises(fconn.InputError, match="module must be one of"):
        plotting.plot_groups(full, "matrix", module="q")


def test_a_finding_needs_a_test():
    with pytest.raises(fconn.InputError, match="nothing to draw"):
        plotting.plot_finding(None)


def test_curves_of_a_comparison_with_events(found):
    ax = plotting.plot_lag_profile(found, "d", "$z^$")
    lags, values = ax.lines[-2].get_data()
    assert (lags[values.argmax()], ax.get_xlabel()) == (2, "Lag (s); + if d leads")
    ax = plotting.plot_time_course(found, *planted.CHANGING, events=planted.EVENTS)
    spans = [bars.get_segments() for bars in ax.collections if bars.get_gid() == "events"]
    assert_array_equal(np.array(spans)[..., 0], [[[50, 66], [130, 146]], [[10, 26], [90, 106]]])
    shaded = [patch.get_x() for patch in ax.patches]
    assert shaded
    assert_allclose(shaded, found.intervals()["start"])


def test_a_rare_kind_without_firm_evidence_is_not_shown_as_an_example(found):
    everywhere = replace(found, q_edges=np.eye(8), kind_codes=np.zeros_like(found.kind_codes))
    everywhere.kind_codes[planted.DELAYED] = 1
    assert planted.DELAYED in examples(everywhere, 0.05, 3)
    weak = replace(found.parts["delayed"], p_fwe=np.ones((8, 8)))
    doubtful = replace(everywhere, parts=found.parts | {"delayed": weak})
    assert planted.DELAYED not in examples(doubtful, 0.05, 3)


@pytest.mark.parametrize(
    ("values", "places"),
    [((0.2, 0.15, 0.25), 2), ((0.1, 0.097, 0.103), 3), ((-0.006, -0.009, -0.003), 4), ((0.0,), 2)],
)
def test_a_narrow_interval_keeps_its_ends_apart(values, places):
    assert phrases.decimals(*values) == places

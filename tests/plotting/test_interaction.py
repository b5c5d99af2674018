from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

from fconn.inference.question import Question
from fconn.plotting.interaction import draw_interaction

PEOPLE = np.array([0, 0, 1, 1, 2, 3, 3, 4, 4])  # Person 2 missed the second visit.
VISITS = np.array([0, 1, 1, 0, 0, 0, 1, 0, 1])
VALUES = np.array([1.0, 2, 4, 2, 6, 0, 5, 2, 9])
TRIAL = Question(
    "",
    "",
    "",
    drawing="interaction",
    axis="visit",
    ticks=("pre", "post"),
    positions=VISITS,
    series=("_placebo", "$drug$"),
    series_codes=(PEOPLE > 2).astype(int),
    people=PEOPLE,
)


def drawn(values, question):
    ax = plt.subplots()[1]
    draw_interaction(ax, values, question)
    return ax


def means(ax):
    return [list(line.get_ydata()) for line in ax.lines if line.get_linewidth() == 2]


def test_each_person_has_a_line_and_each_cell_a_mean():
    ax = drawn(VALUES, TRIAL)
    dots, lines, bars, _ = ax.collections
    assert [list(line[:, 1]) for line in lines.get_segments()] == [[1, 2], [2, 4], [0, 5], [2, 9]]
    assert sorted(dots.get_offsets()[:, 1]) == sorted(VALUES)
    assert means(ax) == [[3, 3], [1, 7]]
    interval = stats.ttest_1samp([1, 2, 6], 0).confidence_interval()
    assert bars.get_segments()[0][:, 1] == pytest.approx(interval)
    assert [text.get_text() for text in ax.get_legend().texts] == ["_placebo", r"\$drug\$"]
    assert [text.get_text() for text in ax.get_xticklabels()] == ["pre", "post"]


def test_the_models_means_replace_the_cells_own():
    weights = np.eye(9)[:, [0, 1, 5, 6]].reshape(9, 2, 2)
    assert means(drawn(VALUES, replace(TRIAL, cell_weights=weights))) == [[1, 2], [0, 5]]


def test_a_score_gets_a_slope_per_series_and_scans_in_no_series_are_not_drawn():
    ages, codes = np.arange(7.0), np.array([0, 0, 0, 1, 1, 1, -1])
    question = replace(TRIAL, ticks=(), positions=ages, series_codes=codes, people=None)
    ax = drawn(np.where(codes, 10 - ages, 2 * ages), question)
    assert np.allclose(means(ax), [[0, 4], [7, 5]])
    assert len(ax.collections[0].get_offsets()) == 6

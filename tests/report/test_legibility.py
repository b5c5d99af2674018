import warnings

import matplotlib.pyplot as plt
import pytest

import fconn
from fconn.report import figures
from tests import planted
from tests.plotting.legibility import faults

SCORE = "total score on the social responsiveness scale (raw)"


def test_the_check_sees_overlaps_and_cuts_but_not_slanted_neighbours():
    figure = plt.figure(figsize=(2, 2))
    for x in (0.1, 0.2):
        figure.text(x, 0.1, "slanted, side by side", rotation=55, rotation_mode="anchor", size=7)
    assert faults(figure) == []
    figure.text(0.8, 0.9, "too far right")
    figure.text(0.75, 0.92, "on top")
    assert faults(figure) == ["cut off: 'too far right'", "overlap: 'too far right' and 'on top'"]


@pytest.mark.parametrize(
    ("flags", "n_parts", "drawn"),
    [
        ({"group_by": "group", "blocks": "site", "events": planted.EVENTS}, None, "check-sites"),
        ({"score": SCORE, "tests": ["coupling"]}, 1, "finding-edges"),
        (
            {"model": "group * dose", "tests": ["coupling", "pattern"]},
            1,
            "finding",
        ),  # Nothing is found.
    ],
)
def test_no_text_overlaps_or_is_cut_off(tmp_path, monkeypatch, flags, n_parts, drawn):
    found = {}

    def inspect(figure, stem, *_):
        figure.set_dpi(144)
        found[stem.name] = faults(figure)

    monkeypatch.setattr(figures, "save_figure", inspect)
    monkeypatch.setattr(figures, "PARTS", figures.PARTS[:n_parts])
    curves, people = planted.with_long_names()
    flags |= {"permutations": 99, "sensitivity": False, "n_grid": 8, "motion": "mean_fd"}
    with warnings.catch_warnings(action="ignore", category=fconn.FconnWarning):
        fconn.run_study(curves, tmp_path / "out", participants=people, **flags)
    assert drawn in found
    assert {name: texts for name, texts in found.items() if texts} == {}

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fconn
from fconn import FconnWarning, InputError
from fconn.coupling.task_design import parse_contrast
from fconn.inference import contrast as module
from fconn.inference.data import TestData
from fconn.inference.designs import make_design
from fconn.inference.permutations import Permutations
from tests.coupling.test_contrasts import contrast, design, response
from tests.inference.test_coupling import linked
from tests.validation.scenarios import noise

NAMES = ["a", "b", "c", "d", "2back_face", "2back_tool", "0back_face", "go-left", "1", "2", "n [x]"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a + b - c - d", {"a": 0.5, "b": 0.5, "c": -0.5, "d": -0.5}),
        ("a+b-c", {"a": 0.5, "b": 0.5, "c": -1}),
        ("(a + b)/2 - c", {"a": 0.5, "b": 0.5, "c": -1}),
        ("-3*a - b + c + 3*d", {"a": -0.75, "b": -0.25, "c": 0.25, "d": 0.75}),
        ("(a - b) - (c - d)", {"a": 0.5, "b": -0.5, "c": -0.5, "d": 0.5}),
        ("2back_* - 0back_*", {"2back_face": 0.5, "2back_tool": 0.5, "0back_face": -1}),
        ("*_face-a", {"2back_face": 0.5, "0back_face": 0.5, "a": -1}),
        ("go-* + n [x] - baseline", {"go-left": 0.5, "n [x]": 0.5}),
        ("2*1 - 2 - 'go-left'", {"1": 1, "2": -0.5, "go-left": -0.5}),
    ],
)
def test_weights(text, expected):
    weights = np.subtract(*parse_contrast(text, NAMES).points)
    assert_allclose(weights, [expected.get(name, 0) for name in NAMES])


def test_labels_say_what_is_compared():
    assert parse_contrast("2back_* - a - b", NAMES).names == ("2back_*", "mean(a, b)")
    assert parse_contrast("3*a + b - 4*c", NAMES).names == ("mean(3×a, b)", "c")
    assert parse_contrast("a:rt", NAMES, ["rt"]).names == ("a with high rt", "a with low rt")
    assert parse_contrast("a:rt - b:rt", ["a:rt", "b:rt"], ["rt"]).modulator is None


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("2*a - b", "add up to 1, and"),
        ("a + b", "two sets of them"),
        ("3back_* - a", r"no condition '3back_\*'"),
        ("a + go-lft - b", "no condition 'go-lft'"),
        ("(a + b - c", "closing bracket"),
        ("a/0 - b", "divides by 0"),
        ("a:rating", "no column of numbers named 'rating'.* They have 'rt'"),
        ("a - b:rt", "can only add"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        parse_contrast(text, NAMES, ["rt"])


def test_a_name_that_is_also_a_difference_is_not_guessed():
    with pytest.raises(InputError, match="two ways"):
        parse_contrast("c+a-b-d", ["a", "b", "c", "d", "a-b"])


def test_a_pooled_contrast_is_the_mean_of_its_parts(rng):
    x, events = noise(rng, 12, 120, 3), design("ABCA")
    first, second, pooled = (
        contrast(x, events, text, count=19).subject_values(0, 1)
        for text in ("A - C", "B - C", "A + B - C")
    )
    assert_allclose(pooled, (first + second) / 2, atol=1e-5)


def test_a_modulator_finds_coupling_and_not_a_modulated_response(rng):
    """Coupling of regions 0 and 1 rises by 0.2 per SD; regions 2 and 3 only respond more."""
    x, events = noise(rng, 30, 120, 4), []
    for scan in x:
        ratings = rng.permutation([-1.0, -1, 1, 1])
        events.append(design("AAAA").assign(rating=5 + 2 * ratings))
        wave = sum(z * response(events[-1][row : row + 1], "A") for row, z in enumerate(ratings))
        linked(scan, 0, 1, 0.2 * wave)
        scan[:, 2:] += rng.uniform(1, 3) * wave[:, None]
    data = TestData(fconn.Curves(x, t_r=2), events, "A:rating")
    everyone, permutations = make_design(data.curves.subjects, None), Permutations(199, 0, 0.01, 1)
    (top,) = (
        module.contrast_test(data, everyone, permutations)
        .table()
        .query("p_fwe < 0.05")
        .itertuples()
    )
    assert (top.region_1, top.region_2, top.higher_in) == ("0", "1", "A with high rating")
    assert top.estimate == pytest.approx(0.2, abs=0.05)
    events[3]["rating"] = np.nan
    with pytest.warns(FconnWarning, match="subjects 3: 'rating' is missing"):
        assert len(module.contrast_test(data, everyone, permutations).subjects) == 29
    with pytest.raises(InputError, match="never varies"):
        module.check_contrast(replace(data, events=[design().assign(rating=0.1)] * 30), everyone)


def test_conditions_that_always_coincide_are_refused(rng):
    events = pd.concat([design(), design("CDCD")])
    with pytest.raises(InputError, match="always coincide"):
        contrast(noise(rng, 8, 120, 3), events, "A - B")


def test_a_model_of_a_contrast(rng):
    x, table = noise(rng, 12, 120, 3), {"group": list("AB" * 6)}
    options = {"events": design(), "contrast": "A - B", "n_permutations": 19, "n_jobs": 1}
    for model, groups in (("1", None), ("group", table["group"])):
        test = fconn.compare(fconn.Curves(x, t_r=2), table, model, **options)
        plain = contrast(x, design(), "A - B", groups, count=19)
        pd.testing.assert_frame_equal(test.table(), plain.table(), atol=1e-3)

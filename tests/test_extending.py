"""A measure, a design and a test from outside the package reach the tables, figures and report."""

import html
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fconn
from fconn.coupling import measures
from fconn.inference import designs, registry

PAGE = Path(__file__).parents[1] / "docs/architecture.md"


def test_the_example_on_the_architecture_page(rng, tmp_path):
    (example,) = re.findall(r"```py\n(.*?)```", PAGE.read_text(), re.S)
    doses = np.repeat([0, 1, 2], 16)
    x = rng.normal(size=(48, 120, 5))
    # With the dose, regions 0 and 1 come to be loud at the same moments, and stay uncorrelated.
    together = rng.random((48, 120)) < 0.3 * doses[:, None]
    x[..., 1] = np.where(together, np.copysign(x[..., 0], x[..., 1]), x[..., 1])
    curves = fconn.Curves(x, subjects=[f"s{i}" for i in range(48)], regions=list("ABCDE"), t_r=2)
    names = np.array(["low", "middle", "high"])
    people = pd.DataFrame({"participant_id": curves.subjects, "dose": names[doses]})
    known = measures.MEASURES.copy(), designs.DESIGNS.copy()
    try:
        exec(example, {})
        options = {"estimator": "lag", "sparsity": 0.5, "sensitivity": False, "formats": ["svg"]}
        with warnings.catch_warnings(action="ignore", category=fconn.FconnWarning):
            fconn.run_study(
                curves, tmp_path, participants=people, group_by="dose", permutations=199, **options
            )
    finally:
        measures.MEASURES[:], designs.DESIGNS[:] = known
        registry.TESTS.pop("loud", None)

    best = pd.read_csv(tmp_path / "comparison-coupling/edges.tsv", sep="\t").iloc[0]
    assert (best.region_1, best.region_2, best.kind) == ("A", "B", "loudness")
    assert best.value_low < best.value_middle < best.value_high
    page = html.unescape((tmp_path / "report.html").read_text())
    assert "from the low to the high dose" in page
    assert "the mean product of the two curves' absolute values" in page
    alone = pd.read_csv(tmp_path / "comparison-loud/edges.tsv", sep="\t").iloc[0]
    assert alone.estimate == pytest.approx(best.estimate)
    assert "The test of loudness was secondary." in page
    assert "Test of loudness" in (tmp_path / "figures/difference.svg").read_text()
    figures = "".join(path.read_text() for path in tmp_path.glob("figures/*.svg"))
    assert "Shared loudness" in figures
    assert "with the dose" in figures
    # The saved result keeps its words, though its measure and design are gone again.
    loaded = fconn.load(tmp_path).tests["comparison-coupling"]
    assert (loaded.kind[0, 1], loaded.question.where) == ("loudness", "with the dose")

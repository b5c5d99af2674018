"""The docs' code, commands and links, and what the manual's build does not check of tutorials."""

import doctest
import inspect
import pkgutil
import re
import runpy
import shlex
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import nibabel
import numpy as np
import pandas as pd
import pytest
from nilearn.image import resample_img

import fconn
from fconn.cli.parser import make_parser
from fconn.study import demo, transformer
from tests import builders
from tests.validation.scenarios import coupled

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture
def tutorial(monkeypatch, capsys):
    def run(name, *words):
        monkeypatch.setattr(sys, "argv", [name, *map(str, words)])
        runpy.run_path(str(ROOT / "tutorials" / name), run_name="__main__")
        return capsys.readouterr().out

    return run


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.S)


def public_objects():
    """By their full names, including those of the public modules."""
    found = {}
    for name in fconn.__all__:
        item = getattr(fconn, name)
        if inspect.ismodule(item):
            found |= {f"fconn.{name}.{inner}": getattr(item, inner) for inner in item.__all__}
        else:
            found[f"fconn.{name}"] = item
    return found


def anchors(page):
    """As GitHub and the site make them from headings."""
    headings = re.findall(r"^#+ (.*)", re.sub(r"```.*?```", "", page.read_text(), flags=re.S), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_demo_and_the_docs_code_that_builds_on_it(cli, no_figures, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(demo, "FLAGS", [*demo.FLAGS, "--permutations", "199"])  # CI runs it whole.
    printed = cli("demo", "demo")
    assert "synthetic" in printed
    shares = re.findall(r"planted edges \((\d+)%\)", printed)
    assert len(shares) == 2
    assert min(map(int, shares)) >= 90
    named = re.findall(r"coupling test finds \d+ of \d+ and calls (\d+)", printed)
    assert len(named) == 3
    assert "0" not in named
    for page in PAGES:
        names = {}
        for code in blocks(page, "python"):
            exec(compile(code, page.name, "exec"), names)
        plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_commands_and_links_in_the_docs(page):
    for block in blocks(page, "sh"):
        for line in block.replace("\\\n", " ").splitlines():
            if line.startswith("fconn "):
                assert make_parser().parse_args(shlex.split(line, comments=True)[1:]).action
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_every_option_and_public_name_is_documented():
    text = (ROOT / "docs/command-line.md").read_text()
    commands = make_parser()._subparsers._group_actions[0].choices.values()
    options = {name for c in commands for action in c._actions for name in action.option_strings}
    assert {name for name in options if name not in text} <= {"-h"}
    text = (ROOT / "docs/python.md").read_text()
    assert [name for name in public_objects() if name.rpartition(".")[2] not in text] == []


def test_every_public_name_and_returned_class_has_a_page():
    listing = runpy.run_path(str(ROOT / "docs/_site/names.py"))
    pages = {name: pkgutil.resolve_name(name) for name in listing["full_names"]().values()}
    public = public_objects()
    assert set(public) <= set(pages)
    assert [name for name, item in pages.items() if not item.__doc__] == []
    results = [
        item.__annotations__.get("return") for item in filter(inspect.isfunction, public.values())
    ]
    own = {
        item for item in results if inspect.isclass(item) and item.__module__.startswith("fconn.")
    }
    assert fconn.Curves in own
    assert own <= set(pages.values())


def test_docstring_examples():
    result = doctest.testmod(transformer)
    assert (result.failed, result.attempted > 0) == (0, True)


def test_citation_has_this_version():
    assert f"\nversion: {fconn.__version__}\n" in (ROOT / "CITATION.cff").read_text()


def test_hcp_on_files(tutorial, data, rng, tmp_path, monkeypatch):
    monkeypatch.setenv("FCONN_ATLAS_DIR", str(data / "shen268"))
    affine = nibabel.affines.from_matvec(7 * np.eye(3), [-77, -112, -63])
    labels = resample_img(
        fconn.load_atlas("shen268").image(), affine, (23, 28, 23), interpolation="nearest"
    )
    for index, signals in enumerate(coupled(rng, 22, n_times=90, p=268).astype(np.float32)):
        folder = tmp_path / f"HCP/{100300 + index}/MNINonLinear"
        folder.mkdir(parents=True)
        voxels = builders.paint(100 + signals, np.asarray(labels.dataobj), range(1, 269))
        builders.bold(voxels, 0.72, affine).to_filename(folder / "rfMRI_REST1_LR_hp2000_clean.nii")
    people = pd.DataFrame(
        {"Subject": 100300 + np.arange(22), "PMAT24_A_CR": [5, 24] * 10 + [15] * 2}
    )
    people.to_csv(tmp_path / "people.csv", index=False)
    files = ["--images", tmp_path / "HCP/*/*/*.nii", "--participants", tmp_path / "people.csv"]
    printed = tutorial("3_hcp.py", tmp_path / "out", "--quick", *files)
    assert "Default mode: mean strength" in printed
    assert "SYNTHETIC" not in printed
    assert len(list(tmp_path.glob("out/*.png"))) == 6


def test_task(tutorial, tmp_path):
    pearson, lag, surface = map(float, re.findall(r"p = (\S+)", tutorial("4_task.py", tmp_path)))
    assert surface < 0.01 < 0.05 < min(pearson, lag)


def test_task_on_the_film(tutorial, data, tmp_path):
    words = ["--movie", data / "movie", "--atlas-dir", data / "shen268", "--quick"]
    with pytest.warns(fconn.FconnWarning, match="lack these regions"):
        printed = tutorial("4_task.py", tmp_path, *words)
    assert "These scans look time-locked" in printed
    assert len(re.findall(r"shifted: .* \d+ by FWE", printed)) == 2
    assert printed.count("the halves' estimates correlate") == 2


def test_prediction_gains_from_a_planted_delay(tutorial, tmp_path):
    printed = tutorial("6_predict_a_score.py", tmp_path)
    steady, with_delayed = map(float, re.findall(r"R² = (\S+),", printed))
    assert "SYNTHETIC" in printed
    assert 0 < steady < with_delayed


def test_scrubbed_and_irregular(tutorial, tmp_path):
    printed = tutorial("5_scrubbed_and_irregular.py", tmp_path)
    complete, scrubbed, pooled, presmoothed = map(float, re.findall(r"loss (\S+);", printed))
    assert complete < scrubbed < complete / 0.7  # About 70% of each product's subjects remain.
    assert pooled < presmoothed


def test_paper_tables_resume(tutorial, tmp_path):
    words = ["paper_tables.py", tmp_path, "--only", "full-50", "partial-6", "--n-jobs", 1, "--runs"]
    assert "7 new runs" in tutorial(*words, 1)
    assert "7 new runs" in tutorial(*words, 2)
    table = pd.read_csv(tmp_path / "tables.csv")
    assert (len(table), set(table["runs"])) == (35, {2})
    assert {path.name for path in tmp_path.glob("*.png")} == {
        "roc.png",
        "zeros-model1.png",
        "zeros-model2.png",
    }

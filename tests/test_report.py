import json
import shutil

import pytest

import fconn
from fconn.io.store.results import Results
from fconn.report.prose import findings
from tests import builders

NAME = "<b>x</b>"
REGIONS = [NAME, "</script><i>y", "$z^$", "d", "e", "f"]


@pytest.fixture
def page():
    browser_path = shutil.which("chromium") or shutil.which("chromium-browser")
    if not browser_path:
        pytest.skip("Chromium is not on PATH")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=browser_path)
        yield browser.new_page()
        browser.close()


def run(cli, tmp_path, *options):
    builders.write_study(tmp_path / "study", regions=REGIONS)
    groups = ["--group", NAME, "dx == 0", "--group", "B", "dx == 1"]
    cli("run", tmp_path / "study", "-o", tmp_path / "out", "--t-r", 2, *groups, *options)
    return tmp_path / "out"


@pytest.mark.parametrize(
    "options", [["--permutations", 99], ["--estimator", "lag", "--permutations", 0]]
)
def test_report_works_offline_in_a_browser(cli, tmp_path, page, options):
    out, faults, requests = run(cli, tmp_path, *options), [], []
    page.on("console", lambda message: faults.append(message.text))
    page.on("pageerror", faults.append)
    page.on("request", lambda request: requests.append(request.url))
    page.goto((out / "report.html").as_uri())

    sections = [section.get_attribute("id") for section in page.locator("section").all()]
    assert sections == ["finding", "networks", "tests", "explorer", "trust", "quality", "methods"]
    assert NAME in page.inner_text("h1")
    assert page.locator("b, i").count() == 0
    assert page.evaluate("[...document.images].every((image) => image.naturalWidth > 0)")

    edges = json.loads((out / "summary.json").read_text())["groups"]["B"]["n_edges"]
    assert f"B: {edges} edges" in page.inner_text("#maps")
    page.fill("#sparsity", "50")
    assert "B: 6 edges, 50.0% zeros" in page.inner_text("#maps")

    canvas = page.locator("#maps canvas").first
    cell = canvas.bounding_box()["width"] / 6
    canvas.hover(position={"x": 3.5 * cell, "y": 0.5 * cell})
    assert page.inner_text("#hover") == f"{NAME} and d"
    drawn = "document.querySelector('#blocks canvas').toDataURL()"
    before = page.evaluate(drawn)
    canvas.click(position={"x": 3.5 * cell, "y": 4.5 * cell})
    assert page.inner_text("#edge-name") == "d and e"
    assert page.evaluate(drawn) != before

    for descending in (False, True):
        page.click("#edges th:nth-child(3)")
        column = [float(text) for text in page.locator("#edges td:nth-child(3)").all_inner_texts()]
        assert column == sorted(column, reverse=descending)
    assert faults == []
    assert [url for url in requests if not url.startswith("data:")] == [page.url]


def test_report_command_redraws_and_keeps_the_results(cli, tmp_path):
    out = run(cli, tmp_path, *builders.QUICK)
    shutil.rmtree(tmp_path / "study")
    kept = [out / "summary.json", out / "group-B/support.tsv"]
    before = [path.read_bytes() for path in kept]
    cli("report", out, "--sparsity", 0.5, "--format", "svg", "pdf")
    assert "B: 8 subjects, 6 edges, 50.0% zeros" in (out / "report.html").read_text()
    assert "50.0% zeros" in (out / "figures/sparsity.svg").read_text()
    assert {path.suffix for path in (out / "figures").iterdir()} == {".svg", ".pdf"}
    assert [path.read_bytes() for path in kept] == before
    assert "not a results folder" in cli("report", tmp_path, code=2)


def test_findings_flag_a_full_network_and_any_groups_sensitivity(values):
    rows = [{"sparsity": {"A": 0.5, "B": 0.3}}, {"sparsity": {"A": 0.5, "B": 0.15}}]
    summary = {"options": {}, "smoothing_sensitivity": rows}

    def text(**choice):
        fits = {"A": fconn.SparseCovariance(**choice).fit(values)}
        return " ".join(findings(Results(summary, fconn.Curves(values), fits, {})))

    assert "zeros range from 15% to 50%" in text(sparsity=0.5)
    assert "Nearly every edge" in text(threshold=0)
    assert "Nearly every edge" not in text(sparsity=0) + text(threshold=9)

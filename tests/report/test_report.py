import json
import re
import shutil
import warnings
from dataclasses import replace
from functools import partial
from html import unescape

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import fconn
from fconn import plotting
from fconn.io.store.results import Results
from fconn.report import figures, tables
from fconn.report.images import journal_style, save_figure
from fconn.report.page import write_report
from fconn.report.prose import findings
from tests import builders, planted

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


@pytest.fixture
def networks_only(monkeypatch):
    monkeypatch.setattr(figures, "PARTS", figures.PARTS[1:2])


def test_report_works_offline_in_a_browser(cli, tmp_path, page, networks_only):
    out, faults, requests = run(cli, tmp_path, "--estimator", "lag", "--permutations", 0), [], []
    page.on("console", lambda message: faults.append(message.text))
    page.on("pageerror", faults.append)
    page.on("request", lambda request: requests.append(request.url))
    page.goto((out / "report.html").as_uri())

    sections = [section.get_attribute("id") for section in page.locator("section").all()]
    always = ["finding", "networks", "tests", "explorer", "trust", "quality", "methods"]
    assert [name for name in sections if name != "notes"] == always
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
        texts = page.locator("#edges td:nth-child(3)").all_inner_texts()
        column = [float(text.replace("−", "-")) for text in texts]
        assert column == sorted(column, reverse=descending)
    assert faults == []
    assert [url for url in requests if not url.startswith("data:")] == [page.url]


def test_report_command_redraws_and_keeps_the_results(cli, tmp_path, networks_only):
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


def study(tmp_path, cohort=None, **flags):
    curves, people = cohort or planted.cohort()
    flags = {"permutations": 199, "sensitivity": False} | flags
    with warnings.catch_warnings(action="ignore", category=fconn.FconnWarning):
        return fconn.run_study(curves, tmp_path / "out", participants=people, **flags)


def section(results, name):
    html = (results.folder / "report.html").read_text()
    part = re.search(f'<section id="{name}">(.*?)</section>', html, re.S)[1]
    return " ".join(unescape(re.sub("<.*?>", " ", part)).split())


def test_explorer_opens_every_significant_edge_on_a_phone(tmp_path, page):
    results = study(tmp_path, group_by="group", blocks="site", events=planted.EVENTS)
    faults, test = [], results.tests["comparison-coupling"]
    page.on("console", lambda message: faults.append(message.text))
    page.on("pageerror", faults.append)
    page.set_viewport_size({"width": 390, "height": 800})
    page.goto((results.folder / "report.html").as_uri())
    assert page.locator("figure").first.get_attribute("id") == "figure-finding"
    assert page.evaluate("[...document.images].every((image) => image.naturalWidth > 0)")

    table = test.table().query("q_edges <= 0.05 or p_fwe <= 0.05")
    buttons = page.locator("#matches button").all()
    assert len(buttons) == len(table) >= 4
    for button, edge in zip(buttons, table.itertuples(), strict=True):
        button.dispatch_event("click")
        assert page.inner_text("#edge-name") == f"{edge.region_1} and {edge.region_2}"
        facts = page.inner_text("#edge-facts").replace("−", "-")
        assert facts.lower().startswith(edge.kind)
        digits = 2 + (abs(edge.estimate) > 2 * (edge.ci_high - edge.ci_low))
        assert f": {edge.estimate:.{digits}g} (95% interval {edge.ci_low:.{digits}g} to" in facts
        assert page.locator("#blocks canvas").count() == 4
        assert page.evaluate("document.documentElement.scrollWidth") == 390
    assert page.locator("#blocks .colour-bar").count() == 2
    assert "$^$" in page.inner_text("#blocks")
    assert "Signed strength" in page.inner_text("#maps-key")

    page.fill("#search", "</SCRIPT")
    listed = page.locator("#matches button").all_inner_texts()
    assert len(listed) == 7
    assert listed[0] == " and ".join(planted.REGIONS[:2])
    page.fill("#search", "no such region")
    assert "No region" in page.inner_text("#match-count")
    assert (page.locator("b, i").count(), faults) == (0, [])

    page.fill("#search", "")
    page.select_option("#test", label="Pearson test (secondary)")
    pearson = results.tests["comparison-pearson"].table().query("q_edges <= 0.05 or p_fwe <= 0.05")
    assert page.locator("#matches button").count() == len(pearson) != len(table)

    overall = f"(overall p = {results.summary['overall']['p']:.2g}; 40 subjects at 2 sites)."
    assert page.inner_text(".answer") == f"Connectivity differs between A and B {overall}"
    assert "blood transit and slice timing" in page.inner_text("#finding")
    roles = page.locator("#all-tests td:first-child").all_inner_texts()
    assert roles == ["Primary", "Secondary", "Secondary"]
    assert page.locator("#sites td").all_inner_texts() == ["x", "10", "10", "y", "10", "10"]
    released = "sparsity strength circle glass-brain difference curves edge-surface edge-profiles"
    drawn = {path.stem for path in (results.folder / "figures").iterdir()}
    assert drawn > {*released.split(), "cross-validation", "strength-module-m", "finding"}


def test_a_null_result_says_what_it_could_have_missed(tmp_path, no_figures):
    curves, people = planted.cohort(size=0)
    curves.values[1::2] = curves.values[::2] + 0.5 * curves.values[1::2]  # Each has a near twin.
    results = study(tmp_path, (curves, people), group_by="group", tests=["coupling"])
    test = results.tests["comparison-coupling"]
    first, _, second, third, *_ = map(str.strip, findings(results))
    assert "finds no evidence that coupling differs between A and B" in first
    assert second == "No single edge is significant after correction."
    assert f"a difference in correlation of {test.detectable:.2g}" in third
    spread = plotting.plot_finding(test)[1]
    assert spread.patches[-1].get_x() == pytest.approx(test.detectable)


@pytest.mark.parametrize(
    ("flags", "answer", "method"),
    [
        (
            {"score": "dose", "covariates": ["site"], "tests": ["coupling"]},
            "coupling changes with dose (p = 0.005 over the whole network; 40 subjects, adjusted",
            "Association with dose was tested with 199 permutations, adjusting for site",
        ),
        (
            {"contrast": "go - baseline", "events": planted.EVENTS},
            "differs between the go and baseline conditions",
            "199 sign flips",
        ),
        (
            {"group_by": "group", "edges_of": "g", "tests": ["coupling"]},
            "Where edges are significant, steady coupling is lower in B.",
            "It read only the 7 edges of g.",
        ),
        (
            {"group_by": "group", "tests": ["time", "regions"]},
            "Connectivity differs between A and B (overall p",
            "In each region the regional test read",
        ),
        ({"tests": ["time"]}, "coupling changes over the scan", "cosine coefficients"),
        (
            {"group_by": "group", "tests": ["pearson"], "estimator": "precision"},
            "the Pearson test, finds that Pearson correlation differs between A and B",
            "partial correlation",
        ),
    ],
)
def test_answer_and_methods_follow_the_design(tmp_path, no_figures, flags, answer, method):
    results = study(tmp_path, **flags)
    assert answer in section(results, "finding")
    assert method in section(results, "methods")
    assert "Fang, Guo and Qiao, 2023. Adaptive" in section(results, "methods")


def test_the_first_screen_has_the_answer_and_only_the_notes_that_bear_on_it(tmp_path, no_figures):
    curves, people = planted.cohort()
    curves = replace(curves, regions=[str(number) for number in range(181, 189)])
    people["visit"] = people["group"].map({"A": 1, "B": 2})
    results = study(tmp_path, (curves, people), group_by="visit", blocks="site")
    summary, listed = results.summary, "Lost:" + "".join(f"\n  - s{i}: why" for i in range(9))
    notes = {"fix": "A slip.", "interpret": "A doubt.", "report": listed, "networks": "Dense."}
    summary["notes"] = [{"text": text, "action": action} for action, text in notes.items()]
    write_report(results.folder, results, ["png"])

    first = section(results, "finding")
    wanted = [
        "A slip.",
        f"differs between visit 1 and visit 2 (overall p = {summary['overall']['p']:.2g};",
        *results.pattern.findings(),
        f"{results.regions.count()} of 8 regions differ",
        "The clearest edge joins region 18",
        f"Motion open {summary['checks']['motion']['text']}",
        f"Sites passed {summary['checks']['sites']['text']}",
        "The checks do not clear head motion.",
        "A doubt.",
    ]
    assert [text for text in wanted if text not in first] == []
    assert sorted(wanted, key=first.index) == wanted
    assert "Lost" not in first
    assert "Dense" not in first
    assert "Dense." in section(results, "networks")
    assert "Say these in your paper Lost: 9 in all s0: why s1: why" in section(results, "notes")


@pytest.mark.parametrize(
    ("flags", "said", "unsaid"),
    [
        ({"events": planted.EVENTS}, "own response to its events was first regressed", "spline"),
        ({"weights": False}, "All scans had the same weight", "regressed out"),
        (
            {"events": planted.EVENTS, "contrast": "go - baseline"},
            "flattens the spectrum",
            "spline",
        ),
    ],
)
def test_methods_say_what_was_removed_and_weighted(tmp_path, no_figures, flags, said, unsaid):
    tests = {} if "contrast" in flags else {"tests": ["coupling"]}
    results = study(tmp_path, planted.cohort(16), group_by="group", **tests, **flags)
    assert said in section(results, "methods")
    assert unsaid not in section(results, "methods")


@pytest.mark.parametrize("test", ["pattern", "regions"])
def test_the_wider_tests_say_what_was_removed_and_weighted(test):
    curves, people = planted.cohort(16)
    run = partial(fconn.compare_groups, curves, people["group"].to_numpy(), None, None, 9)
    plain = run(estimator=test, weights=False).methods()
    full = run(estimator=test, events=planted.EVENTS).methods()
    for phrase in ("response to its events was regressed out", "Scans were weighted"):
        assert (phrase in plain, phrase in full) == (False, True)


def test_related_scans_are_said_to_have_clustered_errors(tmp_path, no_figures):
    curves, people = planted.cohort(16)
    people["home"] = np.arange(len(people)) // 2
    for flags, errors in (({}, "HC2"), ({"families": "home"}, "cluster-robust")):
        results = study(tmp_path, (curves, people), group_by="group", tests="coupling", **flags)
        assert f"Intervals use {errors} standard errors" in section(results, "methods")


def test_tables_keep_the_zeros_of_an_estimate_and_a_true_minus():
    cells = tables._interval_cells(-0.09, -0.15, -0.029)
    assert tables.number(cells["Estimate"]) == "−0.090"
    assert cells["95% interval"].split() == ["−0.150", "to", "−0.029"]
    assert tables.number(1e-6) == "1e-06"


def test_methods_own_up_to_lengths_resampling_and_censoring(cli, rng, tmp_path, no_figures):
    values = builders.write_study(tmp_path / "study")
    builders.write_tables(tmp_path / "study", [rng.normal(size=(70, 4)), values[1][:22]])
    values[0, 5] = np.nan
    builders.write_tables(tmp_path / "study", values[:1], name="sub-03_timeseries.tsv")
    people = pd.read_csv(tmp_path / "study/participants.tsv", sep="\t").assign(tr=[1] + [2] * 15)
    people.to_csv(tmp_path / "study/participants.tsv", sep="\t", index=False)
    options = ["--t-r", "tr", "--group-by", "dx", "--permutations", 19, "--no-sensitivity"]
    cli("run", tmp_path / "study", "-o", tmp_path / "out", *options)
    results = fconn.load(tmp_path / "out")
    text = section(results, "methods")
    assert "Scans had 22 to 70 volumes, at a repetition time of 1 to 2 s" in text
    assert "Faster scans (n = 1) were resampled every 2 s" in text
    assert f"cropped to their first {len(results.curves.times)} volumes" in text
    assert "Censored volumes (1 of" in text
    assert "used every volume of every scan" in text


def test_letters_that_no_font_has_get_one_warning(tmp_path):
    name = "group \U00013000"  # a hieroglyph
    with pytest.warns(fconn.FconnWarning, match="No font") as caught, journal_style(["é", name]):
        figure = plt.figure(figsize=(1, 1))
        figure.text(0, 0, name)
        save_figure(figure, tmp_path / "a.b", ["png"], embed=False)
    assert len(caught) == 1
    assert "é" not in str(caught[0].message)
    assert (tmp_path / "a.b.png").exists()

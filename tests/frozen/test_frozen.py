"""Today's runs against the record of release 0.2.0."""

import gzip
import io
import json
import re

import pandas as pd
import pytest

from tests.frozen import studies

RECORD = json.loads(gzip.decompress(studies.RECORD.read_bytes()))
# Tables and summary entries whose values have changed on purpose, as "study:place".
CORRECTED = re.compile(
    "|".join(
        [
            r".*:summary\.(versions|warnings|reading|time_locking\.text)",  # words, not results
            r".*:reading\.tsv",
            r"paired:(summary\.)?demographics",  # It lacked the people's age and sex.
            # The coupling statistic had a ceiling, and its weights followed the outcome.
            r".*:(summary\.tests\.)?comparison-(coupling|conditions|time)[./](?!n_subjects|estim)",
        ]
    )
)
DRAWN = "groups"  # Drawing takes most of a run's time.


@pytest.fixture(scope="module", params=studies.STUDIES)
def study(request, tmp_path_factory):
    name = request.param
    with pytest.MonkeyPatch.context() as patch:
        if name != DRAWN:
            patch.setattr("fconn.report.page.write_figures", lambda *_: {})
        return name, RECORD[name], studies.run(name, tmp_path_factory.mktemp(name))


def leaves(value, place):
    """Each value in nested dictionaries and lists, by its place."""
    if not isinstance(value, dict | list):
        return {place: value}
    items = value.items() if isinstance(value, dict) else enumerate(value)
    return {k: v for key, item in items for k, v in leaves(item, f"{place}.{key}").items()}


def keys(value, place):
    """The places of the keys of nested dictionaries."""
    items = value.items() if isinstance(value, dict) else ()
    return {place}.union(*(keys(item, f"{place}.{key}") for key, item in items))


def table(text):
    return pd.read_csv(io.StringIO(text), sep="\t")


def test_released_files_keys_and_columns_remain(study):
    name, then, now = study
    promised = {file for file in then["files"] if name == DRAWN or not file.startswith("figures/")}
    assert promised <= set(now["files"])
    assert keys(then["summary"], "summary") <= keys(now["summary"], "summary")
    assert list(then["summary"]["tests"]) == list(now["summary"]["tests"])
    for file, text in then["tables"].items():
        if not file.endswith("/subjects.tsv"):  # Its columns are the significant edges.
            assert set(table(text)) <= set(table(now["tables"][file])), file


def test_the_summary_has_the_released_values(study):
    name, then, now = study
    expected, found = (leaves(run["summary"], f"{name}:summary") for run in (then, now))
    for place, value in expected.items():
        if not CORRECTED.match(place):
            close = pytest.approx(value, rel=1e-4) if isinstance(value, float) else value
            assert found[place] == close, place


def test_the_tables_have_the_released_values(study):
    name, then, now = study
    for file, text in then["tables"].items():
        if not CORRECTED.match(f"{name}:{file}"):
            expected = table(text)
            found = table(now["tables"][file])[expected.columns]
            pd.testing.assert_frame_equal(found, expected, rtol=1e-3, atol=1e-5, obj=file)

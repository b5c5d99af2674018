"""Values by visit, and several tables of the same people."""

import numpy as np
import pandas as pd
import pytest

from fconn import FconnWarning, InputError, assign_groups, read_participants
from fconn.io.cohort.variables import column_in_use
from fconn.io.cohort.visits import split_name
from tests.builders import FORMS, resave

SCANS = ["01_ses-1", "01_ses-2", "02_ses-1", "02_ses-2"]


@pytest.fixture
def write(tmp_path):
    def write(text, name="p.csv"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return write


@pytest.mark.parametrize(
    ("name", "person", "entities"),
    [
        ("01_ses-pre_run-2", "01", {"ses": "pre", "run": "2"}),
        ("NYU_s01_Session2", "NYU_s01", {"ses": "2"}),
        ("run1", "run1", {}),
        ("p_runner_3", "p_runner_3", {}),
    ],
)
def test_names_give_the_person(name, person, entities):
    assert split_name(name) == (person, entities)


@pytest.mark.parametrize(
    "text",
    [
        "participant_id,session_id,x\nsub-02,ses-2,d\nsub-01,ses-1,a\nsub-02,ses-1,c\nsub-01,ses-2,b",
        "id,Session,x\n1,02,b\n1,01,a\n2,01,c\n2,02,d\n2,03,e",
        "id,visit,x\n1,Visit 2,b\n1,Visit 1,a\n2,Visit 1,c\n2,Visit 2,d",
        "id,visit,x\n1,2.0e+00,b\n1,1.0e+00,a\n2,n/a,e\n2,1,c\n2,2,d",
        "id,visit,session_id,x\n1,1,2,b\n1,2,1,a\n2,2,1,c\n2,1,2,d",
        "id,x\nsub-01_ses-2,b\nsub-01_ses-1,a\nsub-02_ses-1,c\nsub-02_ses-2,d",
        "id,x\n1_ses-02,b\n1_ses-01,a\n2_ses-01,c\n2_ses-02,d",
    ],
)
def test_every_scan_gets_its_own_visit(write, text):
    assert read_participants(write(text), SCANS)["x"].tolist() == list("abcd")


@pytest.mark.parametrize("form", FORMS)
def test_a_long_table_however_it_was_saved(tmp_path, form):
    rows = ["id session_id x", "2 ses-2 4.5", "1 ses-2 2.5", "1 ses-1 1.5", "2 ses-1 3.5"]
    (tmp_path / "p.csv").write_bytes(resave([row.split() for row in rows], form))
    assert read_participants(tmp_path / "p.csv", SCANS)["x"].tolist() == [1.5, 2.5, 3.5, 4.5]


def test_sessions_named_in_words_are_found_under_any_heading(write):
    path = write("src_subject_id,eventname,x\nA,2_year_arm_1,2\nA,baseline_arm_1,1\nA,screen,0")
    table = read_participants(path, ["A_ses-baselineArm1", "A_ses-2YearArm1"])
    assert table["x"].tolist() == [1, 2]
    assert table.attrs["reading"]["Row per subject"] == "by eventname"


def test_rows_by_session_and_run(write):
    path = write("id,session,run,x\n1,1,1,a\n1,1,2,b\n1,2,1,c\n1,2,2,d")
    scans = [f"1_ses-{session}_run-0{run}" for session in "21" for run in "12"]
    assert read_participants(path, scans)["x"].tolist() == list("cdab")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id,session,x\n1,0,a\n1,1,b\n2,0,c\n2,1,d", "holds 0, 1, and the scans' names have"),
        ("id,visit,x\n1,0,a\n1,1,b\n1,2,c\n2,1,d", "duplicate IDs 1.*session_id"),
        ("id,visit,x\n1,1,a\n,2,b\n2,1,c\n,2,d", "2 rows have values but no id"),
        ('id,visit,x\n1,1,a\n",2,b\n2,1,c\n",2,d', "2 rows have values but no id"),
        ("id,dose,x\n1,1,a\n1,2,b\n2,2,c\n2,1,d", "duplicate IDs 1, 2.*session_id"),
        ("id,visit,time,x\n1,1,2,a\n1,2,1,b\n2,1,1,c\n2,2,2,d", "'visit', 'time' could each"),
        ("id,session,x\n1,1,a\n1,1,b\n1,2,c\n2,1,d", "duplicate IDs 1;.*differ in x"),
    ],
)
def test_a_visit_is_never_guessed(write, text, message):
    with pytest.raises(InputError, match=message):
        read_participants(write(text), SCANS)


def test_a_row_of_another_session_serves_with_a_warning(write):
    with pytest.warns(FconnWarning, match="2 scans get the values of another session"):
        table = read_participants(write("id,session_id,x\n1,ses-1,a\n2,ses-2,b"), SCANS)
    assert table["x"].tolist() == list("aabb")


def test_one_mistyped_date_costs_one_scan(write):
    days = [(day // 2, 20240110 + day) for day in range(8)]
    rows = [f"{person},ses-{day + 50 * (day == 20240113)},{day}" for person, day in days]
    path = write("\n".join(["id,session_id,x", *rows]))
    table = read_participants(path, [f"{person}_ses-{day}" for person, day in days])
    assert table.attrs["not_in_table"] == ["1_ses-20240113"]
    assert table["x"].dropna().tolist() == [day for _, day in days if day != 20240113]


def test_where_still_picks_one_row_for_all_of_a_persons_scans(write):
    path = write("id,session,qc,x\n1,1,1,a\n1,2,1,b\n2,1,1,c\n2,2,0,d")
    assert read_participants(path, SCANS, where="session == 1")["x"].tolist() == list("aacc")
    assert read_participants(path, SCANS, where="qc == 1")["x"].tolist() == list("abcd")


def test_only_what_is_asked_once_serves_all_visits(write):
    table = read_participants(write("id,ses,arm,x\n1,1,a,5\n1,2,,\n2,1,b,6\n2,2,,7"), SCANS)
    with pytest.warns(FconnWarning, match="only for session 1"):
        assert column_in_use(table, "arm").tolist() == list("aabb")
    assert np.array_equal(column_in_use(table, "x"), [5, np.nan, 6, 7], equal_nan=True)


def test_each_persons_sessions_file_joins_the_participants(write):
    paths = [
        write("participant_id\tarm\nsub-02\tb\nsub-01\ta", "participants.tsv"),
        write("session_id\tdrug\nses-2\tx\nses-1\ty", "sub-01/sub-01_sessions.tsv"),
        write("drug\tsession_id\nx\tses-1", "sub-02/sub-02_sessions.tsv"),
    ]
    table = read_participants(paths, SCANS)
    assert table["arm"].tolist() == list("aabb")
    assert table["drug"].fillna("-").tolist() == list("yxx-")
    assert "site" not in table


@pytest.mark.parametrize("subjects", [None, ["01", "02", "03"]])
def test_tables_of_the_same_people_are_joined_by_id(write, subjects):
    paths = [
        write("participant_id,age,sex\nsub-01,20,F\nsub-02,21,M\nsub-03,22,F"),
        write("ID,total,Sex\n3,30,F\n1,10,F\n2,20,", "bdi.csv"),
        write("participant_id\ttotal\nsub-02\t5", "phenotype/bai.tsv"),
    ]
    table = read_participants(paths, subjects)
    assert column_in_use(table, "sex").tolist() == list("FMF")
    assert column_in_use(table, "bdi_total").tolist() == [10, 20, 30]
    assert column_in_use(table, "bai_total").fillna(0).tolist() == [0, 5, 0]
    with pytest.raises(InputError, match="disagree.*02.*bdi_total or bai_total"):
        column_in_use(table, "total")


def test_sites_are_stacked_and_then_joined():
    frames = {
        "A": pd.DataFrame({"id": [1, 4], "age": [11, 14]}),
        "scores": pd.DataFrame({"id": [4, 3, 2, 1], "iq": [4, 3, 2, 1]}),
        "B": pd.DataFrame({"id": [2, 3], "age": [12, 13]}),
    }
    table = read_participants(frames, list("1234"))
    assert table["site"].tolist() == list("ABBA")
    assert (table["age"] - table["iq"]).tolist() == [10] * 4
    with pytest.raises(InputError, match="in more than one"):  # Both number their people from 1.
        read_participants({"A": frames["A"], "B": frames["A"] + [0, 5]}, list("14"))


def test_a_condition_may_read_two_tables(write):
    paths = [write("id,qc\n1,1\n2,0"), write("id,wave,x\n1,b,0\n1,a,1\n2,a,2\n2,b,0", "long.csv")]
    table = read_participants(paths, ["1", "2"], where=(where := "wave == a and qc == 1"))
    assert table["x"].tolist() == [1, 2]
    assert assign_groups(table, where=where).index.tolist() == ["1"]


def test_a_repeated_id_of_nobody_with_a_scan_stops_nothing(write):
    path = write("FILE_ID,x\nno_filename,a\nNorth_0090002,c\nno_filename,b\nNorth_0090001,d")
    table = read_participants(path, ["0090001", "0090002"], id_column="FILE_ID")
    assert table["x"].tolist() == ["d", "c"]

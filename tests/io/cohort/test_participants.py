import json

import openpyxl
import pandas as pd
import pytest

from fconn import FconnWarning, InputError, assign_groups, read_participants
from fconn.cli.parser import make_parser
from fconn.io.cohort.variables import column_in_use, covariate_coding
from tests.builders import QUICK, write_study

TABLE = """ScanDir ID,DX,Full IQ,Site,Hyper/Impulsive
10001,0,100,New York,1
10002,1,-999,Oregon,2
10003,N/A,90,Oregon,3
10004,pending,95,,4
10005,3,,New York,5
"""


@pytest.fixture
def path(tmp_path):
    (tmp_path / "people.csv").write_text(TABLE)
    return tmp_path / "people.csv"


def test_ids_match_whatever_their_spelling_or_order(path):
    table = read_participants(path, ["sub-0010005", "77", "0010001"])
    assert table["DX"].fillna(-1).tolist() == [3, -1, 0]
    assert table.attrs["not_in_table"] == ["77"]
    assert table.attrs["without_scan"] == ["10002", "10003", "10004"]


def test_workbook_equals_text(path, tmp_path):
    pd.read_csv(path).to_excel(tmp_path / "people.xlsx", index=False, startrow=2, startcol=1)
    assert read_participants(tmp_path / "people.xlsx").equals(read_participants(path))


@pytest.mark.parametrize(
    ("extra", "subjects", "message"),
    [
        ("10001,1,1,x,1", ["10001"], "duplicate IDs 10001"),
        ("010001,1,1,x,1", ["10001"], "ambiguous"),
        ("", ["10001", "010001"], "ambiguous"),
        ("", ["a", "b"], "no ID in column"),
    ],
)
def test_doubtful_matches_are_refused(path, extra, subjects, message):
    path.write_text(TABLE + extra)
    with pytest.raises(InputError, match=message):
        read_participants(path, subjects)


@pytest.mark.parametrize(
    ("condition", "expected"),
    [
        ("DX != 0", "25"),
        ("not DX == 0", "25"),
        ("DX not in [0, 1]", "5"),
        ("DX == 0 or Hyper/Impulsive >= 4 and Site == New York", "15"),
        ("(DX == 0 | `Hyper/Impulsive` > 1) & Site = 'Oregon'", "23"),
        ("Site != Oregon", "15"),
        ("Full IQ < 99", "34"),
    ],
)
def test_conditions_and_missing_values(path, condition, expected):
    groups = assign_groups(read_participants(path, na_values=[-999]), {"g": condition})
    assert "".join(subject[-1] for subject in groups.index) == expected
    assert len(groups) + len(groups.attrs["excluded"]) == 5


def test_reasons_and_group_by(path):
    groups = assign_groups(read_participants(path), group_by="DX", where="Site != Oregon")
    assert groups.to_dict() == {"10001": "0", "10005": "3"}
    assert groups.attrs["excluded"]["10004"] == "missing value in Site"
    assert groups.attrs["excluded"]["10002"] == "does not satisfy Site != Oregon"


def test_sentinel_in_use_draws_a_warning(path):
    with pytest.warns(FconnWarning, match="--na-values=-999"):
        assign_groups(read_participants(path), where="Full IQ < 99")


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ({"a": "DX >= 0", "b": "DX > 0"}, "2 subjects satisfy more than one"),
        ({"a": "dz == 1"}, "no column named 'dz'"),
        ({"a": "DX == yes"}, "holds numbers"),
        ({"a": "Site > 1"}, "has no order"),
        ({"a": "DX"}, "not compared"),
        ({"a": "DX == 1 == 1"}, "out of place"),
        ({"a": "__import__('os').getcwd() == 1"}, "no column named"),
    ],
)
def test_bad_conditions(path, groups, message):
    with pytest.raises(InputError, match=message):
        assign_groups(read_participants(path), groups)


def test_stray_word_among_numbers_is_not_a_value(path):
    path.write_text(TABLE.replace("pending", "refused"))
    with pytest.raises(InputError, match="subject 10004 'refused'.*--na-values"):
        assign_groups(read_participants(path), {"a": "DX != 0"})


SUBJECTS = ["01", "02", "03", "04"]


def read(tmp_path, text, subjects=SUBJECTS, **options):
    (tmp_path / "p.csv").write_text(text)
    return read_participants(tmp_path / "p.csv", subjects, **options)


@pytest.mark.parametrize(
    "text",
    [
        "ID,participant_id,g\n1,sub-04,d\n2,sub-01,a\n3,sub-02,b\n4,sub-03,c",
        "ID,Subject,g\n901,4,d\n902,1,a\n903,2,b\n904,3,c",
        "id,scan_order,g\n1,4,a\n2,1,b\n3,2,c\n4,3,d",
        ",id,g\n0,4,d\n1,1,a\n2,2,b\n3,3,c",
        "record_id,g\n1,a\n2,b\n3,c\n4,d\n4,d\nnone,x\nnone,y",
        'id,g,note\n1,a,"\n2,b,x\n3,c,"\n4,d,x',
        'id,g,note,more\n1,a,x,y\n2,b,","\n3,c,"open,y\n4,d,x,y',
        'id,note,g\n1,"two,\nlines",a\n2,x,b\n3,x,c\n4,x,d',
        "id\tg\n1\ta\n2\tb\t\n3\tc\n4\td",
        "id,g\n1,a,,ask Jo\n2,b\n3,c\n4,d\nNote: from the clinic",
        "id,g,age\n1,a,7\n2,b,8,moved a lot\n3,c,9\n4,d,9",
    ],
)
def test_every_subject_gets_their_own_row(tmp_path, text):
    assert read(tmp_path, text)["g"].tolist() == list("abcd")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ID,Subject,g\n1,4,d\n2,1,a\n3,2,b\n4,3,c", "'ID', 'Subject'.*--id-column"),
        ("ID,scan,g\n1,s4,d\n2,s1,a\n3,s2,b\n4,s3,c", "'ID', 'scan'.*--id-column"),
        ("id,site,age\n1,x,7\n2,New York, NY,8\n3,x,9\n4,x,9", "line 3.*quote it"),
        ("id age iq\n1 7 99\n2 101\n3 9 98\n4 9 97", "line 3.*Write n/a"),
    ],
)
def test_two_readings_are_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)


def test_long_table_is_narrowed_by_where(tmp_path):
    text = "id,visit,g\n1,2,\n1,1,a\n2,1,b\n2,2,\n3,2,c\n3,3,c\n4,1,d"
    with pytest.raises(InputError, match="duplicate IDs 1, 2, 3.*differ in visit, g.*--where"):
        read(tmp_path, text)
    table = read(tmp_path, text, where="visit == 1")
    groups = assign_groups(table, group_by="g", where="visit == 1")
    assert groups.to_dict() == {"01": "a", "02": "b", "04": "d"}
    assert groups.attrs["excluded"] == {"03": "does not satisfy visit == 1"}


def test_sheets(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "p.xlsx"
    for row in (["variable", "meaning"], ["id", "who"], ["g", "group"]):
        book.active.append(row)

    def add(title, groups):
        sheet = book.create_sheet(title)
        for row in (["id", "g"], *zip(SUBJECTS, groups, strict=True)):
            sheet.append(row)
        sheet["J2"], sheet["XFD20000"].number_format = "ask Jo", "0.0"
        book.save(path)

    add("final", "abab")
    table = read_participants(path, SUBJECTS)
    assert table["g"].tolist() == list("abab")
    assert "sheet 'final'" in table.attrs["reading"]["Participants"]
    add("old", "aabb")
    with pytest.raises(InputError, match="'final'.*'old'.*differ in g.*--participants-sheet"):
        read_participants(path, SUBJECTS)
    assert read_participants(path, SUBJECTS, sheet="old")["g"].tolist() == list("aabb")


def test_plus_and_minus_are_groups_and_spss_nulls_are_missing(tmp_path):
    table = read(tmp_path, "id,amyloid,g\n1,+,a\n2,-,#NULL!\n3,+,b\n4,-,-")
    assert assign_groups(table, group_by="amyloid").tolist() == list("+-+-")
    assert assign_groups(table, {"rest": "g != a"}).index.tolist() == ["03"]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["M", "Male ", "F"] * 4, (FconnWarning, "M and Male")),
        ([f"{age}y" for age in range(6, 18)], (InputError, "bare numbers")),
        ([f"2020-01-{day:02d}" for day in range(1, 13)], (InputError, "date")),
        ([*range(5), *["unknown"] * 7], (InputError, "'unknown'.*--na-values")),
        (["L", "R", "unknown"] * 4, (FconnWarning, "--na-values")),
        (["a", "b", '"'] * 4, (InputError, "in place of a value")),
        (["present", "null", "half"] * 4, (FconnWarning, "'null' counts as missing")),
        ([3] * 12, (FconnWarning, "same for every subject")),
        (["a", "a.", "b"] * 4, (FconnWarning, "count apart: a, a.")),
        (["1 200,5", "900"] * 6, "a number, from 900 to 1200.5"),
        (["1.5T", "3T"] * 6, "categories 1.5T (6), 3T (6)"),
        (range(12), "a number, from 0 to 11"),
    ],
)
def test_covariates_are_coded_openly(cells, expected):
    table = read_participants(pd.DataFrame({"id": range(12), "x": cells}))
    if isinstance(expected, str):
        assert covariate_coding(column_in_use(table, "x"), "x") == expected
    else:
        with pytest.raises(expected[0], match=expected[1]):  # Warnings are errors in these tests.
            covariate_coding(column_in_use(table, "x"), "x")


def test_one_table_per_site(tmp_path):
    paths = [tmp_path / "NYU_pheno.csv", tmp_path / "KKI_pheno.csv"]
    paths[0].write_text("id,Age,dx,iq\n3,7.5,0,99\n1,8,1,98")
    paths[1].write_text("Subject;dx;age\nsub-02;1;9,5\nsub-04;2;10\nsub-09;1;3")
    table = read_participants(paths, SUBJECTS)
    assert table["site"].tolist() == ["NYU", "KKI", "NYU", "KKI"]
    assert table["Age"].tolist() == [8, 9.5, 7.5, 10]
    assert table.attrs["without_scan"] == ["sub-09"]
    for name, doubt in (("dx", "code it alike"), ("iq", "KKI_pheno.csv has no")):
        with pytest.warns(FconnWarning, match=doubt):
            column_in_use(table, name)
    frames = {"A": pd.DataFrame({"id": [1, 4]}), "B": pd.DataFrame({"id": [2, 3]})}
    assert read_participants(frames, SUBJECTS)["site"].tolist() == list("ABBA")
    paths[1].write_text("id,dx\n1,0\n2,1")
    with pytest.raises(InputError, match="01 are in more than one"):
        read_participants(paths, SUBJECTS)


@pytest.mark.usefixtures("no_figures")
def test_sites_from_the_command_line(cli, tmp_path):
    write_study(tmp_path / "in")
    people = pd.read_csv(tmp_path / "in/participants.tsv", sep="\t")
    for site, rows in people.groupby("site"):
        rows.drop(columns="site").to_csv(tmp_path / f"in/{site}.csv", index=False)
    tables = ["--participants", tmp_path / "in/x.csv", "--participants", tmp_path / "in/y.csv"]
    cli("run", tmp_path / "in/sub-*", "-o", tmp_path / "out", *tables, "--group-by", "dx", *QUICK)
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert [subject["site"] for subject in summary["subjects"]] == people["site"].tolist()
    assert summary["reading"]["ID column"] == "participant_id"


def test_flags_that_take_tables_or_come_twice(capsys):
    def parse(line):
        arguments = make_parser().parse_args(["run", "-o", "out", *line.split()])
        return arguments.inputs, arguments.participants

    assert parse("in --participants a b --participants c") == (["in"], ["a", "b", "c"])
    assert parse("--participants a in more") == (["in", "more"], ["a"])
    assert not capsys.readouterr().err
    parse("in --participants a --where x==1 --where y==2")
    assert capsys.readouterr().err.count("--where is given 2 times") == 1

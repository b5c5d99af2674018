"""The generic table reader and the writer."""

import gzip

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from fconn import InputError
from fconn.io.formats.tables import format_table, read_table

VALUES = np.random.default_rng(0).normal(size=(12, 3))
ROWS = [",".join(map(str, row)) for row in VALUES.tolist()]


def read(tmp_path, lines, name="t.csv"):
    (tmp_path / name).write_text("\n".join(lines) + "\n")
    return read_table(tmp_path / name)


@pytest.mark.parametrize(
    "lines",
    [
        ["a,b,c", *ROWS],
        ["a,b,c", "-,-,-", *ROWS],
        ["a,b,c", "(a.u.),%,", *ROWS],
        ["a,b,c,,remark", *ROWS[:9], ROWS[9] + ",,moved", *ROWS[10:]],
        ["a,b,c", *ROWS[:9], ROWS[9] + ",moved here", *ROWS[10:]],
        ["Study 3", "a,b,c", *ROWS[:9], "", "# a note", *ROWS[9:], "Source: the scanner"],
    ],
)
def test_what_surrounds_the_numbers_is_passed_over(tmp_path, lines):
    table = read(tmp_path, lines)
    assert (table.header, table.empty_rows) == (["a", "b", "c"], [])
    assert_array_equal(table.numbers(), VALUES)
    assert [",".join(row) for row in table.rows] == ROWS


def test_labels_and_missing_values_among_plain_numbers(tmp_path):
    rows = [*ROWS, "n/a,n/a,n/a"]
    table = read(tmp_path, ["file,a,b,c", *(f"x/{i},{row}" for i, row in enumerate(rows))])
    assert (table.is_text(0), table.column(0)[-1], table.lines[-1]) == (True, "x/12", 14)
    assert_array_equal(table.numbers([3, 1]), np.r_[VALUES[:, [2, 0]], [[np.nan] * 2]])


@pytest.mark.parametrize(
    ("row", "message"),
    [("1,inf,2", "infinite"), ("1,1_0,2", "not a number"), ("1,2", "2 cells"), ("1,2,3,4", "4 c")],
)
def test_a_late_fault_is_found(tmp_path, row, message):
    with pytest.raises(InputError, match=f"line 14.*{message}"):
        read(tmp_path, ["a,b,c", *ROWS, row]).numbers()


def test_a_lost_heading_does_not_shift_the_others(tmp_path):
    with pytest.raises(InputError, match="3 cells where 2"):
        read(tmp_path, ["a,b", *ROWS])


def test_limit_on_volumes(tmp_path):
    assert len(read(tmp_path, ["a,b", *["1.5,2"] * 100_000]).lines) == 100_000
    with pytest.raises(InputError, match="100,001 rows.*limit"):
        read(tmp_path, ["a,b", *["1.5,2"] * 100_001])


def test_content_decides_the_format(tmp_path):
    assert_array_equal(read(tmp_path, ROWS, "export.xls").numbers(), VALUES)
    (tmp_path / "t.gz").write_bytes(gzip.compress("\n".join(ROWS).encode()))
    assert_array_equal(read_table(tmp_path / "t.gz").numbers(), VALUES)


def test_two_sheets_of_numbers(tmp_path):
    with pd.ExcelWriter(tmp_path / "t.xlsx") as book:
        for name, values in (("raw", VALUES + 1), ("clean", VALUES)):
            pd.DataFrame(values.round(4)).to_excel(book, sheet_name=name, index=False)
    with pytest.raises(InputError, match="'raw', 'clean'"):
        read_table(tmp_path / "t.xlsx")
    assert_array_equal(read_table(tmp_path / "t.xlsx", sheet="clean").numbers(), VALUES.round(4))


@pytest.mark.parametrize(
    ("start", "message"),
    [
        (b"$FL2@(#) IBM SPSS\0\2", "SPSS.*Export"),
        (b"<stata_dta><header>\0", "Stata"),
        (b"\xd0\xcf\x11\xe0\0", ".xls"),
        (b"PAR1\x15\0", "Parquet"),
        (gzip.compress(b"X\n\0\0\0\3\0", mtime=0), "R data"),
        (b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\xff\xfe\xff", "not text"),
    ],
)
def test_other_formats_are_named_and_not_called_damaged(tmp_path, start, message):
    (tmp_path / "t").write_bytes(start)
    with pytest.raises(InputError, match=message) as caught:
        read_table(tmp_path / "t")
    assert "damaged" not in str(caught.value).removeprefix(str(tmp_path))


def test_writing():
    frame = pd.DataFrame({"a": [1 / 3, np.nan], "b": ["=nan", None], "c": [True, False]})
    assert format_table(frame) == "a\tb\tc\n0.3333333333333333\t'=nan\t1\nn/a\tn/a\t0\n"
    matrix = frame[["a"]].set_axis(["nan", 'say "x"'])
    expected = 'region\ta\nnan\t0.333\n"say ""x"""\tn/a\n'
    assert format_table(matrix, index=True, digits=3) == expected

"""Lines of delimited text to cells."""

import csv
import re
from collections import Counter
from contextlib import suppress
from itertools import islice
from typing import TypeAlias

DELIMITERS = "\t;,|"  # in order of precedence: a semicolon table may hold decimal commas
Row: TypeAlias = tuple[int, list[str]]  # line number, cells


def split_lines(text: str) -> tuple[list[str], str]:
    """The lines and their delimiter; a space stands for any run of blanks."""
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    lines = text.split("\n")
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0]):
        return ["", *lines[1:]], declared[1]
    return lines, _find_delimiter(lines)


def holds_data(line: str) -> bool:
    return bool(line) and not line.isspace() and line[0] != "#"


def _find_delimiter(lines: list[str]) -> str:
    data = list(islice(filter(holds_data, lines), 30))
    data = [re.sub(r'"[^"]*"', "x", line) if '"' in line else line for line in data]

    def agreement(delimiter: str) -> int:
        counts = [line.count(delimiter) for line in data if delimiter in line.strip()]
        return len(counts) and Counter(counts).most_common(1)[0][1]

    for share in (0.8, 0.4):
        for delimiter in DELIMITERS:
            if agreement(delimiter) > share * len(data):
                return delimiter
    return " "


def split_rows(lines: list[str], delimiter: str) -> list[Row]:
    if delimiter == " ":
        lines = [" ".join(line.partition(" # ")[0].split()) for line in lines]
    rows: list[Row] = []
    number, usual = 0, 0
    while number < len(lines):
        line, taken = lines[number], 1
        if '"' not in line or line.startswith("#"):
            cells = line.replace('"', "").split(delimiter) if line else []
        else:
            cells, taken = _quoted(lines, number, delimiter, usual)
        usual = len(cells) if len(cells) > 1 else usual
        number += taken
        rows.append((number, list(map(str.strip, cells))))
    return rows


def _quoted(lines: list[str], start: int, delimiter: str, usual: int) -> tuple[list[str], int]:
    """The cells of a row with quotes in it, and how many lines it takes.

    A stray quote, such as a ditto mark, is an ordinary character: taken for the start of a
    quoted cell, it would swallow the rows up to the next one.
    """
    plain = lines[start].split(delimiter)
    following = (lines[n] + "\n" if n < len(lines) else "" for n in range(start, len(lines) + 1))
    reader = csv.reader(following, delimiter=delimiter, skipinitialspace=True)
    with suppress(csv.Error):  # A cell that grows without end was never closed.
        cells, taken = next(reader), reader.line_num
        spanned = [line for line in lines[start : start + taken] if line.strip()]
        are_rows = all(line.count(delimiter) >= max(usual - 1, 1) for line in spanned)
        has_ditto = '"' in map(str.strip, plain)
        if taken == 1:
            is_stray = has_ditto and len(cells) < len(plain) == usual
        else:
            is_stray = are_rows and (has_ditto or len(spanned) > 2 or delimiter == "\t")
        if not is_stray and start + taken <= len(lines):
            return cells, taken
    return [re.sub(r'^\s*"(.*)"\s*$', r"\1", cell) for cell in plain], 1

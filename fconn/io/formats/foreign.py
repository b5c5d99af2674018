"""Intact files that are not tables, each with its name and the way out."""

import re
from pathlib import Path

_EXPORT = "Export it as CSV or .xlsx."
_BY_CONTENT = {
    rb"\$FL[23]": ("an SPSS file", _EXPORT),
    rb"<stata_dta>": ("a Stata file", _EXPORT),
    rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}LIB": ("a SAS file", _EXPORT),
    rb"RD[XA][23]\n|X\n\0\0\0[\x02\x03]": ("an R data file", "Save it with write.csv."),
    rb"PAR1\x15": ("a Parquet file", _EXPORT),
    rb"(ARROW1|FEA1)\0": ("a Feather file", _EXPORT),
    rb"\x80[\x02-\x05]": ("a Python pickle", _EXPORT),
    rb"\x89HDF\r\n": ("an HDF5 file", _EXPORT),
    rb"MATLAB \d\.\d MAT": ("a MATLAB file", "Save it with writetable."),
    rb"\x93NUMPY": ("a NumPy array", _EXPORT),
    rb"SQLite format 3": ("a database", _EXPORT),
    rb"%PDF-": ("a PDF document", _EXPORT),
    rb"\{\\rtf": ("rich text (RTF)", "Save it as plain text."),
    rb"(?i)\s*<(!doctype html|html|table)": ("a web page", "Download or export the table itself."),
    rb"(?s)<\?xml.*mso-application": ("an XML spreadsheet", _EXPORT),
    rb"\xd0\xcf\x11\xe0": (
        "in the old .xls format, or protected by a password",
        "Save it as .xlsx without a password, or as CSV.",
    ),
    rb"(?s)PK\x03\x04.*opendocument": ("an OpenDocument file", _EXPORT),
    rb"PK\x03\x04|\x1f\x8b|BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd": (
        "a compressed archive",
        "Unpack the table.",
    ),
    rb"\0\x05\x16\x07": ("macOS's record of another file", "Name the file without `._`."),
}
_BY_ENDING = {
    ".dta": "a Stata file",
    ".por": "an SPSS file",
    ".xlsb": "a binary Excel workbook",
    ".numbers": "an Apple Numbers file",
    ".docx": "a Word document",
    ".jasp": "a JASP file",
    ".omv": "a jamovi file",
    ".rds": "an R data file",
    ".rdata": "an R data file",
    ".rda": "an R data file",
}
_PLACEHOLDERS = {
    b"version https://git-lfs": "git lfs pull",
    b"/annex/objects/": "datalad get",
}


def placeholder(start: bytes) -> str | None:
    """What to say of a file that begins with these bytes, if it only stands in for the data."""
    fetch = next((how for mark, how in _PLACEHOLDERS.items() if start.startswith(mark)), None)
    return fetch and f"this is a placeholder whose content is absent. Fetch it with `{fetch}`."


def foreign_format(path: Path, start: bytes) -> str | None:
    """What to say of a file that begins with these bytes, if its format is not read as text."""
    if cause := placeholder(start):
        return cause
    kind, way_out = _BY_ENDING.get(path.suffix.lower()), _EXPORT
    for pattern, described in _BY_CONTENT.items():
        if kind is None and re.match(pattern, start):
            kind, way_out = described
    return kind and f"this is {kind}, which fconn does not read as a table. {way_out}"

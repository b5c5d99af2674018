"""Bytes to text, text to numbers, and names that stay text wherever they go."""

import codecs
import errno
import gzip
import json
import os
import re
import unicodedata
import zlib
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fconn.errors import InputError, MissingFileError, warn
from fconn.io.formats.foreign import foreign_format
from fconn.resources import MAX_TABLE_BYTES, TooLargeError

MISSING = frozenset(
    {"", "n/a", "na", "nan", "#n/a", "#null!", "<na>", "null", "pending", ".", "-", "?"}
    | {"-nan", "-nan(ind)"}  # as C prints 0/0
)
NUMBER = re.compile(r"[-+\u2212]?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)?")
_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_FORMULA_STARTS = ("=", "+", "-", "@", "#", "'", " ")


def missing_file(path: Path) -> MissingFileError:
    """The error for a path that leads to no file."""
    if path.is_dir():
        return MissingFileError(f"{path}: this is a folder, and a file is needed.")
    for link in (path, *path.parents):
        if link.is_symlink() and not link.exists():
            subject = "this" if link == path else link
            return MissingFileError(
                f"{path}: {subject} is a symbolic link whose target is absent ({link.readlink()}). "
                "In a DataLad dataset, fetch it with `datalad get`."
            )
    return MissingFileError(f"{path}: no such file.")


def check_system_error(path: object, error: BaseException) -> None:
    """Raise for a failure that is the machine's, so that an intact file is not called damaged."""
    code = getattr(error, "errno", None)
    if isinstance(error, MemoryError) or code == errno.ENOMEM:
        raise TooLargeError(
            f"{path}: it is too large for the memory that this process may use. Raise that limit, "
            "or save one file per subject."
        ) from None
    if code in (errno.EACCES, errno.EPERM, errno.EIO, errno.EMFILE, errno.EAGAIN):
        raise InputError(f"{path}: the system could not open it ({os.strerror(code)}).") from None


def check_file(path: Path) -> None:
    if not path.is_file():
        raise missing_file(path)
    if (size := path.stat().st_size) > MAX_TABLE_BYTES:
        raise InputError(f"{path}: {size / 1e9:.1f} GB is over the limit for a table.")


def read_text(path: Path) -> str:
    check_file(path)
    raw = path.read_bytes()
    if raw.startswith(b"\x1f\x8b"):
        raw = _unzipped(path)
    if cause := foreign_format(path, raw[:400]):
        raise InputError(f"{path}: {cause}")
    encoding = next((name for mark, name in _BOMS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and raw[:400].count(0) > len(raw[:400]) / 4:
        encoding = "utf-16-le" if raw[1:400:2].count(0) > raw[:400:2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = _decode_legacy(path, raw) if encoding == "utf-8" else "\0"
    if "\0" in text.rstrip("\0") or text == "\0":
        if re.match(rb"[^\0-\x08\x0e-\x1f]{24}", raw):
            raise InputError(f"{path}: it starts as text but holds zero bytes, so it is damaged.")
        raise InputError(f"{path}: this is not text. Export the table as CSV or .xlsx.")
    return tidy(text.rstrip("\0\x1a"))


def _unzipped(path: Path) -> bytes:
    try:
        with gzip.open(path) as file:
            raw = file.read(MAX_TABLE_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path}: the gzip file is truncated or damaged ({error}).") from None
    if len(raw) > MAX_TABLE_BYTES:
        raise InputError(f"{path}: unpacked, it is over the limit for a table.")
    return raw


def cell_text(value: Any) -> str:
    """A cell of a workbook or a data frame, as a text file would hold it."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return "" if value is None else tidy(str(value)).strip()


def tidy(text: str) -> str:
    """One spelling for text that looks the same: composed accents and plain spaces."""
    if text.isascii():
        return text
    return unicodedata.normalize("NFC", re.sub("[\ufeff\u200b]", "", text).replace("\xa0", " "))


def spelled_alike(names: Iterable[str]) -> list[str]:
    """The names that differ from another only in case, spacing, width or a final full stop."""
    keys = {
        name: "".join(unicodedata.normalize("NFKC", name).casefold().split()).rstrip(".,;")
        for name in names
    }
    counts = Counter(keys.values())
    return [name for name, key in keys.items() if counts[key] > 1]


def _decode_legacy(path: Path, raw: bytes) -> str:
    """Western text has lone accents; a detector is only trustworthy on whole foreign words."""
    from charset_normalizer import from_bytes

    if b"\0" in raw:
        return "\0"
    lenient = raw.decode(errors="replace")
    if len(re.findall("[^\0-\x7f\ufffd]", lenient)) > 2 * lenient.count("\ufffd"):
        line = lenient.count("\n", 0, lenient.index("\ufffd")) + 1
        raise InputError(
            f"{path}, line {line}: a byte that is not UTF-8, in a file that otherwise is."
        )
    guess = from_bytes(raw).best() if re.search(rb"[\x80-\xff]{3}", raw) else None
    encoding = guess.encoding if guess else "cp1252"
    warn(f"{path} is not UTF-8 and was read as {encoding}. If names look wrong, save it as UTF-8.")
    return raw.decode(encoding, errors="replace")


def read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise InputError(f"{path}: not valid JSON ({error}).") from None
    if not isinstance(content, dict):
        raise InputError(f"{path}: expected a JSON object.")
    return content


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


class NotANumberError(InputError):
    def __init__(self, position: int, cause: str) -> None:
        super().__init__(cause)
        self.position = position


def parse_numbers(cells: Sequence[str]) -> np.ndarray:
    """Floats, NaN where missing. The cells must agree on whether the decimal mark is a comma."""
    try:
        numbers = np.array(cells, dtype=float)
        if not np.isinf(numbers).any() and "_" not in "".join(cells):
            return numbers
    except ValueError:
        pass
    marks = {max(",.", key=cell.rfind) for cell in cells if _shows_decimal_mark(cell)}
    numbers = np.full(len(cells), np.nan)
    for position, cell in enumerate(cells):
        if is_missing(cell):
            continue
        if not NUMBER.fullmatch(cell):
            kind = "infinite" if cell.lower().lstrip("+-").startswith("inf") else "not a number"
            raise NotANumberError(position, f"{cell!r} is {kind}")
        if "," in cell and len(marks) != 1:
            cause = f"in {cell!r} the comma could mark decimals or thousands; write points only"
            raise NotANumberError(position, cause)
        mark, grouping = ",." if marks == {","} else ".,"
        if grouping in cell and not re.match(
            rf"\W?\d{{1,3}}(\{grouping}\d{{3}})+(\{mark}|$)", cell
        ):
            raise NotANumberError(position, f"{cell!r} is not a number")
        try:
            numbers[position] = cell.replace(grouping, "").replace(mark, ".").replace("\u2212", "-")
        except ValueError:
            raise NotANumberError(position, f"{cell!r} is not a number") from None
    return numbers


def _shows_decimal_mark(cell: str) -> bool:
    """1,234 and 1.234 could be thousands; 0,123, 1,25 and 1.234,5 leave no doubt."""
    marked = ("," in cell or "." in cell) and NUMBER.fullmatch(cell)
    return bool(marked) and not re.fullmatch(r"\W?[1-9]\d{0,2}((,\d{3})+|(\.\d{3})+)", cell)


def protect(text: str) -> str:
    """An apostrophe before anything that a spreadsheet would run, or a reader skip or trim."""
    return "'" + text if text.startswith(_FORMULA_STARTS) else text


def unprotect(text: str) -> str:
    return text[1:] if text[:1] == "'" and text[1:].startswith(_FORMULA_STARTS) else text


def path_safe(name: str, keep: str = "-_") -> str:
    """Percent-encode all but letters, digits and `keep`; `urllib.parse.unquote` reverses it."""
    return "".join(
        c
        if c.isalnum() or c in keep
        else "".join(f"%{byte:02X}" for byte in c.encode(errors="surrogateescape"))
        for c in name
    )

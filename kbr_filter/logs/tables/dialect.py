"""How a text table was saved: its encoding, and how a line splits into cells."""

import codecs
import csv
import re
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import suppress

from kbr_filter.logs.tables.cells import is_numeric
from kbr_filter.logs.tables.times import is_date

DELIMITERS = (",", ";", "\t", "|", " ")
# A spreadsheet's errors, such as #N/A and #DIV/0!, start no comment.
COMMENT = re.compile(r'\s*"?(#(?!N/A|[A-Z/0]+[!?])|%|//)')
OPEN_CELL = re.compile(r'(^|[,;\t|]) *"([^",;\t|\n]|"")([^"]|"")*$')
LONGEST_CELL_LINES = 20
BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200c\u200d\u200e\u200f\u2060"))


def encoding_of(start: bytes) -> str:
    for mark, encoding in BYTE_ORDER_MARKS:
        if start.startswith(mark):
            return encoding
    for offset, encoding in enumerate(("utf-16-be", "utf-16-le")):
        if (
            start[offset:400:2].count(0)
            > len(start[:400]) // 3
            > start[1 - offset : 400 : 2].count(0)
        ):
            return encoding
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        # Numbers read the same in every code page; only accents in names could differ.
        return "cp1252"
    return "utf-8-sig"


def split_line(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return line.split()
    if '"' in line:
        with suppress(csv.Error):
            return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return line.rstrip("\n").split(delimiter)


def whole_rows(lines: Iterable[str]) -> Iterator[tuple[int, str]]:
    """Numbered lines, joined where a quoted cell spans a few. A stray quote joins nothing."""
    pending: list[tuple[int, str]] = []
    for number, line in enumerate(lines, 1):
        if not pending and not ('"' in line and line.count('"') % 2 and OPEN_CELL.search(line)):
            yield number, line
            continue
        pending.append((number, line))
        if len(pending) > 1 and line.count('"') % 2 and not OPEN_CELL.search(line):
            yield pending[0][0], "".join(text for _, text in pending)
            pending = []
        elif len(pending) > LONGEST_CELL_LINES:
            yield from pending
            pending = []
    yield from pending


def tidy_name(cell: str) -> str:
    return " ".join(unicodedata.normalize("NFC", cell).translate(INVISIBLE).split())


def is_value(cell: str) -> bool:
    return is_numeric(cell) or is_date(cell)

"""How a text table was saved: its encoding, its delimiter, and where its header is."""

import codecs
import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from kbr_filter.logs.tables.cells import MISSING, is_numeric
from kbr_filter.logs.tables.times import find_time, is_date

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
# The first rows that are not blank show the dialect; more would only slow a wide table down.
JUDGED_ROWS = 100


class Header(NamedTuple):
    delimiter: str
    line: int
    names: list[str]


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


def _filled_width(row: Sequence[str]) -> int:
    return max((index + 1 for index, cell in enumerate(row) if cell.strip()), default=0)


def _best_header(lines: dict[int, str], delimiter: str) -> tuple[tuple[int, ...], Header] | None:
    """The row that looks most like the names of the rows of values, and how sure that is."""
    comments = {number for number, line in lines.items() if COMMENT.match(line)}
    rows = {number: split_line(line, delimiter) for number, line in lines.items()}
    for number in comments:
        first = rows[number][0].lstrip("#%/ \t")
        rows[number][:1] = [first] if first or delimiter != " " else []
    valued = {number for number, row in rows.items() if any(map(is_value, row))}
    data = [rows[number] for number in valued - comments]
    widths = Counter(map(len, data))
    usual = Counter(map(_filled_width, data)).most_common(1)[0][0] if data else 2
    best = None
    for number, row in rows.items():
        words = {cell.strip() for cell in row if cell.strip().lower() not in MISSING}
        if number in valued:
            words = {word for word in words if not is_value(word)}
        if len(words) < 2:
            continue
        names = [tidy_name(cell) for cell in row]
        has_time = find_time(names) is not None
        if not has_time and len(words) <= _filled_width(row) / 2:
            continue
        rank = (
            len(row) >= usual > 1,
            has_time,
            number not in valued,
            widths[len(row)] > 0,
            number not in comments,
            len(words),
        )
        if best is None or rank > best[0]:
            best = rank, Header(delimiter, number, names)
    return best


def find_header(lines: Iterable[tuple[int, str]]) -> Header | None:
    """Titles and comments may come before the header, which may itself be a comment."""
    judged: dict[int, str] = {}
    plain = 0
    for number, line in lines:
        if line.strip():
            judged[number] = line
            plain += not COMMENT.match(line)
        if plain == JUDGED_ROWS or len(judged) == 100 * JUDGED_ROWS:
            break
    found = {each: best for each in DELIMITERS if (best := _best_header(judged, each))}
    # Spaces stand around any delimiter, and count only where no other fits.
    if any(each != " " and rank[0] for each, (rank, _) in found.items()):
        found.pop(" ", None)
    return max(found.values(), key=lambda best: best[0])[1] if found else None

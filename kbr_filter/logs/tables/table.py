"""A CSV file as people save it, read a row at a time."""

import difflib
import warnings
from collections.abc import Iterator, Sequence
from itertools import dropwhile, islice
from pathlib import Path

from kbr_filter.errors import KbrError, KbrWarning
from kbr_filter.logs.tables.cells import decimal_mark
from kbr_filter.logs.tables.dialect import (
    COMMENT,
    encoding_of,
    find_header,
    is_value,
    split_line,
    tidy_name,
    whole_rows,
)
from kbr_filter.sensors.specs import listing, matches

SAMPLE_ROWS = 200
LONGEST_LINE = 2**24
NOT_TEXT = {
    b"PK\x03\x04": "a spreadsheet, an archive or a model; give a CSV file or a bag",
    b"\xd0\xcf\x11\xe0": "a spreadsheet; save it as CSV",
    b"\x1f\x8b": "compressed; unpack it first",
}


class Table:
    """`names` are the header's, `sample` the first rows, and `mark` their decimal mark."""

    def __init__(self, path: Path) -> None:
        self.path = path
        header = find_header(whole_rows(self._lines()))
        if header is None:
            problem = "has no header row" if any(map(str.strip, self._lines())) else "is empty"
            raise KbrError(f"{path}: {problem}; a log starts with its columns' names, as in t,x,y")
        self._header = header
        self.names = header.names
        self.sample = [row for _, row in islice(self.rows(warn=False), SAMPLE_ROWS)]
        if not self.sample:
            raise KbrError(f"{path}: has a header, but no rows of data")
        cells = islice((cell for row in self.sample for cell in row if cell), 20_000)
        self.mark = decimal_mark(cells, header.delimiter)

    def _lines(self) -> Iterator[str]:
        try:
            with self.path.open("rb") as raw:
                start = raw.read(2**16)
            encoding = encoding_of(start)
            for magic, kind in NOT_TEXT.items():
                if start.startswith(magic):
                    raise KbrError(f"{self.path}: is {kind}")
            with self.path.open(encoding=encoding, errors="replace") as text:
                while line := text.readline(LONGEST_LINE):
                    # Joined files repeat the byte-order mark; a crash or DOS pads the end.
                    line = line.lstrip("\ufeff").rstrip("\0\x1a")
                    if "\0" in line or len(line) == LONGEST_LINE:
                        raise KbrError(f"{self.path}: is neither a text table nor a bag")
                    yield line
        except OSError as error:
            raise KbrError(f"{self.path}: cannot be read: {error.strerror or error}") from error

    def rows(self, warn: bool = True) -> Iterator[tuple[int, list[str]]]:
        """Line numbers and rows of the header's width, without blanks, comments or more headers."""
        start, width = self._header.line, len(self.names)
        for number, line in dropwhile(lambda row: row[0] <= start, whole_rows(self._lines())):
            row = split_line(line, self._header.delimiter)
            if not any(map(str.strip, row)) or COMMENT.match(line) or self._is_header(row):
                continue
            # A row of units may stand under the names.
            if number == start + 1 and not any(map(is_value, row)):
                continue
            if len(row) < width - 1 + bool(self.names[-1]) and not line.endswith("\n"):
                if warn:
                    text = f"{self.path}: line {number} is cut short, and is left out"
                    warnings.warn(text, KbrWarning, stacklevel=2)
                return
            if any(map(str.strip, row[width:])):
                raise KbrError(
                    f"{self.path}: line {number} has {len(row)} cells, but the header has "
                    f"{width}; if numbers have decimal commas, save it with semicolons"
                )
            yield number, row + [""] * (width - len(row))

    def _is_header(self, row: Sequence[str]) -> bool:
        return row[0].strip() == self.names[0] and list(map(tidy_name, row)) == self.names

    def find(self, name: str) -> int:
        """A column by its name, in any letter case."""
        wanted = tidy_name(name)
        found = [index for index, own in enumerate(self.names) if own == wanted] or [
            index for index, own in enumerate(self.names) if own.lower() == wanted.lower()
        ]
        if len(found) > 1:
            raise KbrError(
                f"{self.path}: columns {found[0] + 1} and {found[1] + 1} are both called "
                f"{name!r}; rename one"
            )
        if not found:
            raise self.unknown(name)
        return found[0]

    def matching(self, pattern: str) -> list[str]:
        return [name for name in self.names if name and matches(pattern, name)]

    def unknown(self, name: str) -> KbrError:
        names = [each for each in self.names if each]
        close = difflib.get_close_matches(name, names, 1)
        return KbrError(
            f"{self.path}: has no column {name!r}{f' (is it {close[0]!r}?)' if close else ''}; "
            f"its columns are: {listing(names)}"
        )

"""A CSV file as people save it, read a row at a time."""

import difflib
import warnings
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import dropwhile, islice, pairwise
from pathlib import Path

from kbr_filter.base.errors import KbrError, KbrWarning
from kbr_filter.logs.formats import refuse_arrays
from kbr_filter.logs.roles import without_unit
from kbr_filter.logs.tables.cells import decimal_mark
from kbr_filter.logs.tables.dialect import (
    COMMENT,
    encoding_of,
    is_value,
    split_line,
    tidy_name,
    whole_rows,
)
from kbr_filter.logs.tables.header import find_header
from kbr_filter.logs.tables.times import TimeColumn, find_time, may_be_time
from kbr_filter.messages.specs import listing, matches

SAMPLE_ROWS, FEWEST_SAMPLE_ROWS, SAMPLE_CELLS = 200, 3, 400_000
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
        refuse_arrays(path)
        header = find_header(whole_rows(self._lines()))
        if header is None:
            problem = "has no header row" if any(map(str.strip, self._lines())) else "is empty"
            raise KbrError(f"{path}: {problem}; a log starts with its columns' names, as in t,x,y")
        self._header = header
        self.names = header.names
        self._units: list[str] = []
        count = min(max(SAMPLE_CELLS // len(self.names), FEWEST_SAMPLE_ROWS), SAMPLE_ROWS)
        self.sample = [row for _, row in islice(self.rows(warn=False), count)]
        if not self.sample:
            raise KbrError(f"{path}: has a header, but no rows of data")
        cells = islice((cell for row in self.sample for cell in row if cell), 20_000)
        self.mark = decimal_mark(cells, header.delimiter)
        self._check_width()

    def _check_width(self) -> None:
        """With more names than cells, or fewer, a name may stand over another's values."""
        named = max(at + 1 for at, name in enumerate(self.names) if name)
        widest = 0
        for _, _, row in self._split_rows():
            if (widest := max(widest, len(row))) >= named:
                break
        else:
            raise KbrError(
                f"{self.path}: the header has {named} names, but no row has over {widest} cells; "
                f"give each column one name. They were read as: {listing(self.names, 20)}"
            )
        blank = [at for at, name in enumerate(self.names) if at and not name]
        if unnamed := [
            str(at + 1) for at in blank if any(is_value(row[at]) for row in self.sample)
        ]:
            text = (
                f"{self.path}: column {listing(unnamed, 10)} has values but no name, and is unused"
            )
            warnings.warn(text, KbrWarning, stacklevel=2)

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

    def _split_rows(self) -> Iterator[tuple[int, str, list[str]]]:
        start = self._header.line
        for number, line in dropwhile(lambda row: row[0] <= start, whole_rows(self._lines())):
            row = split_line(line, self._header.delimiter)
            if not any(map(str.strip, row)) or COMMENT.match(line) or self._is_header(row):
                continue
            if number == start + 1 and not any(map(is_value, row)):
                self._units = [cell.strip(" \t[]()") for cell in row]
            else:
                yield number, line, row

    def rows(self, warn: bool = True) -> Iterator[tuple[int, list[str]]]:
        """Line numbers and rows of the header's width, without blanks, comments or more headers."""
        width = len(self.names)
        for number, line, row in self._split_rows():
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
            if len(row) < width and self._header.delimiter == " ":
                raise KbrError(
                    f"{self.path}: line {number} has {len(row)} cells, but the header has {width} "
                    f"({listing(self.names, 20)}); give each column a name without spaces, and "
                    "write nan for a missing value"
                )
            yield number, row + [""] * (width - len(row))

    def _is_header(self, row: Sequence[str]) -> bool:
        return row[0].strip() == self.names[0] and list(map(tidy_name, row)) == self.names

    def with_unit(self, index: int) -> str:
        """A column's name, and its unit if a row of units stands under the names."""
        unit = self._units[index] if index < len(self._units) else ""
        return f"{self.names[index]} [{unit}]" if unit else self.names[index]

    @cached_property
    def time_index(self) -> int | None:
        """The column with a usual name for time; else one with such a word, whose values rise."""
        rising = (at for at, name in enumerate(self.names) if may_be_time(name) and self._rises(at))
        usual = find_time(self.names)
        return next(rising, None) if usual is None else usual

    @property
    def time_name(self) -> str | None:
        return None if self.time_index is None else self.names[self.time_index]

    def _rises(self, index: int) -> bool:
        cells = [row[index] for row in self.sample]
        try:
            column = TimeColumn(self.names[index], cells, self.mark)
            stamps = [each for each in map(column.stamp_ns, cells) if each is not None]
        except ValueError:
            return False
        falls = sum(after < before for before, after in pairwise(stamps))
        return len(set(stamps)) > 1 and falls <= len(stamps) // 20

    @cached_property
    def _indices(self) -> list[dict[str, list[int]]]:
        """By name; in lower case; and without the unit too."""
        indices: list[dict[str, list[int]]] = [{}, {}, {}]
        for at, name in enumerate(self.names):
            spellings = name, name.lower(), without_unit(name).lower()
            for own, spelling in zip(indices, spellings, strict=True) if name else ():
                own.setdefault(spelling, []).append(at)
        return indices

    def _named(self, name: str) -> list[int]:
        wanted, (exact, lowered, bare) = tidy_name(name), self._indices
        return exact.get(wanted) or lowered.get(wanted.lower()) or bare.get(wanted.lower(), [])

    def has(self, name: str) -> bool:
        return bool(self._named(name))

    def find(self, name: str) -> int:
        """A column by its name, in any letter case, with or without its unit."""
        found = self._named(name)
        if len(found) > 1:
            raise KbrError(
                f"{self.path}: columns {found[0] + 1} and {found[1] + 1} are both called "
                f"{name!r}; rename one"
            )
        if not found:
            raise self.unknown(name)
        return found[0]

    def matching(self, pattern: str) -> list[str]:
        return [
            name
            for name in self.names
            if name and (matches(pattern, name) or matches(pattern, without_unit(name)))
        ]

    def unknown(self, name: str) -> KbrError:
        names = [each for each in self.names if each]
        close = difflib.get_close_matches(name, names, 1)
        return KbrError(
            f"{self.path}: has no column {name!r}{f' (is it {close[0]!r}?)' if close else ''}; "
            f"its columns are: {listing(names)}"
        )

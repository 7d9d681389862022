"""Which of a table's first lines name its columns, and how its rows are split."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise, zip_longest
from typing import NamedTuple

from kbr_filter.logs.tables.cells import MISSING
from kbr_filter.logs.tables.dialect import COMMENT, DELIMITERS, is_value, split_line, tidy_name
from kbr_filter.logs.tables.times import find_time

# The first rows that are not blank show the dialect; more would only slow a wide table down.
JUDGED_ROWS, FEWEST_ROWS, JUDGED_CHARACTERS, JUDGED_CELLS = 100, 8, 2**19, 256
TUM_NAMES = ["timestamp", "x", "y", "z", "qx", "qy", "qz", "qw"]
# A word, with the unit or the number sign that follows it; or words in quotes.
NAME_WITH_UNIT = re.compile(r'"[^"]*"|[^\s\[(]+(?:\s+#)?(?:\s*[\[(][^\])]*[\])])?')


class Header(NamedTuple):
    """`line` is the last one that holds names."""

    delimiter: str
    line: int
    names: list[str]


def _filled_width(row: Sequence[str]) -> int:
    return next((end for end in range(len(row), 0, -1) if row[end - 1].strip()), 0)


def _other_splits(text: str, delimiter: str) -> Iterator[list[str]]:
    """People space a header out by hand, and put delimiters inside its units."""
    yield re.split(rf"{re.escape(delimiter)}(?![^\[(]*[\])])", text.strip())
    for pattern in (r"\s*\t\s*", r"\s\s+|\t", r"\s*[,;]\s*"):
        yield re.split(pattern, text.strip())
    yield [name.strip('"') for name in NAME_WITH_UNIT.findall(text)]


def _names(line: str, delimiter: str, width: int) -> tuple[list[str], bool]:
    """The cells of a line of words, as many as the rows have if it can be; and if it took help."""
    text = re.sub(r'^(\s*"?)[#%/]+[ \t]*', r"\1", line) if COMMENT.match(line) else line
    own = split_line(text, delimiter)
    if delimiter == " " and all(name.endswith((",", ";")) for name in own[:-1]):
        own = [name.rstrip(",;") for name in own]
    is_doubtful = len(own) == 1 or _filled_width(own) > width or delimiter == " "
    if width > 1 and len(own) != width and is_doubtful and len(own) < 10 * JUDGED_CELLS:
        for other in _other_splits(text, delimiter):
            if len(other) == width:
                return other, True
    return own, False


def _has_repeats(row: Sequence[str]) -> bool:
    filled = [cell for cell in row if cell]
    return len(set(filled)) < len(filled)


def _joined(top: Sequence[str], below: Sequence[str]) -> list[str] | None:
    """The names of a header of two rows, in which a title stands over several columns."""
    pairs = list(zip_longest(map(tidy_name, top), map(tidy_name, below), fillvalue=""))
    pairs = pairs[: _filled_width([title + name for title, name in pairs])]
    top, below = [title for title, _ in pairs], [name for _, name in pairs]
    is_top_short = _has_repeats(top) or any(name and not title for title, name in pairs)
    has_own_time = find_time(top) is not None and find_time(below) is None
    if not (is_top_short and (_has_repeats(below) or has_own_time)):
        return None
    titles = list(top)
    for at in range(1, len(titles)):
        titles[at] = titles[at] or titles[at - 1]
    spans = Counter(titles)
    names = [
        f"{title} {name}".strip() if spans[title] > 1 or not title else title
        for title, name in zip(titles, below, strict=True)
    ]
    return None if _has_repeats(names) else names


def _best_header(lines: dict[int, str], delimiter: str) -> tuple[tuple[int, ...], Header] | None:
    """The row that looks most like the names of the rows of values, and how sure that is."""
    comments = {number for number, line in lines.items() if COMMENT.match(line)}
    rows = {number: split_line(line, delimiter) for number, line in lines.items()}
    valued = {number for number, row in rows.items() if any(map(is_value, row[:JUDGED_CELLS]))}
    data = [rows[number] for number in valued - comments]
    widths, filled = Counter(map(len, data)), list(map(_filled_width, data))
    usual = Counter(filled).most_common(1)[0][0] if data else 2
    helped = dict.fromkeys(rows, False)
    for number in rows.keys() - (valued - comments):
        rows[number], helped[number] = _names(lines[number], delimiter, max(filled, default=0))
    for above, number in pairwise(list(rows)):
        is_words = not {above, number} & valued and delimiter != " "
        if is_words and (names := _joined(rows[above], rows[number])):
            rows[above], rows[number] = [], names
    best = None
    for number, row in rows.items():
        words = {cell.strip() for cell in row[:JUDGED_CELLS] if cell.strip().lower() not in MISSING}
        if number in valued:
            words = {word for word in words if not is_value(word)}
        if len(words) < 2:
            continue
        names = [tidy_name(cell) for cell in row]
        has_time = find_time(names) is not None
        if not has_time and len(words) <= _filled_width(row[:JUDGED_CELLS]) / 2:
            continue
        rank = (
            len(row) >= usual > 1 and bool(data),
            has_time,
            number not in valued,
            widths[len(row)] > 0 or len(row) == usual,
            number not in comments,
            not helped[number],
            len(words),
            number * (number in comments),
        )
        if best is None or rank > best[0]:
            best = rank, Header(delimiter, number, names)
    return best


def _is_tum(lines: dict[int, str], delimiter: str) -> bool:
    """Rows of a time, a position and a unit quaternion."""
    try:
        rows = [
            [float(cell) for cell in split_line(line, delimiter)[: len(TUM_NAMES) + 1]]
            for line in lines.values()
            if not COMMENT.match(line)
        ]
    except ValueError:
        return False
    units = [abs(sum(value * value for value in row[4:]) - 1) < 0.02 for row in rows]
    return {len(row) for row in rows} == {len(TUM_NAMES)} and sum(units) > len(rows) / 2


def find_header(lines: Iterable[tuple[int, str]]) -> Header | None:
    """Titles and comments may come before the header, which may itself be a comment."""
    judged: dict[int, str] = {}
    plain = size = 0
    for number, line in lines:
        if line.strip():
            judged[number] = line
            plain, size = plain + (not COMMENT.match(line)), size + len(line)
        is_enough = plain == JUDGED_ROWS or (plain >= FEWEST_ROWS and size > JUDGED_CHARACTERS)
        if is_enough or len(judged) == 100 * JUDGED_ROWS:
            break
    present = [each for each in DELIMITERS if any(each in line for line in judged.values())]
    found = {each: best for each in present if (best := _best_header(judged, each))}
    # Spaces stand around any delimiter, and count only where no other fits.
    if any(each != " " and rank[0] for each, (rank, _) in found.items()):
        found.pop(" ", None)
    header = max(found.values(), key=lambda best: best[0])[1] if found else None
    if header is None or find_time(header.names) is None or len(header.names) != len(TUM_NAMES):
        return next((Header(each, 0, TUM_NAMES) for each in " ," if _is_tum(judged, each)), header)
    return header

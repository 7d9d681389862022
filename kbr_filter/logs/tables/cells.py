"""A table's cells as numbers, with decimal points or decimal commas."""

import math
import re
from collections.abc import Iterable

MISSING = {"", "-", "na", "n/a", "#n/a", "nan", "-nan", "nat", "null", "none", "<na>", r"\n"}
WORDS = {"true": "1", "false": "0", "∞": "inf", "-∞": "-inf"}
PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?|[-+]?inf(inity)?")
ANY_STYLE = re.compile(r"[-+]?[.,]?\d[\d.,]*(e[-+]?\d+)?|[-+]?inf(inity)?")
GROUP_SPACE = re.compile(r"(?<=\d)[ \xa0\u202f\u2009'’](?=\d{3}(\D|$))")
GROUPED = {
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}


def _tidied(cell: str) -> str:
    text = GROUP_SPACE.sub("", cell.strip().lower().replace("−", "-"))
    # A spreadsheet marks a number as text with a leading quote, or wraps it in a formula.
    text = text.removeprefix("'").removeprefix("=").strip('"')
    return WORDS.get(text, text)


def is_numeric(cell: str) -> bool:
    return ANY_STYLE.fullmatch(_tidied(cell)) is not None


def decimal_mark(cells: Iterable[str], delimiter: str) -> str:
    """The mark that most numbers show beyond doubt; empty if "1,234" could be read either way."""
    votes = {".": 0.0, ",": 0.0}
    for text in map(_tidied, cells):
        marks = re.findall("[.,]", text) if ANY_STYLE.fullmatch(text) else []
        if marks and (len(set(marks)) > 1 or not GROUPED[marks[-1]].fullmatch(text)):
            votes[marks[-1]] += 1
        elif marks == ["."] or (marks == [","] and delimiter == ";"):
            # Only the custom of such files speaks for it, which any clear case outweighs.
            votes[marks[0]] += 1e-6
    return "" if votes["."] == votes[","] else max(votes, key=votes.__getitem__)


def plain_number(cell: str, mark: str) -> str | None:
    """A cell as Python spells numbers; None if it is empty. ValueError says what is wrong."""
    text = _tidied(cell)
    if text in MISSING:
        return None
    group = "." if mark == "," else ","
    if group in text and ANY_STYLE.fullmatch(text):
        if GROUPED[group].fullmatch(text) and mark and (mark in text or text.count(group) > 1):
            text = text.replace(group, "")
        elif GROUPED[group].fullmatch(text):
            raise ValueError(
                f"{cell.strip()!r} is ambiguous, as {group!r} may mark decimals or thousands; "
                "save the file with one decimal mark and no thousands separators"
            )
    if not PLAIN.fullmatch(text := text.replace(",", ".")):
        raise ValueError(f"{cell.strip()!r} is not a number; correct the cell, or leave it empty")
    return text


def number(cell: str, mark: str) -> float:
    if not cell:
        return math.nan
    if mark != "," and "_" not in cell:
        try:
            return float(cell)
        except ValueError:
            pass
    return float(plain_number(cell, mark) or "nan")

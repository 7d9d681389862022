"""A folder as one log, whose files are to it what topics are to a bag."""

import re
from pathlib import Path

from kbr_filter.base.errors import KbrError
from kbr_filter.messages.specs import listing, matches, split_alias, split_spec

TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".tum", ".log")
ANY_SUFFIX = "|".join(map(re.escape, (*TABLE_SUFFIXES, ".mat", ".npz")))
FILE_NAME = re.compile(f"[^:,=]*({ANY_SUFFIX})", re.IGNORECASE)


def files_in(folder: Path, pattern: str) -> list[str]:
    """Those that match a glob, which may lead through folders, as paths from `folder`."""
    found = [folder]
    for part in pattern.replace("\\", "/").removeprefix("./").split("/"):
        inside = (each for parent in found if parent.is_dir() for each in sorted(parent.iterdir()))
        found = [each for each in inside if matches(part, each.name) and each.name[0] != "."]
    return [each.relative_to(folder).as_posix() for each in found if each.is_file()]


def state_file(log: Path, spec: str) -> str:
    """The FILE of a state that is `FILE` or `FILE:COLUMNS`; empty if it names columns alone."""
    head, colon, _ = split_alias(next(iter(split_spec(spec)), ""))[1].partition(":")
    is_file = FILE_NAME.fullmatch(head) or (colon and log.is_dir() and files_in(log, head))
    return head if is_file else ""


def by_file(spec: str | None) -> list[tuple[str, list[str]]]:
    """Each FILE of a SPEC with its items; none stands for all its columns."""
    groups: list[tuple[str, list[str]]] = []
    for item in split_spec(spec):
        alias, text = split_alias(item) if "=" in item.partition(":")[0] else ("", item)
        file, colon, column = text.partition(":")
        if not (colon or FILE_NAME.fullmatch(file)):
            if not groups:
                raise KbrError(f"the log is a folder, so {spec!r} must be FILE:COLUMNS")
            file, column = groups[-1][0], text
        if not groups or groups[-1][0] != file:
            groups.append((file, []))
        groups[-1][1].extend([f"{alias}={column}" if alias else column] * bool(column))
    return groups


def require_files(folder: Path, pattern: str) -> list[str]:
    if not (found := files_in(folder, pattern)):
        there = files_in(folder, "*") or files_in(folder, "*/*")
        raise KbrError(f"{folder}: has no file {pattern}; its files are: {listing(there)}")
    return found


def one_file(log: Path, pattern: str) -> Path:
    """An empty `pattern` stands for a log that is one file."""
    if not pattern:
        return log
    first, *more = require_files(log, pattern)
    if more:
        raise KbrError(f"{log}: {pattern} stands for {listing([first, *more])}; name one of them")
    return log / first

"""The columns that the items of a SPEC stand for."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from kbr_filter.base.errors import KbrError
from kbr_filter.logs.roles import without_unit
from kbr_filter.logs.tables.table import Table
from kbr_filter.messages.specs import listing, matches, split_alias, split_spec


class Column(NamedTuple):
    """`name` keeps the user's spelling, unless a glob found it. `alias` stood before a =."""

    name: str
    alias: str = ""
    is_globbed: bool = False


def select_columns(table: Table, items: Sequence[str], taken: Collection[str] = ()) -> list[Column]:
    """A glob passes over the `taken` columns."""
    passed = {table.names[table.find(name)] for name in taken if table.has(name)}
    columns: list[Column] = []
    for item in items:
        alias, text = ("", item) if table.has(item) else split_alias(item)
        if table.has(text):
            found = [Column(text, alias)]
        else:
            found = [
                Column(name, alias, True) for name in table.matching(text) if name not in passed
            ]
        if not found:
            raise table.unknown(text)
        if alias and len(found) > 1:
            names = listing([column.name for column in found], 10)
            raise KbrError(f"{table.path}: {item} must name one column, and not {names}")
        columns += found
    return list({table.find(column.name): column for column in columns}.values())


def select_angles(spec: str | None, names: Sequence[str]) -> set[str]:
    angles = set()
    for item in split_spec(spec):
        own = item if item in names else item.rpartition(":")[2]
        found = {name for name in names if matches(own, name) or matches(own, without_unit(name))}
        if not found:
            raise KbrError(
                f"--angles: {item!r} is in neither the state nor the observations, "
                f"which are: {listing(names)}"
            )
        angles |= found
    return angles

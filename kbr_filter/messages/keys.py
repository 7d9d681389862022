"""Finds the id, name or address by which the entries of a message's lists are matched."""

import dataclasses
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from kbr_filter.messages.paths import names_in

# The best kind of key comes first.
KEY_NAMES = (
    r"(.*_)?(bssid|mac|addr|address|uuid)(e?s)?",
    r"ids?|child_frame_id",
    r"(?!frame_id).+_ids?|.*#",
    r"(.*_)?(name|label|key)s?",
    r"(anchor|beacon|tag|subject|landmark|marker|station|sensor|serial)s?(_(number|no|index))?",
)

# The key of each list, by its path. The empty path stands for a message that is one entry.
Keys = dict[str, str]


def _rank(name: str) -> int:
    plain = re.sub(r"[\s./]+|(?<=[a-z])(?=[A-Z])", "_", name.strip()).lower()
    return next((at for at, each in enumerate(KEY_NAMES) if re.fullmatch(each, plain)), -1)


def is_key_name(name: str) -> bool:
    return _rank(name) >= 0


def fields_of(message: Any) -> list[str]:
    """Of a message as rosbags gives it, without its constants."""
    fields = dataclasses.fields(message) if dataclasses.is_dataclass(message) else ()
    return [each.name for each in fields if not (each.name.startswith("_") or each.name.isupper())]


def _is_list(value: Any) -> bool:
    return isinstance(value, list | np.ndarray)


def _can_name(value: Any) -> bool:
    if _is_list(value):
        return len(value) > 0 and _can_name(value[0])
    return isinstance(value, str | int | np.integer) and not isinstance(value, bool)


def _key_fields(message: Any) -> list[str]:
    names = filter(is_key_name, fields_of(message))
    return [name for name in names if _can_name(getattr(message, name))]


def lists_in(message: Any, path: str = "") -> Iterator[tuple[str, Any, Any]]:
    """Each list that is not inside another: its path, the message that holds it, and itself."""
    for name in fields_of(message):
        value, own = getattr(message, name), f"{path}.{name}".lstrip(".")
        if _is_list(value):
            yield own, message, value
        else:
            yield from lists_in(value, own)


def _list_keys(messages: Sequence[Any]) -> Keys:
    """A key names the entries of nearly every message apart."""
    verdicts: dict[str, dict[str, list[bool]]] = defaultdict(lambda: defaultdict(list))
    for path, parent, items in (each for message in messages for each in lists_in(message)):
        if not len(items):
            continue
        beside = [name for name in _key_fields(parent) if _is_list(getattr(parent, name))]
        for key in _key_fields(items[0]) or beside:
            names = names_in(parent, items, key)
            is_aligned = key not in beside or len(getattr(parent, key)) == len(items)
            verdicts[path][key].append(is_aligned and len(set(names)) == len(items) and all(names))
    usable = {
        path: [key for key, held in own.items() if np.mean(held) > 0.8]
        for path, own in verdicts.items()
    }
    return {path: min(keys, key=_rank) for path, keys in usable.items() if keys}


def _takes_turns(messages: Sequence[Any], key: str) -> bool:
    """As the ids of a few anchors do. A counter never repeats, and a mode seldom changes."""
    names = [names_in(None, message, key)[0] for message in messages]
    changes = sum(before != after for before, after in pairwise(names))
    return len(set(names)) <= len(names) / 4 and changes > 0.3 * len(names)


def find_keys(messages: Sequence[Any], own_key: str | None = None) -> Keys:
    """The first `messages` follow each other. `own_key` is the field of a message's own id."""
    candidates = [
        key for key in _key_fields(messages[0]) if not _is_list(getattr(messages[0], key))
    ]
    taking_turns = (key for key in sorted(candidates, key=_rank) if _takes_turns(messages, key))
    key = own_key or next(taking_turns, None)
    return {"": key} if key else _list_keys(messages)


def with_every_name(messages: Iterable[Any], keys: Keys) -> list[Any]:
    """The few messages that are the first to show an entry."""
    seen: set[tuple[str, str]] = set()
    firsts = []
    for message in messages:
        lists = [("", None, message)] if "" in keys else lists_in(message)
        names = {
            (path, name)
            for path, parent, items in lists
            if path in keys
            for name in names_in(parent, items, keys[path])
        }
        if not names <= seen:
            seen |= names
            firsts.append(message)
    return firsts

"""Deserialising, by the bag's own definition, a standard one, or one installed with ROS."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from rosbags.typesys import Stores, get_types_from_idl, get_types_from_msg, get_typestore
from rosbags.typesys.store import Typestore

from kbr_filter.base.errors import KbrError
from kbr_filter.logs.bags.channels import Channel, Record

IDL_SECTION = re.compile(r"^={80}\nIDL: .*\n", re.MULTILINE)


@cache
def standard_types(distribution: Stores = Stores.ROS2_HUMBLE) -> Typestore:
    return get_typestore(distribution)


def _parsed(definition: str, name: str) -> dict[str, Any]:
    if not IDL_SECTION.match(definition) and not re.search(r"\bmodule\s+\w+\s*\{", definition):
        return get_types_from_msg(definition, name)
    sections = filter(str.strip, IDL_SECTION.split(definition))
    return {key: value for text in sections for key, value in get_types_from_idl(text).items()}


def _installed(name: str) -> dict[str, Any]:
    """A type from the .msg files of a sourced workspace."""
    if re.fullmatch(r"\w+/msg/\w+", name):
        for prefix in filter(None, os.environ.get("AMENT_PREFIX_PATH", "").split(os.pathsep)):
            if (file := Path(prefix, "share", f"{name}.msg")).is_file():
                return get_types_from_msg(file.read_text(encoding="utf-8"), name)
    raise KeyError(name)


def _completed(types: dict[str, Any], name: str) -> Typestore:
    """A store of `name` and all that it is made of, from `types` where they have it."""
    store, needed = get_typestore(Stores.EMPTY), {}
    pending = [name]
    while pending:
        if (part := pending.pop()) not in needed and part not in store.fielddefs:
            known = types if part in types else standard_types().fielddefs
            needed[part] = (known if part in known else _installed(part))[part]
            pending += re.findall(r"\w+/msg/\w+", repr(needed[part][1]))
    store.register(needed)
    return store


def _candidates(channel: Channel) -> Iterator[Typestore]:
    # The parsers raise many kinds of error on a definition that they cannot read.
    with suppress(Exception):
        if channel.definition.strip():
            yield _completed(_parsed(channel.definition, channel.type), channel.type)
            return
    # Bags without definitions are Humble's or older, unless they were converted.
    for distribution in (Stores.ROS2_HUMBLE, Stores.LATEST):
        if channel.type in standard_types(distribution).fielddefs:
            yield standard_types(distribution)
    with suppress(Exception):
        yield _completed({}, channel.type)


@cache
def stores_for(channel: Channel) -> tuple[Typestore, ...]:
    if channel.serialization not in ("cdr", "ros1"):
        raise KbrError(f"{channel.topic} is stored as {channel.serialization!r}, and not as CDR")
    if not (stores := tuple(_candidates(channel))):
        raise KbrError(
            f"the bag does not define {channel.type}, the type of {channel.topic}; "
            "source the workspace that has its package, and try again"
        )
    return stores


def deserialise(record: Record) -> Any:
    for store in stores_for(record.channel):
        is_ros1 = record.channel.serialization == "ros1"
        read = store.deserialize_ros1 if is_ros1 else store.deserialize_cdr
        try:
            return read(memoryview(record.data), record.type)
        except Exception:  # noqa: BLE001 (a damaged message raises many kinds)
            continue
    raise KbrError(f"{record.topic}: the message is damaged, or is not a {record.type}")


def to_cdr(record: Record) -> bytes:
    """The message as ROS 2 sends it."""
    if record.channel.serialization != "ros1":
        return record.data
    try:
        return bytes(stores_for(record.channel)[0].ros1_to_cdr(record.data, record.type))
    except Exception as error:
        raise KbrError(f"{record.topic}: the message is damaged: {error}") from error

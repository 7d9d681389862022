"""The SPEC arguments that name columns, topics, fields and tf chains."""

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from kbr_filter.base.errors import KbrError
from kbr_filter.inference.spaces import StateSpace

TF, TF_STATIC = "/tf", "/tf_static"
TF_MESSAGE = "tf2_msgs/msg/TFMessage"
# In the name of a scanner that shares its topic, this stands before its frame.
FRAME_MARK = "@"
BASE_FRAMES = ("base_link", "base_footprint")


class TopicSpec(NamedTuple):
    """`/topic[:field,...]`, or `tf:PARENT:CHILD[:field,...]`, for which `frames` is set."""

    text: str
    topic: str
    fields: tuple[str, ...]
    frames: tuple[str, str] | None = None


class Selection(NamedTuple):
    """What a user asks to train on. `space` is a teacher's, which takes the `state`'s place.

    A cloud among the `flat` observations is cut into flat scans, and not matched in 3-D.
    """

    state: str
    observations: Sequence[str]
    motion: str | None = None
    angles: str | None = None
    time: str | None = None
    key: str | None = None
    space: StateSpace | None = None
    flat: Sequence[str] = ()
    controls: Sequence[str] = ()


def split_spec(text: str | None) -> list[str]:
    return [item.strip() for item in (text or "").split(",") if item.strip()]


def split_alias(item: str) -> tuple[str, str]:
    """`x=data[0]` as x and data[0]; the alias is empty if there is none."""
    match = re.fullmatch(r"([^=\[]+)=(.*)", item, re.DOTALL)
    return (match[1].strip(), match[2].strip()) if match else ("", item)


def absolute(topic: str) -> str:
    return "/" + topic.strip("/")


def parse_topic_spec(text: str) -> TopicSpec:
    head, _, rest = text.strip().partition(":")
    if head != "tf":
        return TopicSpec(text, absolute(head), tuple(split_spec(rest)))
    parent, child, fields = (*rest.split(":", 2), "", "")[:3]
    if not parent or not child:
        raise KbrError(f"{text!r} needs two frames, as in tf:map:base_link")
    return TopicSpec(text, TF, tuple(split_spec(fields)), (parent.strip("/"), child.strip("/")))


def is_same_source(first: str, second: str) -> bool:
    """Whether two SPECs read one topic or one tf chain."""
    return len({(each.topic, each.frames) for each in map(parse_topic_spec, (first, second))}) == 1


@lru_cache(256)
def _glob(pattern: str) -> re.Pattern[str]:
    expression = re.escape(pattern).replace(r"\*", ".*").replace(r"\?", ".")
    return re.compile(expression, re.IGNORECASE)


def matches(pattern: str, name: str) -> bool:
    """A glob of * and ? alone, since names hold brackets. Letter case is ignored."""
    return _glob(pattern).fullmatch(name) is not None


def listing(names: Sequence[str], limit: int = 60) -> str:
    """Names for an error message."""
    if len(names) <= limit:
        return ", ".join(names) or "none"
    return f"{', '.join(names[: limit - 1])}, ... {names[-1]} ({len(names)} in all)"

"""Names for a state made of message fields, and which channels `--angles` means."""

import re
from collections.abc import Sequence

from kbr_filter.base.errors import KbrError
from kbr_filter.messages.specs import absolute, listing, matches, split_spec
from kbr_filter.sensors.source import Feed

QUATERNION_PART = re.compile(r"(?:orientation|rotation|quaternion)\.([xyzw])$")


def state_names(labels: Sequence[str]) -> tuple[str, ...]:
    """The shortest ends of the paths that differ: pose.position.x is x, and data[0] is data_0."""
    paths = [re.sub(r"\[(-?\d+)\]", r"_\1", QUATERNION_PART.sub(r"q\1", label)) for label in labels]
    for depth in range(1, max(path.count(".") for path in paths) + 2):
        names = tuple("_".join(path.split(".")[-depth:]) for path in paths)
        if len(set(names)) == len(names):
            break
    return names


def _selects(field: str, label: str) -> bool:
    if (bounds := re.fullmatch(r"(.*)\[(\d*):(\d*)\]", field)) is None:
        patterns = [field + tail for tail in ("", ".*", "[*")] + [f"*=*].{field}"]
        return any(matches(pattern, label) for pattern in patterns)
    element = re.fullmatch(rf"{re.escape(bounds[1])}\[(\d+)\]", label)
    return bool(element and int(bounds[2] or 0) <= int(element[1]) < int(bounds[3] or 2**62))


def find_angles(
    spec: str | None, state: Feed | None, names: Sequence[str], feeds: Sequence[Feed]
) -> tuple[set[str], list[set[int]]]:
    """The state's names and each feed's channels that wrap.

    An item is a name in the state, `/topic`, `/topic:field`, or one more field of that topic.
    """
    every = [*feeds, *([state] if state else [])]
    channels: list[set[int]] = [set() for _ in every]
    in_state, topic = set(), ""
    for item in split_spec(spec):
        field = item
        if item.startswith("/"):
            head, _, field = item.partition(":")
            topic = absolute(head)
        found = {name for name in names if matches(item, name)}
        in_state |= found
        hit = bool(found)
        for feed, chosen in zip(every, channels, strict=True):
            if feed.topic == topic or not (topic or found):
                labels = enumerate(feed.decoder.labels)
                selected = {index for index, label in labels if _selects(field or "*", label)}
                chosen |= selected
                hit = hit or bool(selected)
        if not hit:
            raise KbrError(
                f"--angles: {item!r} is not in the state ({listing(names)}), and is not a topic "
                f"or field of the observations ({listing([feed.spec for feed in feeds])})"
            )
    if state:
        in_state |= {names[index] for index in channels.pop()}
    return in_state, channels

"""What a bag says of a camera's lens."""

from contextlib import suppress
from typing import Any

from kbr_filter.base.errors import KbrError
from kbr_filter.logs.bags.bag import Bag
from kbr_filter.messages.lenses import CAMERA_INFO, info_topics, lens_of
from kbr_filter.messages.specs import absolute


def first_message(bag: Bag, topic: str, kind: str) -> Any:
    """None if the bag has no sound one of that type."""
    with suppress(KbrError):
        names = [name for name, own in bag.types.items() if (absolute(name), own) == (topic, kind)]
        for _, message in bag.messages(names) if names else ():
            return message
    return None


def recorded_lens(bag: Bag, topic: str) -> dict[str, Any] | None:
    """Of the camera whose images are on that topic, with the "topic" of its CameraInfo."""
    for each in info_topics(topic):
        if (info := first_message(bag, each, CAMERA_INFO)) is not None:
            return (lens := lens_of(info, topic)) and lens | {"topic": each}
    return None

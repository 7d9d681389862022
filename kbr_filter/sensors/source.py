"""`Layout.source`: a model's topics or columns, and how each is read."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from kbr_filter.base.errors import KbrError
from kbr_filter.base.functions import Features
from kbr_filter.data.layout import Layout
from kbr_filter.messages.specs import is_same_source, parse_topic_spec
from kbr_filter.sensors.alignment.ticks import SECOND
from kbr_filter.sensors.camera.decoder import Camera
from kbr_filter.sensors.decoders import Decoder, describe, restore

BAG, COLUMNS = "bag", "columns"
# An entry of the source only while the training logs are read.
IN_TRAINING = "in training"


@dataclass(frozen=True)
class Feed:
    """One observation or motion SPEC.

    `period_ns` and `shortest_ns` are the usual and the shortest time between its messages in
    training. `clock` is "wall", "simulated", or "none" for a topic without stamps. `edge` picks
    one transform, parent and child, out of a tf message. A `partial` feed's messages each hold a
    few of its channels, so they may share a stamp. One that `shares_topic` takes only its frame.
    Odometry that `follows_tf` is taken from its child frame to the base. So are the rates of a
    gyro that had a `mount` in training.
    """

    spec: str
    topic: str
    type: str
    decoder: Decoder
    period_ns: int
    shortest_ns: int
    clock: str = "wall"
    frame: str = ""
    edge: tuple[str, ...] = ()
    partial: bool = False
    shares_topic: bool = False
    follows_tf: bool = False
    mount: tuple[float, ...] = ()

    def to_json(self) -> dict[str, Any]:
        lists = {"edge": list(self.edge), "mount": list(self.mount)}
        return {**vars(self), **lists, "decoder": describe(self.decoder)}

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "Feed":
        tuples = {name: tuple(data.get(name, ())) for name in ("edge", "mount")}
        return cls(**{**data, **tuples, "decoder": restore(data["decoder"])})

    def reader(
        self, features: Features | None, adapt: Callable[[Any], Any] = lambda each: each
    ) -> Callable[[Any], Any]:
        """`adapt` may change a camera's picture."""
        if not isinstance(self.decoder, Camera):
            return self.decoder
        # Now, so that the first frame does not wait for it.
        import cv2  # noqa: F401

        from kbr_filter.messages.pictures import from_message

        reduce = self.decoder.reducer(features, self.spec, self.topic)
        return lambda message: reduce(adapt(from_message(message)))


def chain_frames(feed: Feed) -> tuple[str, str] | None:
    """The ends of a tf feed's chain, which its one moving transform may not reach."""
    return parse_topic_spec(feed.spec).frames if feed.edge else None


def edge_of(transform: Any) -> tuple[str, str]:
    return transform.header.frame_id.strip("/"), transform.child_frame_id.strip("/")


def pick(message: Any, edge: tuple[str, ...]) -> Any:
    """The message, or with an `edge` that transform in it, which may be None."""
    if not edge:
        return message
    return next((each for each in message.transforms if edge_of(each) == edge), None)


def header_stamp(message: Any) -> int | None:
    stamp: Any = getattr(getattr(message, "header", None), "stamp", None)
    return stamp.sec * SECOND + stamp.nanosec if hasattr(stamp, "nanosec") else None


def header_frame(message: Any) -> str:
    return str(getattr(getattr(message, "header", None), "frame_id", "")).strip("/")


def model_topics(layout: Layout) -> dict[str, str]:
    """The topics that a model reads, with their types; none if it was trained on columns."""
    if layout.source.get("kind") != BAG:
        return {}
    with reading_source():
        feeds = [*layout.source["observations"], *motion_feeds(layout)]
        return {feed["topic"]: feed["type"] for feed in feeds}


def motion_feeds(layout: Layout) -> list[dict[str, Any]]:
    """As JSON: the wheels' or the only one, then those whose values follow, such as a gyro's."""
    return list(filter(None, [layout.source["motion"], *layout.source.get("more_motion", ())]))


def is_swept(entry: dict[str, Any]) -> bool:
    """Whether one of the source's observations is a lidar's, which is carried to its stamp."""
    return entry.get("decoder", {}).get("decoder") in ("scan", "any scan", "points")


def is_unsettled(feed: Feed) -> bool:
    """Whether its messages have yet to show how they are to be read."""
    return bool(getattr(feed.decoder, "is_unsettled", False))


def delays_of(layout: Layout) -> list[float]:
    """The seconds by which each sensor's stamps are late."""
    return [float(each) for each in layout.source.get("delays") or [0.0] * len(layout.sensors)]


def step_delay(layout: Layout) -> float:
    """The seconds by which a step's readings are older than its stamp. A lidar's never are."""
    with reading_source():
        pace = layout.source.get("pace", 0)
        delay = delays_of(layout)[pace]
        return delay if delay and not is_swept(layout.source["observations"][pace]) else 0.0


def has_own_truth(layout: Layout) -> bool:
    """Whether the state is known to come from other topics or columns than the odometry."""
    if not (state := layout.source.get("state")):
        return False
    if layout.source["kind"] == COLUMNS:
        return not set(state["columns"]) & set(layout.source["motion"])
    truth, motions = state["spec"], [feed["spec"] for feed in motion_feeds(layout)]
    return not any(is_same_source(truth, motion) for motion in motions)


def channel_names(layout: Layout) -> list[list[str]]:
    """For each sensor, its channels' columns or fields; numbers where they have no names."""
    names = [[f"{each.name}[{at}]" for at in range(each.width)] for each in layout.sensors]
    with reading_source():
        for at, entry in enumerate(layout.source.get("observations", ())):
            if "decoder" in entry:
                own = list(restore(entry["decoder"]).labels)
            else:
                keys = [f"[{key}]" for key in entry.get("keys", ())] or [""]
                own = [column + key for key in keys for column in entry["columns"]]
            names[at] = own if len(own) == len(names[at]) else names[at]
    return names


def state_frames(layout: Layout) -> tuple[str, str]:
    """The fixed frame and the robot's frame; empty where the training log did not say."""
    with reading_source():
        fixed, moving = layout.source.get("frames", ("", ""))
    return fixed, moving


@contextmanager
def reading_source() -> Iterator[None]:
    """Turn the failures of a source that was edited or damaged into an error for the user."""
    try:
        yield
    except KbrError:
        raise
    except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
        raise KbrError(
            f"the model's list of inputs is damaged ({error!r}); train it again"
        ) from None

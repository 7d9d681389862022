"""The feed of one topic or tf chain, fitted to a bag."""

from collections.abc import Callable
from typing import Any

import numpy as np

from kbr_filter.base.errors import KbrError
from kbr_filter.geometry.states import POSE_NAMES
from kbr_filter.logs.bags.bag import Bag
from kbr_filter.logs.bags.survey import TopicSurvey
from kbr_filter.logs.bags.transforms import chain_poses, read_chain
from kbr_filter.logs.pace import timing
from kbr_filter.logs.truth.series import Times
from kbr_filter.messages.poses import TRANSFORM, PoseDecoder
from kbr_filter.messages.specs import TF, TF_MESSAGE, TopicSpec
from kbr_filter.sensors import decoders
from kbr_filter.sensors.source import Feed


def topic_feed(
    bag: Bag, spec: TopicSpec, found: TopicSurvey, fit: Callable[[list[Any]], decoders.Decoder]
) -> Feed:
    """Fit to the samples, passing over bad ones at their head."""
    samples, errors = found.samples, []
    for start in range(len(samples)):
        try:
            decoder = fit(samples[start:])
        except KbrError as error:
            errors.append(error)
        else:
            return Feed(
                spec.text, spec.topic, found.type, decoder, frame=found.frame, **found.timing
            )
    raise KbrError(f"{bag.path}: {spec.topic}: {errors[0]}")


def pose_names(spec: TopicSpec, names: tuple[str, ...]) -> tuple[str, ...]:
    if unknown := [name for name in names if name not in POSE_NAMES]:
        raise KbrError(f"{spec.text}: a pose has {', '.join(POSE_NAMES)}, and no {unknown[0]!r}")
    return names


def tf_feed(bag: Bag, spec: TopicSpec, default: tuple[str, ...]) -> Feed:
    """A live node follows one transform; the static rest of the chain is kept in the model."""
    assert spec.frames is not None
    links = read_chain(bag, *spec.frames)
    moving = [index for index, link in enumerate(links) if not link.static]
    if len(moving) > 1:
        raise KbrError(
            f"{bag.path}: {spec.text} has {len(moving)} transforms that move, but only the state "
            "may have several; name a shorter chain, such as tf:odom:base_link"
        )
    link, once = links[moving[0]], Times(np.zeros(1), np.zeros(1), False)
    before, after = (
        tuple(chain_poses(part, once)[0].tolist())
        for part in (links[: moving[0]], links[moving[0] + 1 :])
    )
    decoder = PoseDecoder(
        TRANSFORM, pose_names(spec, spec.fields) or default, link.inverted, before, after
    )
    times = link.poses.rows()[0]
    rate = timing(times.stamps, times.stamped)
    return Feed(spec.text, TF, TF_MESSAGE, decoder, edge=link.edge, **rate)

"""Several lidars on one robot: where each sits against the first, by matching both to one map."""

from dataclasses import replace

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.data.measurements import Observation, Observations
from kbr_filter.geometry import se3
from kbr_filter.geometry.se3 import IDENTITY
from kbr_filter.sensors.cloud.extrinsic import FEWEST_LINKS
from kbr_filter.sensors.cloud.frames import Frames
from kbr_filter.sensors.cloud.icp import size_of
from kbr_filter.sensors.cloud.information import hold_at
from kbr_filter.sensors.cloud.locating import Site, best_of, novelty
from kbr_filter.sensors.cloud.scans import scan_of

# An offset is taken if it is so many times its standard error.
CLEAR = 4.0
_STILL = np.array(IDENTITY)


def alone(frames: Frames, sensor: int) -> Frames:
    return replace(frames, sensors=(sensor,), offsets=())


def _matched(frames: Frames, site: Site, observation: Observation, start: Array) -> Array:
    """NaN unless it fits, and is held in every direction."""
    if (scan := scan_of(frames.points(observation), site.upright)) is not None:
        found = best_of(site.planes, scan, [start])
        if novelty(found.fit) < 1 and not len(hold_at(site.planes, scan, found.pose).loose):
            return found.pose
    return np.full(len(IDENTITY), np.nan)


def with_offsets(frames: Frames, site: Site, poses: Array, observations: Observations) -> Frames:
    """The `site` is as the first lidar has it, which took the `observations` near the `poses`."""

    def matches(sensor: int, starts: Array) -> Array:
        own = alone(frames, sensor)
        return np.array(
            [_matched(own, site, *each) for each in zip(observations, starts, strict=True)]
        )

    first, offsets = matches(frames.sensors[0], poses), [_STILL]
    for sensor in frames.sensors[1:]:
        steps = se3.minus(
            se3.between(first, matches(sensor, np.where(np.isnan(first), poses, first))), _STILL
        )
        offsets.append(_clear_offset(frames, steps[np.isfinite(steps[:, 0])]))
    return replace(frames, offsets=tuple(tuple(each.tolist()) for each in offsets))


def _clear_offset(frames: Frames, steps: Array) -> Array:
    """In metres, and before the common mount."""
    if len(steps) < FEWEST_LINKS:
        return _STILL
    step = np.median(steps, axis=0)
    if size_of(step) < CLEAR * np.median(size_of(steps - step)) / np.sqrt(len(steps)):
        return _STILL
    move = se3.plus(_STILL, step * frames.units)
    return se3.compose(se3.between(frames.mount, move), frames.mount)

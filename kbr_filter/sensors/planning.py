"""What a log's first messages say of each kind of sensor: its decoder, and its geometry."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrError
from kbr_filter.data.layout import CLOUD_KIND
from kbr_filter.geometry import se3
from kbr_filter.geometry.se3 import IDENTITY
from kbr_filter.inference.spaces import StateSpace
from kbr_filter.messages.poses import POSE_FIELDS
from kbr_filter.sensors.camera.decoder import Camera
from kbr_filter.sensors.cloud.decoder import PointDecoder
from kbr_filter.sensors.cloud.frames import is_pose
from kbr_filter.sensors.decoders import FIX, TWIST_FIELDS, Decoder
from kbr_filter.sensors.direct.roles import OF_COLUMNS, OF_FIELDS, roles_of
from kbr_filter.sensors.lidar.clouds import FROM_OPTICAL, CloudDecoder, is_thin
from kbr_filter.sensors.lidar.scans import ScanDecoder
from kbr_filter.sensors.source import Feed


def _is_thin(samples: list[Any]) -> bool:
    try:
        return is_thin(samples)
    except KbrError:
        # The decoder passes over bad samples, and says what is wrong if all are.
        return len(samples) > 1 and _is_thin(samples[1:])


def is_uniform(feed: Feed) -> bool:
    decoder = feed.decoder
    return isinstance(decoder, ScanDecoder | CloudDecoder | PointDecoder) or (
        isinstance(decoder, Camera) and not decoder.custom
    )


def _cloud_geometry(feed: Feed, mount: Array | None, space: StateSpace) -> dict[str, Any]:
    if not is_pose(space):
        raise KbrError(
            f"{feed.topic} is a point cloud, which needs a pose as the state, and that is "
            f"{','.join(space.names)}; give a full pose, or end the state's SPEC in :x,y,yaw"
        )
    is_optical = space.is_planar_pose and "optical" in feed.frame
    pose = [0, 0, 0, *FROM_OPTICAL.as_quat()] if is_optical else IDENTITY
    pose = np.array(pose if mount is None else mount, float).tolist()
    return {"kind": CLOUD_KIND, "pose": pose, "is_linked": mount is not None}


def for_state(feed: Feed, space: StateSpace) -> Feed:
    decoder = feed.decoder
    return replace(feed, decoder=decoder.for_state(space)) if isinstance(decoder, Camera) else feed


def geometry_of(
    feed: Feed, mount: Array | None, lens: dict[str, Any] | None, space: StateSpace
) -> dict[str, Any]:
    decoder = feed.decoder
    if isinstance(decoder, Camera) and decoder.geometry:
        pose = [] if mount is None or not decoder.snapshot else mount.tolist()
        stated = {"lens": lens, "mount": pose[:3], "pose": pose}
        return decoder.geometry | {name: value for name, value in stated.items() if value}
    if isinstance(decoder, PointDecoder):
        return _cloud_geometry(feed, mount, space)
    if not isinstance(decoder, ScanDecoder | CloudDecoder):
        return {}
    if isinstance(decoder, CloudDecoder) and not space.is_planar_pose:
        raise KbrError(
            f"{feed.topic} is used as flat scans, which need a planar pose as the state, "
            f"and that is {','.join(space.names)}; on level ground, end its SPEC in :x,y,yaw"
        )
    if mount is None:
        return decoder.geometry
    x, y, yaw = se3.to_planar(mount).tolist()
    if isinstance(decoder, CloudDecoder):
        # Its decoder has turned the points already.
        return decoder.geometry | {"mount": [x, y, 0.0], "pose": mount.tolist()}
    is_upside_down = se3.matrix(mount)[2, 2] < 0
    return decoder.geometry | {"mount": [x, y, yaw], "upside_down": bool(is_upside_down)}


def direct_geometry(feed: Feed, mount: Array | None, space: StateSpace) -> dict[str, Any]:
    """Of a standard message whose fields measure the state; else nothing."""
    is_standard = feed.type in (FIX, *POSE_FIELDS, *TWIST_FIELDS) or feed.edge
    roles = roles_of(feed.decoder.labels, OF_FIELDS, space) if is_standard else []
    return {"roles": roles} | ({} if mount is None else {"mount": mount.tolist()}) if roles else {}


def column_geometry(columns: Sequence[str], space: StateSpace) -> dict[str, Any]:
    """Of columns that are named as a satellite fix's; else nothing."""
    return {"roles": roles} if (roles := roles_of(columns, OF_COLUMNS, space)) else {}


def cloud_fitter(samples: list[Any], mount: Array | None, is_flat: bool) -> Callable[..., Decoder]:
    """For points in space; or for flat scans, if those are asked for or are all that it has."""
    if not (is_flat or _is_thin(samples)):
        return PointDecoder.fit
    return partial(CloudDecoder.fit, turn=None if mount is None else Rotation.from_quat(mount[3:]))

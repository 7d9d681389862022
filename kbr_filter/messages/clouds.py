"""The points of a PointCloud2 or of Livox's own message, and when each was measured."""

import math
from collections.abc import Callable
from functools import lru_cache
from operator import attrgetter
from typing import Any

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrError

CLOUD = "sensor_msgs/msg/PointCloud2"
LIVOX_TYPES = tuple(
    f"livox_{package}/msg/CustomMsg" for package in ("ros_driver2", "ros_driver", "interfaces")
)
# By PointField's datatype.
FIELD_TYPES = dict(enumerate(("i1", "u1", "i2", "u2", "i4", "u4", "f4", "f8"), 1))
# Of Velodyne's, Ouster's, Hesai's, Livox's and Autoware's drivers. Their units differ.
TIME_FIELDS = ("time", "t", "timestamp", "offset_time", "time_stamp")
UNITS, LONGEST_SWEEP = (1.0, 1e-3, 1e-6, 1e-9), 0.6
# Livox's points are objects, and this many times slower to read.
OBJECT_COST = 4


def is_cloud(message_type: str) -> bool:
    return message_type in (CLOUD, *LIVOX_TYPES)


@lru_cache(maxsize=2)
def _shuffled(count: int) -> Array:
    return np.random.default_rng(0).permutation(count)


def _chosen(count: int, most: int) -> Array:
    """At most so many indices, in no order. An even stride could pick the same few rings."""
    order = _shuffled(1 << (count - 1).bit_length())
    order = order[: math.ceil(len(order) * most / count)]
    return order[order < count]


def _columns(cloud: Any, most: int) -> tuple[int, Callable[[str], Array | None]]:
    """How many points were chosen, and what gives a field's values for those."""
    if not hasattr(cloud, "fields"):
        rows = _chosen(len(cloud.points), most // OBJECT_COST).tolist() if cloud.points else []
        some = [cloud.points[row] for row in rows]
        return (
            len(some),
            lambda name: (
                np.fromiter(map(attrgetter(name), some), float)
                if name in ("x", "y", "z", "offset_time")
                else None
            ),
        )
    fields = {field.name.lower(): field for field in cloud.fields}
    if not {"x", "y"} <= fields.keys():
        raise KbrError(f"the cloud has no x and y; its fields are: {', '.join(fields) or 'none'}")
    data = np.frombuffer(
        bytes(cloud.data) if isinstance(cloud.data, list) else cloud.data, np.uint8
    )
    height, width, size = cloud.height, cloud.width, cloud.point_step
    row = max(cloud.row_step, width * size)
    if not height * width:
        return 0, lambda _: None
    if not size:
        raise KbrError("the cloud's point_step is 0, so its points have no bytes")
    if len(data) < (height - 1) * row + width * size:
        raise KbrError(
            f"{len(data)} bytes are too few for {width} x {height} points of {size} bytes"
        )
    places = np.divmod(_chosen(height * width, most), width)

    def column(name: str) -> Array | None:
        if (field := fields.get(name)) is None:
            return None
        kind = FIELD_TYPES.get(field.datatype)
        if kind is None or field.offset + int(kind[1]) > size:
            if name in TIME_FIELDS:
                return None
            raise KbrError(
                f"the cloud's field {field.name} has an unknown type, or overruns a point"
            )
        element = np.dtype((">" if cloud.is_bigendian else "<") + kind)
        values: Array = np.ndarray((height, width), element, data, field.offset, (row, size))
        with np.errstate(invalid="ignore"):
            return values[places].astype(np.float64)

    return len(places[0]), column


def _seconds(times: Array, stamp: float) -> Array | None:
    """After the stamp. The unit is the largest in which a sweep is not too long."""
    span = float(np.ptp(times)) if len(times) else 0.0
    unit = next((each for each in UNITS if 0 < span * each <= LONGEST_SWEEP), None)
    if unit is None:
        return None
    first = float(times.min()) * unit
    # They count from the stamp, from the stamp's own epoch, or on the lidar's clock.
    start = next((each for each in (first, first - stamp) if abs(each) <= LONGEST_SWEEP), 0.0)
    return (times - times.min()) * unit + start


def timed_points(
    cloud: Any, most: int, nearest: float, farthest: float
) -> tuple[Array, Array | None]:
    """About `most` of the points (n, 3), in no order, and any seconds after the stamp."""
    count, column = _columns(cloud, most)
    points = np.zeros((3, count))
    for axis, name in enumerate("xyz"):
        points[axis] = 0.0 if (values := column(name)) is None else values
    with np.errstate(over="ignore", invalid="ignore"):
        squares = np.einsum("ij,ij->j", points, points)
    rows = np.flatnonzero((squares > nearest**2) & (squares < farthest**2))
    times = next((each for each in map(column, TIME_FIELDS) if each is not None), None)
    stamp = cloud.header.stamp.sec + 1e-9 * cloud.header.stamp.nanosec
    return points.T[rows], None if times is None else _seconds(times[rows], stamp)

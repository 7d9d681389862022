"""A laser on the robot, which sees the room's walls and its low furniture, and a map of those."""

from collections.abc import Callable
from typing import Any

import numpy as np

from kbr_filter.base import opencv as cv2
from kbr_filter.base.arrays import Array
from kbr_filter.data.maps import FREE, OCCUPIED, UNKNOWN, GridMap
from kbr_filter.logs.bags.writer import build_header, build_message
from kbr_filter.simulation.camera import ROOM_HALF_SIZE

SCAN_TOPIC = "/scan"
ANGLES = np.radians(np.arange(-135.0, 135.0))
RANGE_NOISE, MOST_RANGE = 0.01, 12.0
# Rectangles as left, bottom, right and top. The map is older than the last two.
ROOM = -ROOM_HALF_SIZE[0], -ROOM_HALF_SIZE[1], *ROOM_HALF_SIZE
FURNITURE = (
    (-4.5, 2.6, -2.5, 3.5),
    (0.5, -3.5, 1.3, -2.8),
    (3.9, 1.0, 4.5, 3.5),
    (-0.6, 2.9, 0.0, 3.5),
)
UNMAPPED = (-4.4, -3.2, -3.9, -2.4), (2.4, -3.3, 2.9, -2.9)
CELL, MARGIN = 0.05, 0.5


def _corners(rectangles: Any) -> Array:
    """(n, 4), as complex numbers."""
    left, bottom, right, top = np.transpose(rectangles)
    return np.column_stack([left, right, right, left]) + 1j * np.column_stack(
        [bottom, bottom, top, top]
    )


def cast(origins: Array, directions: Array, walls: Array) -> Array:
    """How far each ray gets among `walls` (n, 2). All places and directions are complex numbers."""
    rays = directions[:, None].conj()
    starts, ends = (walls[:, end] - np.reshape(origins, (-1, 1)) for end in (0, 1))
    with np.errstate(divide="ignore", invalid="ignore"):
        across = (rays * (ends - starts)).imag
        ways, shares = (starts.conj() * ends).imag / across, -(rays * starts).imag / across
    is_hit = (ways > 0) & (shares >= 0) & (shares <= 1)
    return np.where(is_hit, ways, np.inf).min(axis=1, initial=np.inf)


def scanner(seed: int) -> Callable[[int, Array], Any]:
    """Makes a LaserScan from a stamp and a pose."""
    corners, generator = _corners([ROOM, *FURNITURE, *UNMAPPED]), np.random.default_rng([seed, 2])
    walls = np.column_stack([corners.ravel(), np.roll(corners, 1, axis=1).ravel()])

    def message(stamp_ns: int, pose: Array) -> Any:
        ranges = cast(pose[:2] @ [1, 1j], np.exp(1j * (pose[2] + ANGLES)), walls)
        return build_message(
            "sensor_msgs/msg/LaserScan",
            header=build_header(stamp_ns, "base_link"),
            angle_min=ANGLES[0],
            angle_max=ANGLES[-1],
            angle_increment=ANGLES[1] - ANGLES[0],
            range_max=MOST_RANGE,
            ranges=generator.normal(ranges, RANGE_NOISE),
        )

    return message


def room_map() -> GridMap:
    """As a SLAM would have saved it, with each wall in the middle of its cells."""
    origin = np.subtract(ROOM[:2], MARGIN + CELL / 2)
    cells = np.full(np.ceil(-2 * origin[::-1] / CELL).astype(int), UNKNOWN, np.int8)
    for rectangle in (ROOM, *FURNITURE):
        low, high = ((np.reshape(rectangle, (2, 2)) - origin) / CELL).astype(int).tolist()
        cv2.rectangle(cells, low, high, (FREE if rectangle is ROOM else UNKNOWN,), cv2.FILLED)
        cv2.rectangle(cells, low, high, (OCCUPIED,))
    return GridMap(cells, (*origin.tolist(), 0.0), CELL)

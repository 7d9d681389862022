"""A pinhole camera on a robot, in a rectangular room with painted walls."""

import numpy as np

from kbr_filter.base import opencv as cv2
from kbr_filter.base.arrays import Array

ROOM_HALF_SIZE = (4.5, 3.5)
WALL_HEIGHT = 2.6
CAMERA_HEIGHT = 1.0
FIELD_OF_VIEW = np.radians(100)
TEXELS_PER_METRE = 40
CEILING_RGB, FLOOR_RGB = (205, 205, 200), (105, 95, 85)
PICTURE_COUNT = 36
# At dusk, lamps light the walls in warm patches, and leave this share of the light between them.
LAMPS, LAMP_RGB, SHADE = 7, (1.0, 0.8, 0.55), 0.3


class Camera:
    """Renders RGB images by casting one ray a column. Every camera sees the same room."""

    def __init__(self, width: int, height: int, dusk: bool = False) -> None:
        focal_length = width / 2 / np.tan(FIELD_OF_VIEW / 2)
        self._leftward = ((width - 1) / 2 - np.arange(width)) / focal_length
        self._downward = (np.arange(height) - (height - 1) / 2)[:, None] / focal_length
        self._walls = _lamplit(_paint_walls()) if dusk else _paint_walls()

    def render(self, pose: Array) -> Array:
        """The view (height, width, 3) from a pose x, y, yaw inside the room."""
        depth, along_walls = self._cast(*pose)
        below_ceiling = WALL_HEIGHT - CAMERA_HEIGHT + self._downward * depth
        rows = (below_ceiling * TEXELS_PER_METRE).astype(np.float32)
        columns = np.tile((along_walls * TEXELS_PER_METRE).astype(np.float32), (len(rows), 1))
        # The first and last rows of the texture, repeated outwards, are the ceiling and the floor.
        return cv2.remap(
            self._walls, columns, rows, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE
        )

    def _cast(self, x: float, y: float, yaw: float) -> tuple[Array, Array]:
        """Each column's depth, and how far clockwise round the walls its ray lands."""
        half_x, half_y = ROOM_HALF_SIZE
        ray_x = np.cos(yaw) - np.sin(yaw) * self._leftward
        ray_y = np.sin(yaw) + np.cos(yaw) * self._leftward
        with np.errstate(divide="ignore"):
            to_end = (np.copysign(half_x, ray_x) - x) / ray_x
            to_side = (np.copysign(half_y, ray_y) - y) / ray_y
        depth = np.minimum(to_end, to_side)
        from_north_west = (x + depth * ray_x + half_x) + (half_y - y - depth * ray_y)
        north_or_east = np.where(to_end < to_side, ray_x, ray_y) > 0
        return depth, np.where(
            north_or_east, from_north_west, 4 * (half_x + half_y) - from_north_west
        )


def _lamplit(walls: Array) -> Array:
    glow = np.sin(np.linspace(0, LAMPS * np.pi, walls.shape[1])) ** 2
    light = np.tile(SHADE + (1 - SHADE) * glow, (len(walls), 1))
    light[[0, -1]] = SHADE
    return (walls * light[..., None] * LAMP_RGB).astype(np.uint8)


def _paint_walls() -> Array:
    """The four walls unrolled into one strip: washes of colour, hung with pictures."""
    generator = np.random.default_rng(0)
    width = round(4 * sum(ROOM_HALF_SIZE) * TEXELS_PER_METRE)
    height = round(WALL_HEIGHT * TEXELS_PER_METRE)
    washes = generator.integers(90, 210, (2, 16, 3)).astype(np.uint8)
    walls = cv2.resize(washes, (width, height), interpolation=cv2.INTER_LINEAR)
    for slot in range(PICTURE_COUNT):
        x = int((slot + generator.random()) * width / PICTURE_COUNT)
        y = int(generator.uniform(0.25, 0.75) * height)
        across, up = (generator.uniform(0.2, 0.55, 2) * TEXELS_PER_METRE).astype(int).tolist()
        colour = generator.integers(20, 236, 3).tolist()
        if slot % 3:
            cv2.rectangle(walls, (x - across, y - up), (x + across, y + up), colour, cv2.FILLED)
        else:
            cv2.circle(walls, (x, y), across, colour, cv2.FILLED)
    walls = cv2.GaussianBlur(walls, (0, 0), 1.5)
    walls[0], walls[-1] = CEILING_RGB, FLOOR_RGB
    return walls

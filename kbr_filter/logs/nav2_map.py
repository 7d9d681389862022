"""An occupancy grid as the two files that nav2's map server loads."""

from pathlib import Path

import numpy as np
import yaml

from kbr_filter.files import atomic_write
from kbr_filter.sensors.lidar.occupancy import FREE, OCCUPIED, Occupancy

# The map saver's greys. Unknown is 0.196 occupied, just above the free threshold.
FREE_GREY, UNKNOWN_GREY, OCCUPIED_GREY = 254, 205, 0


def image_path(path: Path) -> Path:
    return path.with_suffix(".pgm")


def write_map(path: Path, grid: Occupancy) -> None:
    greys = np.full(grid.cells.shape, UNKNOWN_GREY, np.uint8)
    greys[grid.cells == FREE], greys[grid.cells == OCCUPIED] = FREE_GREY, OCCUPIED_GREY
    description = {
        "image": image_path(path).name,
        "mode": "trinary",
        "resolution": grid.resolution,
        "origin": [*grid.origin, 0.0],
        "negate": 0,
        "occupied_thresh": 0.65,
        "free_thresh": 0.196,
    }
    rows, columns = grid.cells.shape
    with atomic_write(path) as text, atomic_write(image_path(path)) as image:
        image.write_bytes(f"P5\n{columns} {rows}\n255\n".encode() + greys[::-1].tobytes())
        text.write_text(yaml.safe_dump(description, sort_keys=False, default_flow_style=None))

"""A made-up town of any size for a 3-D lidar: boxes beside a grid of streets, and a hillside."""

from collections.abc import Iterable
from functools import cache

import numpy as np
from scipy.spatial.transform import Rotation

from benchmarks.typed import observations_of
from kbr_filter import Run
from kbr_filter.base.arrays import Array
from kbr_filter.data.layout import CLOUD_KIND, Layout, Sensor
from kbr_filter.data.measurements import Observations
from kbr_filter.geometry.states import SPATIAL, pose_space
from kbr_filter.sensors.cloud.decoder import KEPT_POINTS

# Streets are so many metres apart, with so many boxes between them. The ground rises from x = FOOT.
BLOCK, BOXES, FOOT, GRADE, HEIGHT, RANGE = 40.0, 9, 15.0, 0.1, 1.2, 60.0
LIDAR = Layout(pose_space(SPATIAL), (Sensor("cloud", 0, (), True, {"kind": CLOUD_KIND}),))


def ground(x: Array) -> Array:
    return GRADE * np.maximum(x - FOOT, 0.0)


@cache
def _block(column: int, row: int) -> Array:
    generator = np.random.default_rng([column + 1000, row + 1000])
    halves = generator.uniform([0.3, 0.3, 1.5], [5, 5, 9], (BOXES, 3))
    free = BLOCK / 2 - 4 - halves[:, :2]
    middles = BLOCK * (np.array([column, row]) + 0.5) + free * generator.uniform(-1, 1, (BOXES, 2))
    middles = np.column_stack([middles, ground(middles[:, 0])])
    return np.stack([middles - halves, middles + halves], axis=1)


def boxes_near(place: Array) -> Array:
    """Their low and high corners (n, 2, 3)."""
    column, row = np.rint(place[:2] / BLOCK).astype(int).tolist()
    return np.vstack([_block(column + i - 1, row + j - 1) for i, j in np.ndindex(2, 2)])


def spinning(rings: int, columns: int) -> Array:
    """Each beam's direction (n, 3), a column after the other."""
    around, up = np.meshgrid(
        np.linspace(0, 2 * np.pi, columns, False),
        np.radians(np.linspace(-22, 15, rings)),
        indexing="ij",
    )
    return np.stack(
        [np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)], -1
    ).reshape(-1, 3)


def seen(poses: Array, beams: Array, boxes: Array | None = None, seed: int = 0) -> Array:
    """Points (n, 3) in the sensor's frame; NaN for no return. Each beam may have its own pose."""
    poses = np.atleast_2d(poses)
    boxes = boxes_near(poses[0]) if boxes is None else boxes
    origins, rays = poses[:, :3].T, Rotation.from_quat(poses[:, 3:]).apply(beams).T
    with np.errstate(divide="ignore", invalid="ignore"):
        slope = (GRADE * (origins[0] - FOOT) - origins[2]) / (rays[2] - GRADE * rays[0])
        low, high = ((boxes[:, side, :, None] - origins) / rays for side in (0, 1))
        enter, leave = np.minimum(low, high).max(axis=1), np.maximum(low, high).min(axis=1)
        ways = np.vstack([-origins[2] / rays[2], slope, np.where(enter < leave, enter, -1)])
    ways = np.where(ways > 0, ways, np.inf).min(axis=0)
    ways = np.random.default_rng(seed).normal(np.where(ways < RANGE, ways, np.nan), 0.01)
    return beams * ways[:, None]


def on_the_ground(x: Array, y: Array, yaw: Array) -> Array:
    """Poses (n, 7) that follow the slope."""
    pitch = -np.arctan(ground(x + 0.5) - ground(x - 0.5))
    turns = Rotation.from_euler("YZ", np.column_stack([pitch, yaw]))
    return np.column_stack([x, y, ground(x) + HEIGHT, turns.as_quat()])


def scanned(clouds: Iterable[Array]) -> Observations:
    return observations_of([each[np.isfinite(each[:, 0])][:KEPT_POINTS] for each in clouds])


def streets(side: float, seed: int = 0, count: int | None = None, stride: float = 4.0) -> list[Run]:
    """A run along each street of a square of `side` metres, or along the first few."""
    generator, beams, runs = np.random.default_rng(seed), spinning(16, 256), []
    for street in range(count or round(side / BLOCK) + 1):
        x = np.arange(0, side, stride)
        phase = x / 9 + generator.uniform(0, 6)
        poses = on_the_ground(x, BLOCK * street + 0.9 * np.sin(phase), 0.1 * np.cos(phase))
        clouds = (generator.permutation(seen(pose, beams, seed=seed)) for pose in poses)
        runs.append(Run(poses, scanned(clouds), t=x / 8))
    return runs

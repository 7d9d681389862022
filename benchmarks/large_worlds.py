"""Made-up logs of any size, with no claim to realism: a laser's warehouse, a camera's road."""

from collections.abc import Iterator

import cv2
import numpy as np
from scipy.spatial import cKDTree

from benchmarks.typed import observations_of
from kbr_filter import Run
from kbr_filter.base.arrays import Array
from kbr_filter.data.layout import CAMERA_KIND, SCAN_KIND, Layout, Sensor
from kbr_filter.inference.spaces import StateSpace
from kbr_filter.messages.pictures import Picture
from kbr_filter.sensors.camera.frame import Frame
from kbr_filter.sensors.camera.gradients import SIZE, gradient_cells
from kbr_filter.simulation.laser import cast

BAY, STRIDE, RANGE, BOXES = 10, 0.5, 15.0, 5
ANGLES = np.radians(np.arange(-180, 180.0, 2))
SCANNER = {
    "kind": SCAN_KIND,
    "angle_min": -np.pi,
    "angle_increment": np.radians(2),
    "no_return": 0.0,
}
LASER = Layout(
    StateSpace(("x", "y", "yaw"), ("yaw",)),
    (Sensor("scan", len(ANGLES), (), True, SCANNER),),
    "planar",
)
CAMERA = Layout(StateSpace(("s",)), (Sensor("image", 0, (), True, {"kind": CAMERA_KIND}),))
# Pixels that the roadside moves from one frame to the next, and frames in one painted stretch.
PIXELS_PER_FRAME, STRETCH = 5, 1000


def warehouse_walls(bays: int) -> Array:
    """(n, 2), as complex ends. A bay has the same boxes in a warehouse of any size."""
    walls = []
    for column, row in np.ndindex(bays, bays):
        generator = np.random.default_rng([column, row])
        sides = generator.choice([-1, 1], BOXES) * generator.uniform(2, 4, BOXES)
        centres = BAY * (column + generator.random(BOXES)) + 1j * (BAY * (row + 0.5) + sides)
        spokes = generator.uniform(0.5, 1.1, BOXES) * np.exp(2j * np.pi * generator.random(BOXES))
        corners = centres[:, None] + spokes[:, None] * 1j ** np.arange(4)
        walls.append(np.stack([corners, np.roll(corners, 1, axis=1)], axis=-1).reshape(-1, 2))
    return np.concatenate(walls)


def scan_of(place: complex, yaw: float, walls: Array) -> Array:
    ways = cast(np.array(place), np.exp(1j * (yaw + ANGLES)), walls)
    return np.where(ways < RANGE, ways, np.inf)


def warehouse(
    side: float,
    seed: int = 0,
    aisles: int | None = None,
    length: float | None = None,
    stocked: Array | None = None,
) -> list[Run]:
    """A run along each aisle of a square of `side` metres, or along a part of the first few.

    `stocked` says which of the boxes stand there; by default all do.
    """
    walls, generator = warehouse_walls(round(side / BAY)), np.random.default_rng(seed)
    walls = walls if stocked is None else walls[np.repeat(stocked, 4)]
    tree, runs = cKDTree(walls[:, :1].copy().view(float)), []
    for aisle in range(aisles or round(side / BAY)):
        x = np.arange(0, length or side, STRIDE)
        phase = x / 3 + generator.uniform(0, 6)
        poses = np.column_stack([x, BAY * (aisle + 0.5) + 0.3 * np.sin(phase), 0.1 * np.cos(phase)])
        near = tree.query_ball_point(poses[:, :2], RANGE)
        scans = [
            scan_of(complex(*at[:2]), at[2], walls[rows])
            for at, rows in zip(poses, near, strict=True)
        ]
        noisy = scans + generator.normal(0, 0.01, (len(x), len(ANGLES)))
        wheels = poses + np.cumsum(generator.normal(0, [0.01, 0.01, 0.001], poses.shape), axis=0)
        t = np.cumsum(generator.uniform(0.3, 0.7, len(x)))
        runs.append(Run(poses, noisy, t=t, motion=wheels))
    return runs


def _frames(count: int, seed: int) -> Iterator[Array]:
    (width, height), noise = SIZE, np.random.default_rng(seed)
    for stretch in range(-(-count // STRETCH)):
        length = STRETCH * PIXELS_PER_FRAME + width
        blots = np.random.default_rng(stretch).integers(
            30, 220, (height // 8, length // 8), np.uint8
        )
        roadside = cv2.resize(blots, (length, height), interpolation=cv2.INTER_CUBIC)
        for start in PIXELS_PER_FRAME * np.arange(min(STRETCH, count - stretch * STRETCH)):
            pixels = roadside[:, start : start + width] + noise.integers(0, 8, SIZE[::-1], np.uint8)
            yield gradient_cells(Picture(pixels, "mono"))


def road(frames: int, seed: int = 0) -> Run:
    """The first `frames` of one road, on which every frame shows something new."""
    cells = [Frame(np.rint(255 * each).astype(np.uint8)) for each in _frames(frames, seed)]
    return Run(np.arange(frames), observations_of(cells), t=np.arange(frames) / 10)

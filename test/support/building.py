"""A simulated floor of rooms, a robot that tours it, and what its scanners see."""

from itertools import pairwise

import cv2
import numpy as np
import yaml
from scipy.interpolate import CubicSpline

from kbr_filter import Run
from kbr_filter.inference.spaces import wrap
from kbr_filter.simulation import laser

OUTLINES = [
    [(0, 0), (14, 0), (14, 6), (12, 9), (0, 9), (0, 0)],
    [(5, 0), (5, 1.4)],
    [(5, 2.8), (5, 4.5), (9.5, 4.5), (9.5, 3.9)],
    [(2.6, 4.5), (5, 4.5), (5, 6)],
    [(5, 7.6), (5, 9)],
    [(0, 4.5), (0.8, 4.5)],
    [(7, 0), (7, 0.6), (8.4, 0.6), (8.4, 0)],
    [(12.8, 2), (14, 2)],
    [(0, 1), (0.7, 1), (0.7, 0)],
    [(8, 9), (8.6, 8.2), (9.4, 9)],
    [(3, 3.2), (3.4, 3.2), (3.4, 3.6), (3, 3.6), (3, 3.2)],
]
WALLS = np.array([pair for line in OUTLINES for pair in pairwise(line)], float)
TOUR = [(2, 2.2), (5, 2.1), (9, 2.2), (11.6, 3.8), (10, 6.8), (5, 6.8), (2.4, 6.8), (1.7, 4.5)]
LAP_SECONDS, RATE = 50.0, 5
HALF_CIRCLE = np.radians(np.arange(-90, 90.0))
PLANAR = {"state": "x,y,yaw", "angles": "yaw"}


def composed(poses, offset):
    x, y, yaw = np.transpose(poses)
    cos, sin = np.cos(yaw), np.sin(yaw)
    ahead, left, turn = offset
    moved = x + cos * ahead - sin * left, y + sin * ahead + cos * left, wrap(yaw + turn)
    return np.stack(moved, axis=-1)


def tour(seed, backwards=False, laps=1.0):
    """Times, poses and drifting odometry. The seed sets the start, the line and the slip."""
    generator = np.random.default_rng(seed)
    corners = generator.normal(TOUR, 0.1)[:: -1 if backwards else 1]
    line = CubicSpline(np.linspace(0, 1, len(TOUR) + 1), [*corners, corners[0]], bc_type="periodic")
    t = np.arange(0, laps * LAP_SECONDS, 1 / RATE)
    share = t / LAP_SECONDS + generator.random()
    place, ahead = line(share) @ [1, 1j], line(share, 1) @ [1, 1j]
    heading = np.unwrap(np.angle(ahead))
    steps = np.diff(place) * np.exp(-1j * heading[:-1]) * generator.normal(1.02, 0.03, len(t) - 1)
    yaw = np.cumsum([0, *generator.normal(np.diff(heading), 0.004)])
    wheels = np.cumsum([0, *(steps * np.exp(1j * yaw[:-1]))])
    return (
        t,
        np.column_stack([place.real, place.imag, wrap(heading)]),
        np.column_stack([wheels.real, wheels.imag, wrap(yaw)]),
    )


def cast(pose, angles, walls=WALLS):
    """The distance to the nearest wall along each beam. Each may have a pose of its own."""
    x, y, yaw = np.transpose(pose)
    return laser.cast(x + 1j * y, np.exp(1j * (yaw + angles)), walls @ [1, 1j])


def scans(poses, angles=HALF_CIRCLE, mount=(0, 0, 0), walls=WALLS):
    clean = np.array([cast(pose, angles, walls) for pose in composed(poses, mount)])
    return clean + np.random.default_rng(0).normal(0, 0.01, clean.shape)


def laser_run(seed, angles=HALF_CIRCLE, mount=(0, 0, 0), odometry=True, **options):
    t, poses, wheels = tour(seed, **options)
    return Run(poses, scans(poses, angles, mount), t=t, motion=wheels if odometry else None)


def drawn(resolution=0.05, origin=(-1.02, -1.02), thickness=1, walls=WALLS):
    """The building as a map saver's image, with row 0 at the top."""
    side = round(24 / resolution)

    def pixels(points):
        places = np.asarray(points) @ [1, 1j] - complex(*origin[:2])
        return np.floor(np.stack([places.real, places.imag], -1) / resolution).astype(np.int32)

    image = np.full((side, side), 205, np.uint8)
    cv2.fillPoly(image, [pixels(OUTLINES[0])], 254)
    cv2.polylines(image, list(pixels(walls)), False, 0, thickness)
    return image[::-1]


def saved_map(folder, pixels=None, name="map", suffix=".pgm", **settings):
    """The path of a map's YAML file, beside its image."""
    usual = {"resolution": 0.05, "origin": [-1.02, -1.02, 0.0], "negate": 0}
    settings = usual | {"occupied_thresh": 0.65, "free_thresh": 0.196} | settings
    if pixels is None:
        pixels = drawn(settings["resolution"], settings["origin"])
    cv2.imwrite(str(folder / f"{name}{suffix}"), pixels)
    (path := folder / f"{name}.yaml").write_text(yaml.dump({"image": name + suffix, **settings}))
    return path

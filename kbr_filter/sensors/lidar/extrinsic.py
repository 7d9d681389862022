"""Finds where a scanner sits and where its beams point, by making its scans agree.

Two scans from nearby poses see the same walls. With the right mount, the hits of one land on the
outline that the other draws. Driving shows which way the scanner faces; turning shows the angle
between its beams, and its place on the robot.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize
from scipy.spatial import cKDTree

from kbr_filter.base.arrays import Array
from kbr_filter.compiled.jit import compiled
from kbr_filter.geometry.se2 import as_points, between
from kbr_filter.inference.spaces import wrap
from kbr_filter.sensors.lidar.beams import Laser, turned

PAIRS, COARSE_PAIRS, COMPARED_BEAMS = 600, 60, 60
# A pair's second scan is taken near a pose about this many metres and radians from its first.
BASELINE, BASELINE_TURN = 0.6, 0.5
FIELDS_OF_VIEW = np.radians([45, 60, 90, 120, 150, 180, 210, 240, 270, 315, 360])
HEADINGS = np.radians(np.arange(0, 360, 15))
# The kernel's widths in metres, from the first search to the last.
WIDTHS = (0.4, 0.15, 0.07)
# What a mount loses by being a metre from the stated one. It decides what the drive does not show.
PULL = 0.01
# A mount that is not near the stated one must agree this much better.
CLEARLY_BETTER = 1.1


@compiled
def _agreement(ranges: Array, pairs: Array, moves: Array, geometry: Array, width: float) -> float:
    """The kernel's mean over hits that the pair's other scan faces.

    `geometry` is x, y, the first angle and the step. `moves` hold each pair's first pose in the
    frame of its second.
    """
    x, y, first, step = geometry[0], geometry[1], geometry[2], geometry[3]
    count = ranges.shape[1]
    cos, sin = np.empty(count), np.empty(count)
    for beam in range(count):
        cos[beam], sin[beam] = turned(1.0, 0.0, first + beam * step)
    middle, total, faced, tried = first + step * (count - 1) / 2, 0.0, 0, 1
    for n in range(len(pairs)):
        own, other = ranges[pairs[n, 0]], ranges[pairs[n, 1]]
        c, s = turned(1.0, 0.0, moves[n, 2])
        from_x, from_y = moves[n, 0] + c * x - s * y - x, moves[n, 1] + s * x + c * y - y
        for beam in range(n % 3, count, max(count // COMPARED_BEAMS, 1)):
            if own[beam] != own[beam]:
                continue
            tried += 1
            at_x = from_x + own[beam] * (c * cos[beam] - s * sin[beam])
            at_y = from_y + own[beam] * (s * cos[beam] + c * sin[beam])
            bearing = (math.atan2(at_y, at_x) - middle + math.pi) % (2 * math.pi) - math.pi
            place = bearing / step + (count - 1) / 2
            if not 0 <= place < count - 1:
                continue
            a, b = int(place), int(place) + 1
            if other[a] != other[a] or other[b] != other[b]:
                continue
            dx, dy = at_x - other[a] * cos[a], at_y - other[a] * sin[a]
            run_x, run_y = (
                other[b] * cos[b] - other[a] * cos[a],
                other[b] * sin[b] - other[a] * sin[a],
            )
            share = min(max((dx * run_x + dy * run_y) / (run_x**2 + run_y**2 + 1e-12), 0.0), 1.0)
            # Across a jump in range there is no wall between two hits.
            if abs(other[a] - other[b]) > 8 * abs(step) * other[a] + 0.05:
                share = 1.0 if share > 0.5 else 0.0
            total += 1 / (1 + ((dx - share * run_x) ** 2 + (dy - share * run_y) ** 2) / width**2)
            faced += 1
    return total / (faced + 0.1 * tried)


def _pairs(poses: Array) -> tuple[Array, Array]:
    """Rows (n, 2) of scans from nearby but different poses, and the moves between them."""
    generator = np.random.default_rng(0)

    first = generator.integers(len(poses), size=4 * PAIRS)
    aims = poses[first] + generator.normal(size=(len(first), 3)) * [
        BASELINE,
        BASELINE,
        BASELINE_TURN,
    ]
    near = cKDTree(as_points(poses)).query(as_points(aims), 2)[1]
    second = np.where(near[:, 0] == first, near[:, 1], near[:, 0])
    moves = between(poses[second], poses[first])
    # Half of the pairs are those that turn most, which are rare on most drives.
    turning = np.argsort(-np.abs(moves[PAIRS // 2 :, 2]), kind="stable")[: PAIRS // 2]
    chosen = generator.permutation(np.r_[: PAIRS // 2, PAIRS // 2 + turning])
    return np.column_stack([first, second])[chosen], moves[chosen]


def fit_mount(
    stated: Laser, poses: Array, observations: Array, *, step_known: bool, mount_known: bool
) -> tuple[Laser, float]:
    """The laser under which the scans agree best, and how well they do, from 0 to 1.

    It is 0 if they agree no better than with the beams in the opposite directions.
    """
    ranges, (pairs, moves) = np.ascontiguousarray(stated.ranges(observations)), _pairs(poses)
    half = (stated.count - 1) / 2

    def fan_of(mount: Sequence[float] | Array) -> Laser:
        x, y, middle, span = map(float, mount)
        return replace(stated, x=x, y=y, first=middle - span / 2, step=span / (2 * half))

    def agreement(mount: Sequence[float] | Array, width: float, count: int = PAIRS) -> float:
        laser = fan_of(mount)
        geometry = np.array([laser.x, laser.y, laser.first, laser.step])
        away = (laser.x - stated.x) ** 2 + (laser.y - stated.y) ** 2
        return _agreement(ranges, pairs[:count], moves[:count], geometry, width) - PULL * away

    given = np.array(
        [stated.x, stated.y, stated.first + half * stated.step, 2 * half * stated.step]
    )
    free = np.array([not mount_known] * 3 + [not step_known])

    def polished(mount: Array, width: float, count: int = PAIRS) -> Array:
        def placed(values: Array) -> Array:
            moved = mount.copy()
            moved[free] += values
            return moved

        if not free.any():
            return mount
        simplex = np.vstack([np.zeros(free.sum()), width / 2 * np.eye(free.sum())])
        options = {"initial_simplex": simplex, "xatol": width / 100, "fatol": 1.0}
        found = minimize(
            lambda values: -agreement(placed(values), width, count),
            simplex[0],
            method="Nelder-Mead",
            options=options,
        )
        return placed(found.x)

    spans = [given[3]] if step_known else FIELDS_OF_VIEW
    # A scanner that hangs upside down sweeps the other way.
    signs, headings = ((1,), [0.0]) if mount_known and step_known else ((1, -1), HEADINGS)
    headings = [0.0] if mount_known else headings
    guesses = [
        np.array([*given[:2], given[2] + heading, sign * span])
        for span in spans
        for sign in signs
        for heading in headings
    ]
    guesses.sort(key=lambda mount: -agreement(mount, WIDTHS[0], COARSE_PAIRS))
    mounts = [given, *guesses[:4]]
    for width in WIDTHS[:-1]:
        mounts = [polished(mount, width, PAIRS // 4) for mount in mounts]
    scores = [agreement(mount, WIDTHS[-1]) for mount in mounts]
    scores[0] *= CLEARLY_BETTER
    best = polished(mounts[int(np.argmax(scores))], WIDTHS[-1])
    best[2] = wrap(best[2])
    reached, reversed_ = (
        agreement(best + np.array([0, 0, turn, 0]), WIDTHS[-1]) for turn in (0, np.pi)
    )
    return fan_of(best), max(reached - reversed_, 0.0)

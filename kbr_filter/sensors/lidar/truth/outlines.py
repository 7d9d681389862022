"""Matches one scan to another. It needs no map, so it can judge the poses that a map is made of.

A scan's outline is its hits with their normals, which face the scanner. Each hit of one scan is
drawn across the outline of the other, so two faces of a wall never meet.
"""

import math
from typing import NamedTuple

import numpy as np

from kbr_filter.arrays import Array
from kbr_filter.compiled.jit import compiled
from kbr_filter.sensors.lidar.equations import Symmetric, Triple, added, inverse, times
from kbr_filter.sensors.lidar.fans import Fan

# A normal comes from the hits within this many metres, or else from the next beams.
NORMAL_REACH = 0.15
# Hits line up if they scatter across their line by less than this share of its length.
STRAIGHT = 0.3
# The kernel's width in metres, at first and at last, and each step's factor on it.
WIDEST, NARROWEST, NARROWING = 0.4, 0.04, 0.65
MATCHED_HITS, MOST_STEPS, SETTLED = 120, 20, 0.001
# Paired normals are less than 45 degrees apart.
LEAST_COSINE = 0.7
# A match is held near its start, as by one hit, so that it cannot slide along a corridor.
DAMPING = 1.0 / WIDEST**2
# The variance of a normal's angle. That much of a hit's information along its wall is noise.
NORMAL_VARIANCE = 0.005


class Matches(NamedTuple):
    """For each pair, the second scanner's pose in the frame of the first, with its information.

    `overlap` is the share of the second scan that lies on the outline of the first.
    """

    moves: Array
    information: Array
    overlap: Array


def match_pairs(fan: Fan, ranges: Array, pairs: Array, starts: Array) -> Matches:
    """`pairs` (n, 2) are rows of `ranges`. Of each pair's `starts` (n, k, 3), the best one wins."""
    found = Matches(np.zeros((len(pairs), 3)), np.zeros((len(pairs), 3, 3)), np.zeros(len(pairs)))
    beams = np.column_stack([np.cos(fan.angles), np.sin(fan.angles)])
    pairs, starts = np.ascontiguousarray(pairs, np.int64), np.ascontiguousarray(starts)
    ranges = np.ascontiguousarray(ranges, np.float64)
    _match_pairs(ranges, beams, (fan.first, fan.step), pairs, starts, tuple(found))
    return found


@compiled
def _outline(ranges: Array, beams: Array, step: float) -> Array:
    """A row of x, y and the normal for each beam; NaN where its hit is on no line."""
    outline = np.full((len(ranges), 4), np.nan)
    for beam in range(len(ranges)):
        if ranges[beam] != ranges[beam]:
            continue
        x, y = ranges[beam] * beams[beam, 0], ranges[beam] * beams[beam, 1]
        apart = ranges[beam] * abs(step)
        reach, half = max(NORMAL_REACH, 6 * apart), min(int(NORMAL_REACH / apart) + 1, 12)
        n = sx = sy = xx = xy = yy = 0.0
        for other in range(max(beam - half, 0), min(beam + half + 1, len(ranges))):
            dx, dy = ranges[other] * beams[other, 0] - x, ranges[other] * beams[other, 1] - y
            if dx * dx + dy * dy < reach * reach:
                n, sx, sy = n + 1, sx + dx, sy + dy
                xx, xy, yy = xx + dx * dx, xy + dx * dy, yy + dy * dy
        xx, xy, yy = xx - sx * sx / n, xy - sx * sy / n, yy - sy * sy / n
        stretch = math.sqrt((xx - yy) ** 2 + 4 * xy * xy)
        if n < 3 or not xx + yy - stretch < STRAIGHT**2 * (xx + yy + stretch):
            continue
        nx, ny = (2 * xy, yy - xx - stretch) if xx > yy else (xx - yy - stretch, 2 * xy)
        size = math.copysign(math.sqrt(nx * nx + ny * ny), -(nx * x + ny * y))
        outline[beam, 0], outline[beam, 1] = x, y
        outline[beam, 2], outline[beam, 3] = nx / size, ny / size
    return outline


@compiled
def _nearest(
    outline: Array, sweep: tuple[float, float], hit: tuple[float, ...], reach: float
) -> int:
    """The beam whose hit is nearest, of those that face the same way; −1 if none is in `reach`."""
    (x, y, nx, ny), (first, step), count = hit, sweep, len(outline)
    bearing = math.atan2(y, x) - first - step * (count - 1) / 2
    middle = int(((bearing + math.pi) % math.tau - math.pi) / step + count / 2)
    # A beam that is k further round passes the hit at about k times this distance.
    apart, best, least = 0.7 * abs(step) * math.sqrt(x * x + y * y), -1, reach * reach
    for k in range(count // 4):
        if k > 1 and ((k - 1) * apart) ** 2 > least:
            break
        for beam in (middle - k, middle + k + 1):
            if 0 <= beam < count:
                square = (outline[beam, 0] - x) ** 2 + (outline[beam, 1] - y) ** 2
                if square < least and outline[beam, 2] * nx + outline[beam, 3] * ny > LEAST_COSINE:
                    best, least = beam, square
    return best


@compiled
def _equations(
    outline: Array, sweep: tuple[float, float], hits: Array, pose: Triple, width: float
) -> tuple[Symmetric, Triple, float]:
    """JᵀWJ, −JᵀWr and the overlap, with a Cauchy kernel of this width."""
    cos, sin = math.cos(pose[2]), math.sin(pose[2])
    xx = xy = yy = xt = yt = tt = gx = gy = gt = overlap = 0.0
    for n in range(len(hits)):
        ax, ay = cos * hits[n, 0] - sin * hits[n, 1], sin * hits[n, 0] + cos * hits[n, 1]
        nx, ny = cos * hits[n, 2] - sin * hits[n, 3], sin * hits[n, 2] + cos * hits[n, 3]
        x, y, square = pose[0] + ax, pose[1] + ay, ax * ax + ay * ay
        # An error in the heading moves a far hit further.
        variance = width * width * (1 + square / 100)
        beam = _nearest(outline, sweep, (x, y, nx, ny), 3 * math.sqrt(variance) + NORMAL_REACH)
        if beam < 0:
            continue
        nx, ny = (nx + outline[beam, 2]) / 2, (ny + outline[beam, 3]) / 2
        gap = (outline[beam, 0] - x) * nx + (outline[beam, 1] - y) * ny
        weight, turn = 1 / (variance + gap * gap), ax * ny - ay * nx
        xx, xy, yy = xx + weight * nx * nx, xy + weight * nx * ny, yy + weight * ny * ny
        xt, yt, tt = xt + weight * nx * turn, yt + weight * ny * turn, tt + weight * turn * turn
        gx, gy, gt = gx + weight * gap * nx, gy + weight * gap * ny, gt + weight * gap * turn
        overlap += weight * variance
    return (xx, xy, yy, xt, yt, tt), (gx, gy, gt), overlap / max(len(hits), 1)


@compiled
def _descend(
    outline: Array, sweep: tuple[float, float], hits: Array, start: Triple
) -> tuple[Triple, Symmetric, float]:
    pose, width = start, WIDEST
    for _ in range(MOST_STEPS):
        some = hits if width == NARROWEST else hits[::3].copy()
        information, pull, overlap = _equations(outline, sweep, some, pose, width)
        held = DAMPING + NORMAL_VARIANCE * (information[0] + information[2])
        step = times(inverse(added(information, (held, 0.0, held, 0.0, 0.0, DAMPING))), pull)
        pose = pose[0] + step[0], pose[1] + step[1], pose[2] + step[2]
        size = abs(step[0]) + abs(step[1]) + 3 * abs(step[2])
        if width == NARROWEST and size < SETTLED:
            break
        if size < width / 2:
            width = max(width * NARROWING, NARROWEST)
    return pose, information, overlap if width == NARROWEST else 0.0


@compiled
def _match_pairs(
    ranges: Array,
    beams: Array,
    sweep: tuple[float, float],
    pairs: Array,
    starts: Array,
    out: tuple[Array, ...],
) -> None:
    moves, informations, overlaps = out
    for n in range(len(pairs)):
        outline = _outline(ranges[pairs[n, 0]], beams, sweep[1])
        hits = _outline(ranges[pairs[n, 1]], beams, sweep[1])
        lined = np.nonzero(hits[:, 0] == hits[:, 0])[0]
        hits = hits[lined[:: len(lined) // MATCHED_HITS + 1]]
        for k in range(starts.shape[1]):
            start = starts[n, k, 0], starts[n, k, 1], starts[n, k, 2]
            pose, m, overlap = _descend(outline, sweep, hits, start)
            if k == 0 or overlap > 1.05 * overlaps[n]:
                moves[n, 0], moves[n, 1], moves[n, 2] = pose
                overlaps[n], j = overlap, informations[n]
                j[0, 0], j[0, 1], j[1, 1], j[0, 2], j[1, 2], j[2, 2] = m
                j[1, 0], j[2, 0], j[2, 1] = m[1], m[3], m[4]

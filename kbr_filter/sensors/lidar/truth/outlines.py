"""Matches one scan to another. It needs no map, so it can judge the poses that a map is made of.

A scan's outline is its hits with their normals, which face the scanner. Each hit of one scan is
drawn across the outline of the other, so two faces of a wall never meet.
"""

import math
from typing import NamedTuple

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.compiled.jit import compiled, lengthy
from kbr_filter.compiled.linear import assign
from kbr_filter.sensors.lidar.beams import Laser
from kbr_filter.sensors.lidar.residuals import Symmetric, Triple, added, inverse, times

# A match counts if this share of one scan lies on the other.
LEAST_OVERLAP = 0.25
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
# The pairs that a thread takes at a time.
BATCH = 128


class Matches(NamedTuple):
    """For each pair, the second scanner's pose in the frame of the first, with its information.

    `overlap` is the share of the second scan that lies on the outline of the first. `noise` is
    the information that the normals' errors feign, along walls that give none.
    """

    moves: Array
    information: Array
    overlap: Array
    noise: Array


def match_pairs(laser: Laser, ranges: Array, pairs: Array, starts: Array) -> Matches:
    """`pairs` (n, 2) are rows of `ranges`. Of each pair's `starts` (n, k, 3), the best one wins."""
    found = Matches(*(np.zeros((len(pairs), *shape)) for shape in ((3,), (3, 3), (), ())))
    beams = np.column_stack([np.cos(laser.angles), np.sin(laser.angles)])
    pairs, starts = np.ascontiguousarray(pairs, np.int64), np.ascontiguousarray(starts)
    ranges = np.ascontiguousarray(ranges, np.float64)

    def match(first: int) -> None:
        some = slice(first, first + BATCH)
        out = tuple(each[some] for each in found)
        _match_pairs(ranges, beams, (laser.first, laser.step), pairs[some], starts[some], out)

    if len(pairs) <= BATCH:
        match(0)
        return found
    # A node matches one pair at a time, and is spared this import.
    from kbr_filter.parallel.jobs import in_threads

    in_threads(match, range(0, len(pairs), BATCH))
    return found


@compiled
def _normal(ranges: Array, beams: Array, beam: int, half: int, reach: float) -> tuple[float, ...]:
    """Of the line through the hits within `half` beams and `reach` metres, and their count."""
    x, y = ranges[beam] * beams[beam, 0], ranges[beam] * beams[beam, 1]
    n = sx = sy = xx = xy = yy = 0.0
    for other in range(max(beam - half, 0), min(beam + half + 1, len(ranges))):
        dx, dy = ranges[other] * beams[other, 0] - x, ranges[other] * beams[other, 1] - y
        if dx * dx + dy * dy < reach * reach:
            n, sx, sy = n + 1, sx + dx, sy + dy
            xx, xy, yy = xx + dx * dx, xy + dx * dy, yy + dy * dy
    xx, xy, yy = xx - sx * sx / n, xy - sx * sy / n, yy - sy * sy / n
    stretch = math.sqrt((xx - yy) ** 2 + 4 * xy * xy)
    if not xx + yy - stretch < STRAIGHT**2 * (xx + yy + stretch):
        return 0.0, 0.0, 0.0
    nx, ny = (2 * xy, yy - xx - stretch) if xx > yy else (xx - yy - stretch, 2 * xy)
    size = math.copysign(math.sqrt(nx * nx + ny * ny), -(nx * x + ny * y))
    return nx / size, ny / size, n


@compiled
def _outline(ranges: Array, beams: Array, step: float) -> Array:
    """A row of x, y and the normal for each beam; NaN where its hit is on no line."""
    outline = np.full((len(ranges), 4), np.nan)
    for beam in range(len(ranges)):
        apart = ranges[beam] * abs(step)
        if not apart > 0:
            continue
        # Two far hits that face the scanner may be all that it sees of a corridor's end.
        half, fewest = min(int(NORMAL_REACH / apart) + 1, 12), 2 if apart > NORMAL_REACH / 3 else 3
        nx, ny, count = _normal(ranges, beams, beam, half, max(NORMAL_REACH, 1.5 * apart))
        if count < fewest:
            (nx, ny, count), fewest = _normal(ranges, beams, beam, half, 6 * apart), 3
        if count >= fewest:
            outline[beam, 0], outline[beam, 2] = ranges[beam] * beams[beam, 0], nx
            outline[beam, 1], outline[beam, 3] = ranges[beam] * beams[beam, 1], ny
    return outline


@compiled
def _thinned(outline: Array, ranges: Array) -> Array:
    """Up to MATCHED_HITS rows, evenly along the walls, so that a few far hits are all kept."""
    total = 0.0
    for beam in range(len(ranges)):
        total += ranges[beam] if outline[beam, 0] == outline[beam, 0] else 0.0
    kept, count, credit = np.empty_like(outline), 0, 0.0
    for beam in range(len(ranges)):
        if outline[beam, 0] == outline[beam, 0]:
            credit += min(MATCHED_HITS * ranges[beam] / total, 1.0)
            if credit >= 1:
                assign(kept[count], outline[beam])
                count, credit = count + 1, credit - 1
    return kept[:count]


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
) -> tuple[Symmetric, Triple, float, float]:
    """JᵀWJ, −JᵀWr, the overlap and the noise, with a Cauchy kernel of this width."""
    cos, sin = math.cos(pose[2]), math.sin(pose[2])
    xx = xy = yy = xt = yt = tt = gx = gy = gt = overlap = noise = 0.0
    for n in range(0, len(hits), 1 if width == NARROWEST else 2):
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
        noise += weight * (1 - nx * nx - ny * ny)
    return (xx, xy, yy, xt, yt, tt), (gx, gy, gt), overlap / max(len(hits), 1), noise


@compiled
def _descend(
    outline: Array, sweep: tuple[float, float], hits: Array, start: Triple
) -> tuple[Triple, Symmetric, float, float]:
    pose, width = start, WIDEST
    for _ in range(MOST_STEPS):
        information, pull, overlap, noise = _equations(outline, sweep, hits, pose, width)
        held = DAMPING + noise
        step = times(inverse(added(information, (held, 0.0, held, 0.0, 0.0, DAMPING))), pull)
        pose = pose[0] + step[0], pose[1] + step[1], pose[2] + step[2]
        size = abs(step[0]) + abs(step[1]) + 3 * abs(step[2])
        if width == NARROWEST and size < SETTLED:
            break
        if size < width / 2:
            width = max(width * NARROWING, NARROWEST)
    return pose, information, overlap if width == NARROWEST else 0.0, noise


@lengthy
def _match_pairs(
    ranges: Array,
    beams: Array,
    sweep: tuple[float, float],
    pairs: Array,
    starts: Array,
    out: tuple[Array, ...],
) -> None:
    moves, informations, overlaps, noises = out
    for n in range(len(pairs)):
        outline = _outline(ranges[pairs[n, 0]], beams, sweep[1])
        hits = _thinned(_outline(ranges[pairs[n, 1]], beams, sweep[1]), ranges[pairs[n, 1]])
        for k in range(starts.shape[1]):
            start = starts[n, k, 0], starts[n, k, 1], starts[n, k, 2]
            pose, m, overlap, noise = _descend(outline, sweep, hits, start)
            if k == 0 or overlap > 1.05 * overlaps[n]:
                moves[n, 0], moves[n, 1], moves[n, 2] = pose
                overlaps[n], noises[n], j = overlap, noise, informations[n]
                j[0, 0], j[0, 1], j[1, 1], j[0, 2], j[1, 2], j[2, 2] = m
                j[1, 0], j[2, 0], j[2, 1] = m[1], m[3], m[4]

"""Scan matching: how well hits suit a pose (x, y, yaw), and the pose near a prior that suits best.

Gauss-Newton steps start with a wide kernel and few beams, and end with a narrow one and all.
"""

import math
from typing import NamedTuple

from kbr_filter.base.arrays import Array
from kbr_filter.compiled.jit import compiled, inlined
from kbr_filter.geometry.manifold import wrap
from kbr_filter.sensors.lidar.beams import FROM_X, FROM_Y, FULL_SHARE_RANGE, SHARE, X, Y
from kbr_filter.sensors.lidar.residuals import (
    Symmetric,
    Triple,
    added,
    inverse,
    normal_equations,
    times,
)
from kbr_filter.sensors.lidar.tiles import cell_at
from kbr_filter.sensors.lidar.walls import (
    SMEAR,
    Grid,
    cast,
    is_free,
    surface_at,
)

# Each coarse step's factor on the kernel's width.
NARROWING = 0.6
COARSE_BEAMS, COARSE_STEPS, FINE_STEPS = 40, 8, 8
# A descent ends with a step of less than this many metres; a fine one, with such a first step.
SETTLED, SETTLED_AT_ONCE = 0.01, 0.002
# Each step falls short, since a hit's patch changes as it slides. So the fine steps are lengthened:
# the first by FIRST_GAIN, and the others by what the last one achieved.
FIRST_GAIN, MOST_GAIN = 1.4, 3.0
TRACED_BEAMS = 30
# A beam has gone through a wall if it ends this far behind it, and misses its edge by ASIDE.
THROUGH, ASIDE = 0.3, 0.08
# If it then ends on another wall, the first may be gone, or painted into the map. It loses up to
# this share of the blame, as the share of the whole scan that is on walls rises between these.
EXCUSED, DOUBTFUL_FIT, SOUND_FIT = 0.9, 0.7, 0.87
# A hit this many metres from a wall is half on it.
ON_WALL = 0.15
# What a hit in space that training never saw is worth, beside one on a wall.
UNSEEN_CREDIT = 0.3
# The log likelihood of a scan that lies wholly on walls, and that goes wholly through them.
ON_WALLS, THROUGH_WALLS = 40.0, -60.0
# A fit's novelty is 1 with this share of beams through walls, or off them.
MOST_THROUGH, MOST_OFF = 0.15, 0.68
# The prior is a Student's t with these degrees of freedom, when matches are compared.
DEGREES_OF_FREEDOM = 4.0


class Fit(NamedTuple):
    """Shares of the beams: those that end on a wall, end in unseen space, or go through a wall."""

    on_walls: float
    unseen: float
    through: float


@inlined
def log_likelihood(fit: Fit) -> float:
    return ON_WALLS * (fit.on_walls + UNSEEN_CREDIT * fit.unseen) + THROUGH_WALLS * fit.through


@inlined
def novelty(fit: Fit) -> float:
    return fit.through / MOST_THROUGH + fit.unseen + ((1 - fit.on_walls) / MOST_OFF) ** 4


@inlined
def roughness(smear: float) -> float:
    """How many times wider a wall is than in a sharp map."""
    return math.hypot(1.0, smear / ON_WALL)


@compiled
def _crossing(grid: Grid, x: float, y: float, cos: float, sin: float, length: float) -> float:
    """How far off a beam goes through a wall, or 0.

    Only if a beam on either side would too, since one may just clip a corner or a chair.
    """
    aside, distance, behind = 0.0, 0.0, THROUGH + grid[SMEAR]
    for side in (1.0, -2.0, 0.0):
        distance, facing = cast(grid, x - aside * sin, y + aside * cos, cos, sin, length - behind)
        if not ((length - distance) * facing > behind and facing > 0.25):
            return 0.0
        aside += side * (ASIDE + grid[SMEAR] / 2 + 0.005 * length)
    return distance


@inlined
def _landing(
    grid: Grid, hits: Array, n: int, pose: Triple, cos: float, sin: float
) -> tuple[int, float]:
    """The cell in which a beam ends, and how well it is on a wall there, from 0 to 1."""
    directory, nearest = grid[0], grid[1]
    x = pose[0] + cos * hits[n, X] - sin * hits[n, Y]
    y = pose[1] + sin * hits[n, X] + cos * hits[n, Y]
    cell, similarity = cell_at(directory, x, y), 0.0
    if cell >= 0 and nearest[cell] >= 0:
        at_x, at_y = surface_at(grid, nearest[cell])
        dx, dy = x - at_x, y - at_y
        width = ON_WALL**2 + grid[SMEAR] ** 2 + 0.01**2 * (hits[n, X] ** 2 + hits[n, Y] ** 2)
        similarity = 1 / (1 + ((dx * dx + dy * dy) / width) ** 2)
    return cell, similarity


@compiled
def measure(grid: Grid, hits: Array, pose: Triple, beams: int, traced: int) -> Fit:
    """By about so many `beams`, of which about `traced` are followed on their way."""
    cos, sin = math.cos(pose[2]), math.sin(pose[2])
    stride, on_walls, unseen, count = max(len(hits) // beams, 1), 0.0, 0.0, 0.0
    for n in range(0, len(hits), stride):
        cell, similarity = _landing(grid, hits, n, pose, cos, sin)
        on_walls += hits[n, SHARE] * similarity
        unseen += hits[n, SHARE] * (similarity < 0.1 and not is_free(grid[2], cell))
        count += hits[n, SHARE]
    rough = roughness(grid[SMEAR])
    soundness = (on_walls / count - DOUBTFUL_FIT) / (SOUND_FIT - DOUBTFUL_FIT)
    through, followed, excused = 0.0, 1e-9, EXCUSED * min(max(soundness, 0.0), 1.0)
    for n in range(0, len(hits) if traced else 0, max(len(hits) // max(traced, 1), 1)):
        x = pose[0] + cos * hits[n, FROM_X] - sin * hits[n, FROM_Y]
        y = pose[1] + sin * hits[n, FROM_X] + cos * hits[n, FROM_Y]
        ahead, left = hits[n, X] - hits[n, FROM_X], hits[n, Y] - hits[n, FROM_Y]
        length = math.sqrt(ahead * ahead + left * left)
        along_x, along_y = (cos * ahead - sin * left) / length, (sin * ahead + cos * left) / length
        crossing = _crossing(grid, x, y, along_x, along_y, length)
        if crossing > 0:
            # An open door beside the scanner takes many beams, as a thing there does.
            share = min(crossing / FULL_SHARE_RANGE / rough, 1.0)
            through += share * (1 - excused * _landing(grid, hits, n, pose, cos, sin)[1])
        followed += hits[n, SHARE]
    # A rough map is less sure that a wall is there at all.
    return Fit(on_walls / count, unseen / count, through / followed / rough)


@inlined
def step_between(start: Triple, end: Triple) -> Triple:
    return end[0] - start[0], end[1] - start[1], wrap(end[2] - start[2])


@compiled
def log_posterior(fit: Fit, pose: Triple, mean: Triple, precision: Symmetric) -> float:
    step = step_between(mean, pose)
    pull = times(precision, step)
    square = step[0] * pull[0] + step[1] * pull[1] + step[2] * pull[2]
    surprise = (DEGREES_OF_FREEDOM + 3) / 2 * math.log1p(square / DEGREES_OF_FREEDOM)
    return log_likelihood(fit) - surprise


@inlined
def _product(a: Triple, b: Triple) -> float:
    """Of two steps, in which a turn counts as the way that it moves a hit 3 m off."""
    return a[0] * b[0] + a[1] * b[1] + 9 * a[2] * b[2]


@inlined
def _newton_step(
    equations: tuple[Symmetric, Triple], pose: Triple, mean: Triple, precision: Symmetric
) -> Triple:
    (information, pull), back = equations, times(precision, step_between(pose, mean))
    total = pull[0] + back[0], pull[1] + back[1], pull[2] + back[2]
    return times(inverse(added(information, precision)), total)


@compiled
def approach(
    grid: Grid,
    hits: Array,
    pose: Triple,
    mean: Triple,
    precision: Symmetric,
    widening: float,
    beams: int,
    steps: int,
) -> Triple:
    """Nearly the nearest maximum under a Gaussian prior, by few beams and a kernel that narrows."""
    stride = max(len(hits) // beams, 1)
    for _ in range(steps):
        equations = normal_equations(grid, hits, pose, stride, widening)
        step = _newton_step(equations, pose, mean, precision)
        pose = pose[0] + step[0], pose[1] + step[1], pose[2] + step[2]
        if _product(step, step) < SETTLED**2 and widening < 0.25:
            break
        widening *= NARROWING
    return pose


@compiled
def descend(
    grid: Grid, hits: Array, pose: Triple, mean: Triple, precision: Symmetric, steps: int
) -> tuple[Triple, Symmetric]:
    """The maximum itself, by all the beams, and the scan's information there."""
    gain, last = FIRST_GAIN, (0.0, 0.0, 0.0)
    for count in range(steps):
        equations = normal_equations(grid, hits, pose, 1, 0.0)
        step = _newton_step(equations, pose, mean, precision)
        if count:
            achieved = 1 - _product(step, last) / _product(last, last)
            gain = min(max(gain / max(achieved, 1e-3), 1.0), MOST_GAIN)
        pose, last = (
            (pose[0] + gain * step[0], pose[1] + gain * step[1], pose[2] + gain * step[2]),
            step,
        )
        if gain * gain * _product(step, step) < (SETTLED if count else SETTLED_AT_ONCE) ** 2:
            break
    return pose, equations[0]

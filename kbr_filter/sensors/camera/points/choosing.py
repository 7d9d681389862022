"""Which of the views' points to look for from a pose, and where in the picture they should be."""

import math
from collections.abc import Iterator

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.compiled.jit import compiled
from kbr_filter.sensors.camera.points.geometry import Points, Pose, direction, in_frame, spun
from kbr_filter.sensors.camera.points.optics import Optics, pixel_of
from kbr_filter.sensors.camera.points.patches import SIDE, Patches
from kbr_filter.sensors.camera.points.views import Views

# So many of the nearest views lend patches: the best one in each of about so many cells.
LENDING_VIEWS, CELLS = 6, 200
# So many looks of a place are tried. A view of another look counts as so many radians further.
LOOKS, OTHER_LOOK = 3, 0.5
# A patch looks too different from beyond this many radians, or at this many times the size.
WIDEST_PARALLAX, MOST_ZOOM = 0.7, 2.5
# Against a radian of parallax: the cost of a zoom by e, and of a radian of doubt where it lands.
ZOOM_COST, DOUBT_COST = 0.5, 10.0
# The columns of a cell's choice: its cost, its view and its row there, then its warp.
_COST, _OWNER, _ROW, _WARP, _COLUMNS = 0, 1, 2, 3, 7


def lenders_by_look(views: Views, pose: Pose, first: int) -> Iterator[list[int]]:
    """The nearest views of each look that the place has, from the `first` on."""
    gaps = views.gaps(pose)
    looks = views.looks[gaps.argsort()[: LOOKS * LENDING_VIEWS]].tolist()
    for look in sorted(dict.fromkeys(looks), key=lambda each: each != first)[:LOOKS]:
        yield (gaps + OTHER_LOOK * (views.looks != look)).argsort()[:LENDING_VIEWS].tolist()


def in_view(views: Views, rows: list[int], pose: Pose) -> tuple[Points, Patches]:
    """For each cell of the picture, the point of those views that has changed least."""
    optics = views.optics
    lenders = [views.unpacked(at) for at in rows]
    side = math.sqrt(optics.width * optics.height / CELLS)
    cells = np.full((int(optics.height / side) + 1, int(optics.width / side) + 1, _COLUMNS), np.inf)
    bounds = float(optics.width), float(optics.height), optics.least_cosine, side
    for owner, each in enumerate(lenders):
        _offer(each.points, each.steps, owner, *pose, optics.values, bounds, cells)
    chosen = cells[cells[..., _COST] < np.inf]
    chosen = chosen[chosen[:, _OWNER].argsort(kind="stable")]
    owners, firsts = (
        chosen[:, _OWNER].astype(int),
        np.cumsum([0, *(len(each.pixels) for each in lenders)]),
    )
    rows = firsts[owners] + chosen[:, _ROW].astype(int)
    *parts, pixels = (
        np.concatenate(column).take(rows, axis=0)
        for column in zip(*((*each.points, each.pixels) for each in lenders), strict=True)
    )
    warps = np.ascontiguousarray(chosen[:, _WARP:]).reshape(-1, 2, 2)
    return Points(*parts), Patches([each.pyramid for each in lenders], owners, pixels, warps)


@compiled
def _offer(
    points: Points,
    steps: Array,
    owner: int,
    place: Array,
    turn: Array,
    lens: Array,
    bounds: tuple[float, float, float, float],
    cells: Array,
) -> None:
    """Put one view's points into the `cells` for which they are the best so far."""
    (width, height, least_cosine, side), margin = bounds, SIDE / 2 + 1
    for n in range(len(steps)):
        seen = direction(points, n, place)
        x, y, z = in_frame(turn, seen[0], seen[1], seen[2])
        size, (left, top) = math.sqrt(x * x + y * y + z * z), pixel_of(lens, x, y, z)
        if not (
            z > least_cosine * size
            and margin < left < width - margin
            and margin < top < height - margin
        ):
            continue
        turned = way = 0.0
        for i in range(3):
            turned += (seen[i] / size - points.rays[n, i]) ** 2
            way += (points.origins[n, i] - place[i]) ** 2
        parallax, zoom = math.sqrt(turned), abs(math.log(size))
        cost = parallax + ZOOM_COST * zoom + DOUBT_COST * points.sigma[n] * math.sqrt(way)
        cell = cells[int(top / side), int(left / side)]
        if parallax < WIDEST_PARALLAX and zoom < math.log(MOST_ZOOM) and cost < cell[_COST]:
            u, v, w = in_frame(turn, steps[n, 0, 0], steps[n, 0, 1], steps[n, 0, 2])
            a, c = pixel_of(lens, x + u, y + v, z + w)
            u, v, w = in_frame(turn, steps[n, 1, 0], steps[n, 1, 1], steps[n, 1, 2])
            b, d = pixel_of(lens, x + u, y + v, z + w)
            a, b, c, d = a - left, b - left, c - top, d - top
            cell[_COST], cell[_OWNER], cell[_ROW], area = cost, owner, n, a * d - b * c
            cell[_WARP], cell[_WARP + 1] = d / area, -b / area
            cell[_WARP + 2], cell[_WARP + 3] = -c / area, a / area


def expected_pixels(optics: Optics, points: Points, pose: Pose, spin: Array) -> Array:
    seen = points.seen_from(pose.place)
    lateness = optics.lateness(optics.pixels(seen @ pose.turn))
    return optics.pixels(spun(seen, -spin, lateness) @ pose.turn)

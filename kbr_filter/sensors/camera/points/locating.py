"""Three ways to a camera's pose: near a guess, from the picture before, and from nothing."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

from kbr_filter.base import opencv as cv2
from kbr_filter.base.arrays import Array
from kbr_filter.sensors.camera.points.choosing import expected_pixels, in_view, lenders_by_look
from kbr_filter.sensors.camera.points.features import features_of, matches
from kbr_filter.sensors.camera.points.geometry import Points, Pose, crossed, lengths, middle, spun
from kbr_filter.sensors.camera.points.optics import Optics
from kbr_filter.sensors.camera.points.solving import Solution, solved
from kbr_filter.sensors.camera.points.views import Views

# So many points agree on a pose by chance, and this share of those that were tried on top.
FEWEST_POINTS, CHANCE_SHARE = 12, 0.12
# A pose is sure from this share on.
SURE_SHARE = 0.4
# A guess is off by about so many radians, as the points see it.
GUESS_SIGMA = 0.1
# About so many pixels are followed from the last picture. Their inverse depth is known to this
# share.
FOLLOWED, FOLLOWED_SIGMA = 80, 0.4
FLOW: dict[str, Any] = {"winSize": (11, 11), "maxLevel": 2, "criteria": (3, 8, 0.05)}
# From nothing, so many views are tried, and so many samples of their matches are drawn.
TRIED_VIEWS, DRAWS = 6, 400
# So many features must land within so many pixels. None has less than this share of the inverse
# depth.
FEWEST_FEATURES, FEATURE_MISS, FARTHEST = 7, 4.0, 0.02


class Fix(NamedTuple):
    """A pose, with the `points` that were seen from it, their `pixels` and their `inverse_depth`.

    `share` of the patches of that `look` were found. That is 0 if the pose was only followed,
    over a `drift` in radians since one was found.
    """

    pose: Pose
    spin: Array
    covariance: Array
    points: Points
    pixels: Array
    inverse_depth: Array
    share: float
    drift: float = 0.0
    look: int = 0

    def gap(self, pose: Pose) -> float:
        """About how far its points move if they are seen from another pose, in radians."""
        step = self.pose.step_to(pose)
        return math.hypot(*step[:3] * middle(self.inverse_depth), *step[3:])

    def misses(self, optics: Optics, steps: Array, most: int) -> Array:
        """Where some points land after each step (n, 6) of the pose, less where they were seen.

        They come as (2 · points, n), in pixels.
        """
        rows = np.arange(0, len(self.pixels), -(-len(self.pixels) // most))
        points, pixels = self.points.take(rows), self.pixels[rows]
        rays = points.seen_from((self.pose.place + steps[:, :3])[:, None])
        turns = Rotation.from_rotvec(steps[:, 3:]).as_matrix() @ self.pose.turn
        landed = optics.pixels(spun(rays, -self.spin, optics.lateness(pixels)) @ turns)
        return (landed - pixels).reshape(len(steps), -1).T


def _fix(solution: Solution, points: Points, pixels: Array, tried: int) -> Fix | None:
    rows = solution.inliers
    if len(rows) < FEWEST_POINTS + CHANCE_SHARE * tried:
        return None
    inverse_depth = (points.inverse_depth / lengths(points.seen_from(solution.pose.place)))[rows]
    return Fix(*solution[:3], points.take(rows), pixels[rows], inverse_depth, len(rows) / tried)


def _resections(places: Array, rays: Array, miss: float) -> Iterator[Pose]:
    """The pose at which most of the places lie on their rays, then that of the rest, and so on."""
    is_ahead = rays[:, 2] > 0.2
    places, seen = places[is_ahead], rays[is_ahead, :2] / rays[is_ahead, 2:]
    while len(places) >= FEWEST_POINTS:
        # OpenCV takes single precision, which a site's coordinates may outgrow.
        home = middle(places)
        is_found, turn, shift, inliers = cv2.solvePnPRansac(
            places - home,
            seen,
            np.eye(3),
            None,
            None,
            None,
            False,
            DRAWS,
            miss,
            flags=cv2.SOLVEPNP_AP3P,
        )
        if not (is_found and len(inliers) >= FEWEST_FEATURES and np.isfinite(shift).all()):
            return
        back = np.ascontiguousarray(cv2.Rodrigues(turn)[0].T)
        yield Pose(home - back @ shift[:, 0], back)
        rest = np.setdiff1d(np.arange(len(seen)), inliers)
        places, seen = places[rest], seen[rest]


@dataclass(frozen=True)
class Locator:
    views: Views

    def aligned(
        self, pyramid: Array, guess: Pose, spin: Array, levels: range, look: int
    ) -> Fix | None:
        """By patches of the nearest views: of that `look`, and then of others until it is sure."""
        best = None
        for lenders in lenders_by_look(self.views, guess, look):
            fix = self._aligned(pyramid, guess, spin, levels, lenders)
            if fix and not (best and best.share > fix.share):
                best = fix._replace(look=int(self.views.looks[lenders[0]]))
                if best.share >= SURE_SHARE:
                    break
        return best

    def _aligned(
        self, pyramid: Array, guess: Pose, spin: Array, levels: range, lenders: list[int]
    ) -> Fix | None:
        """From the coarsest of the `levels` to the finest."""
        optics, fix = self.views.optics, None
        points, patches = in_view(self.views, lenders, guess)
        if len(points.rays) < FEWEST_POINTS:
            return None
        sigmas = self._sigmas(points.inverse_depth)
        for level in levels:
            guesses = expected_pixels(optics, points, guess, spin)
            found = patches.find(pyramid, optics.height, level, guesses)
            if len(found.rows) < FEWEST_POINTS:
                break
            seen, widenings = points.take(found.rows), (1.0, 1.0) if fix else (3.0, 1.5, 1.0)
            solution = solved(optics, seen, *found[1:], (guess, spin), sigmas, widenings)
            # A blurred picture has no detail at the finest level.
            finer = _fix(solution, seen, found.pixels, len(guesses))
            if finer is None or (fix and finer.share < fix.share / 2):
                break
            fix, guess, spin = finer, finer.pose, finer.spin
        return fix

    def followed(self, before: Array, last: Fix, half: Array) -> Fix | None:
        """By the flow from the picture `before`, taken at the `last` fix. Both are halved."""
        optics, starts = self.views.optics, self._grid
        ends, is_found, _ = cv2.calcOpticalFlowPyrLK(before, half, starts / 2, None, **FLOW)
        if len(rows := np.flatnonzero(is_found)) < FEWEST_POINTS:
            return None
        starts, ends = starts[rows].astype(float), 2 * ends[rows].astype(float)
        inverse_depth = last.inverse_depth[cdist(starts, last.pixels, "sqeuclidean").argmin(axis=1)]
        rays = spun(optics.rays(starts) @ last.pose.turn.T, last.spin, optics.lateness(starts))
        points = Points(
            last.pose.place + 0 * rays, rays, inverse_depth, FOLLOWED_SIGMA * inverse_depth
        )
        # The median flow starts it, as most of the flow is a turn.
        turn = middle(crossed(optics.rays(ends)[:, None] @ last.pose.turn.T, rays)[:, 0])
        start = last.pose.stepped(np.concatenate([np.zeros(3), turn])), last.spin
        noise = np.eye(2) * 0.5**2 + np.zeros((len(rows), 1, 1))
        solution = solved(
            optics, points, ends, noise, start, self._sigmas(inverse_depth), (16, 6, 2, 1)
        )
        if fix := _fix(solution, points, ends, 2 * len(rows)):
            return fix._replace(share=0.0, look=last.look, drift=last.drift + fix.gap(last.pose))
        return None

    def guesses(self, grey: Array, suggested: list[int]) -> Iterator[Pose]:
        """By the features that match those of the likeliest views, and of the `suggested` ones."""
        views, live = self.views, features_of(grey)
        if len(live.pixels) < FEWEST_POINTS:
            return
        likeliest = np.argsort(-views.likeness(live.descriptors), kind="stable")[:TRIED_VIEWS]
        rays, places, seen = views.optics.rays(live.pixels), [], []
        for view in dict.fromkeys([*likeliest.tolist(), *suggested]):
            own, theirs = matches(live.descriptors, views.descriptors[views.rows(view)])
            points = views.points(view).take(theirs)
            inverse_depth = np.maximum(points.inverse_depth, FARTHEST * views.usual[view])
            places.append(points.origins + points.rays / inverse_depth[:, None])
            seen.append(rays[own])
        yield from _resections(
            np.vstack(places), np.vstack(seen), FEATURE_MISS / views.optics.focal
        )

    def _sigmas(self, inverse_depth: Array) -> Array:
        return np.array(
            [GUESS_SIGMA / (middle(inverse_depth) + 1e-6), GUESS_SIGMA, self._spin]
        ).repeat(3)

    @cached_property
    def _spin(self) -> float:
        """About how far the camera turns during the readout."""
        return float(np.sqrt(np.mean(self.views.spins**2))) + 1e-6

    @cached_property
    def _grid(self) -> Array:
        width, height = self.views.optics.width, self.views.optics.height
        step = np.sqrt(width * height / FOLLOWED)
        axes = (np.arange(step / 2, each, step, dtype=np.float32) for each in (width, height))
        return np.dstack(np.meshgrid(*axes)).reshape(-1, 2)

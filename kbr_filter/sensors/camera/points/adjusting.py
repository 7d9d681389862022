"""Bundle adjustment: the poses, inverse depths, lens and mount that best explain the matches.

The truth holds each pose loosely. How loosely is measured as the adjustment goes on.
"""

import copy
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve
from scipy.spatial.transform import Rotation

from kbr_filter.base.arrays import Array
from kbr_filter.sensors.camera.points.geometry import crossed, lengths
from kbr_filter.sensors.camera.points.rig import DELAY, SHARED, SHIFT, TURN, Rig, Truth

# A match's standard deviation in pixels. Against the truth it counts as wider, since a view's
# matches share the errors of the lens and of the shutter.
NOISE, SHARED_NOISE = 0.7, 2.0
# The miss in pixels that counts half, in each round: with the poses, and then for the points alone.
WIDTHS, POINT_WIDTHS = (8.0, 4.0, 2.0, *[1.0] * 12), (16.0, 6.0, 2.0, 1.0)
# The rounds end once the views move by less, in radians.
SETTLED = 5e-4
# Damping of the inverse depths, which would else hold back the whole map.
DAMPING = 0.05
# A measured depth is right to this share.
DEPTH_SIGMA = 0.03
# The slack is so many median departures, within these bounds.
MEDIANS, SLACKS = 3.0, (0.003, 0.1)
# A stray view departs by so many slacks, and at least so many radians.
STRAY_SLACKS, LEAST_STRAY = 4.0, 0.02
_FIXED = 1e-7
_NUDGES = np.array([1e-2, 1e-4, 1e-2, 1e-2, 1e-4, 1e-4, 1e-4, 1e-5])


class Ties(NamedTuple):
    """Each of the `points`, which rise, was matched at a pixel of one of the `views`."""

    points: Array
    views: Array
    pixels: Array

    def take(self, rows: Array) -> "Ties":
        return Ties(*(each[rows] for each in self))


@dataclass
class Bundle:
    """k views and n points. A point is a pixel of the view that `owns` it, and owners rise.

    An inverse depth starts at the `usual` one, and may be `measured` too. `slack` (6,) is the
    truth's standard deviation, with positions in radians as the usual points see them. It is
    estimated on the `stated` axes.
    """

    truth: Truth
    rig: Rig
    owners: Array
    pixels: Array
    ties: Ties
    usual: float
    slack: Array
    stated: Array

    def __post_init__(self) -> None:
        self.places, self.turns = self.rig.poses(self.truth)
        self.inverse_depth, self.measured = np.full((2, len(self.pixels)), [[self.usual], [np.nan]])
        self.sigmas, self.units = self.inverse_depth.copy(), np.repeat([1 / self.usual, 1.0], 3)
        self._groups = np.searchsorted(self.owners, np.arange(len(self.places) + 1))

    def directions(self, rig: Rig) -> tuple[Array, Array]:
        """For each tie, its point's ray in the world, and its direction in the other view."""
        ties, turns, spins = self.ties, self.turns, rig.readout * self.truth.velocities[:, 3:]
        rays = np.einsum("nij,nj->ni", turns[self.owners], rig.optics.rays(self.pixels))
        rays += np.cross(spins[self.owners], rays) * rig.optics.lateness(self.pixels)
        rays = rays[ties.points]
        seen = rays + self.inverse_depth[ties.points, None] * self._baselines()
        seen -= np.cross(spins[ties.views], seen) * rig.optics.lateness(ties.pixels)
        return rays, np.einsum("nij,ni->nj", turns[ties.views], seen)

    def misses(self, rig: Rig | None = None) -> Array:
        rig = rig or self.rig
        return np.clip(rig.optics.pixels(self.directions(rig)[1]) - self.ties.pixels, -1e3, 1e3)

    def _baselines(self) -> Array:
        return self.places[self.owners[self.ties.points]] - self.places[self.ties.views]

    def of_only(self, is_kept: Array) -> "Bundle":
        """A copy in which the other views have no ties, and no points."""
        ties, twin, is_own = self.ties, copy.copy(self), is_kept[self.owners]
        twin.ties, twin.slack = (
            ties.take(is_kept[ties.views] & is_own[ties.points]),
            self.slack.copy(),
        )
        twin.measured = np.where(is_own, self.measured, np.nan)
        return twin

    def adjust(
        self, ties: Ties, prior: Rig, sigmas: Array, widths: tuple[float, ...] = WIDTHS
    ) -> None:
        """Everything by some of the `ties`, and then each point by all of its own.

        The rig stays within `sigmas` (SHARED,) of the `prior`.
        """
        every, self.ties = self.ties, ties
        for width in widths:
            if (
                self._step(prior, np.maximum(sigmas, _FIXED), width) < SETTLED
                and width == widths[-1]
            ):
                break
        self.ties = every
        for width in POINT_WIDTHS[1 - len(widths) :]:
            misses = self.misses()
            inverse_depth, nudge = self.inverse_depth, 1e-3 * self.usual
            self.inverse_depth = inverse_depth + nudge
            slopes, self.inverse_depth = (self.misses() - misses) / nudge, inverse_depth
            roots = 1 / (NOISE + NOISE * (lengths(misses) / width) ** 2)[:, None]
            holds, pulls = self._on_points(misses * roots, slopes * roots, 1.0)
            self.inverse_depth, self.sigmas = (
                np.maximum(self.inverse_depth - pulls / holds, 0),
                holds**-0.5,
            )

    def _on_points(self, misses: Array, slopes: Array, damping: float) -> tuple[Array, Array]:
        """The cost's second and first derivative by each inverse depth."""
        errors = np.nan_to_num(self.inverse_depth / self.measured - 1) / DEPTH_SIGMA
        known = np.nan_to_num((DEPTH_SIGMA * self.measured) ** -2.0) / (1 + errors**2 / 4)
        count, points = len(known), self.ties.points
        # The usual inverse depth only damps a step. As a prior it would bend the map to one
        # distance.
        holds = damping / self.usual**2 + known + np.bincount(points, lengths(slopes) ** 2, count)
        pulls = known * np.nan_to_num(self.inverse_depth - self.measured)
        return holds, pulls + np.bincount(points, (slopes * misses).sum(axis=1), count)

    def _slopes(self, sigmas: Array) -> tuple[Array, Array, Array, Array]:
        """The misses (m, 2), and their slopes by inverse depth, by owner and lens, and by view."""
        ties, optics = self.ties, self.rig.optics
        rays, seen = self.directions(self.rig)
        size, misses = lengths(seen)[:, None], self.misses()
        slopes = optics.slopes(seen / size) @ self.turns[ties.views].transpose(0, 2, 1)
        slopes /= size[..., None]
        inverse_depth, baselines = self.inverse_depth[ties.points, None], self._baselines()
        by_place, by_lens = (
            inverse_depth[..., None] * slopes,
            np.zeros((len(misses), 2, len(_NUDGES))),
        )
        for at in np.flatnonzero(sigmas[: len(_NUDGES)] > _NUDGES):
            nudged = self.rig.stepped(_NUDGES[at] * np.eye(SHARED)[at])
            by_lens[..., at] = (self.misses(nudged) - misses) / _NUDGES[at]
        by_owner = np.concatenate([by_place, -crossed(slopes, rays), by_lens], axis=2)
        by_view = np.concatenate(
            [-by_place, crossed(slopes, rays + inverse_depth * baselines)], axis=2
        )
        return misses, np.einsum("nij,nj->ni", slopes, baselines), by_owner, by_view

    def _step(self, prior: Rig, sigmas: Array, width: float) -> float:
        """Returns how far the views moved, against the truth."""
        ties, count, before = self.ties, 6 * len(self.places), self.departures()
        misses, by_inverse_depth, by_owner, by_view = self._slopes(sigmas)
        roots = 1 / (SHARED_NOISE * np.sqrt(1 + (lengths(misses) / width) ** 2))[:, None]
        roots *= lengths(misses)[:, None] < 6 * width + 10
        misses, by_inverse_depth = misses * roots, by_inverse_depth * roots
        by_owner, by_view = by_owner * roots[..., None], by_view * roots[..., None]
        holds, pulls = self._on_points(misses, by_inverse_depth, DAMPING)

        # The inverse depths are eliminated, one view's at a time.
        hessian, gradient = self._priors(prior, sigmas)
        bounds, couplings = np.searchsorted(ties.points, self._groups), []
        for owner, (first, end) in enumerate(pairwise(bounds.tolist())):
            if first == end:
                continue
            others, slots = np.unique(ties.views[first:end], return_inverse=True)
            spread = np.zeros((end - first, 2, len(others), 6))
            spread[np.arange(end - first), :, slots] = by_view[first:end]
            rows = np.concatenate([by_owner[first:end], spread.reshape(end - first, 2, -1)], axis=2)
            columns = np.r_[
                6 * owner : 6 * owner + 6,
                count : count + len(_NUDGES),
                (6 * others[:, None] + np.arange(6)).ravel(),
            ]
            points, starts = np.unique(ties.points[first:end], return_index=True)
            coupling = np.add.reduceat((by_inverse_depth[first:end, None] @ rows)[:, 0], starts)
            rows, scaled = rows.reshape(-1, len(columns)), coupling.T / holds[points]
            hessian[np.ix_(columns, columns)] += rows.T @ rows - scaled @ coupling
            gradient[columns] += misses[first:end].ravel() @ rows - scaled @ pulls[points]
            couplings.append((points, columns, coupling))
        scales = hessian.diagonal() ** -0.5
        hessian = hessian * scales * scales[:, None] + 1e-9 * np.eye(len(scales))
        step = -scales * solve(hessian, scales * gradient, assume_a="sym", check_finite=False)
        for points, columns, coupling in couplings:
            pulls[points] += coupling @ step[columns]

        self.inverse_depth = np.maximum(self.inverse_depth - pulls / holds, 0.0)
        moves, self.rig = step[:count].reshape(-1, 6), self.rig.stepped(step[count:])
        self.places = self.places + moves[:, :3]
        self.turns = Rotation.from_rotvec(moves[:, 3:]).as_matrix() @ self.turns
        self._measure_slack()
        return float(np.median(lengths((self.departures() - before) / self.units)))

    def departures(self) -> Array:
        """Steps (k, 6) from where the truth puts the camera to where it is."""
        places, turns = self.rig.poses(self.truth)
        turned = Rotation.from_matrix(self.turns @ turns.transpose(0, 2, 1)).as_rotvec()
        return np.hstack([self.places - places, turned])

    def strays(self) -> Array:
        """Whether each view is so far from the truth that one of the two is wrong."""
        sizes = np.abs(self.departures()) / self.units
        return (sizes > np.maximum(STRAY_SLACKS * self.slack, LEAST_STRAY))[:, self.stated].any(
            axis=1
        )

    def _measure_slack(self) -> None:
        sizes = np.abs(self.departures()[np.unique(self.ties.views)]) / self.units
        for axes in (self.stated[self.stated < 3], self.stated[self.stated >= 3]):
            if len(axes) and len(sizes):
                found = np.clip(MEDIANS * np.median(sizes[:, axes]), *SLACKS)
                self.slack[axes] = np.sqrt(found * self.slack[axes])

    def _priors(self, prior: Rig, sigmas: Array) -> tuple[Array, Array]:
        truth, departures = self.truth, self.departures()
        # Huber's weights: a few views that are weakly tied must not wander off together.
        slack = self.slack * self.units
        weights = 1 / (slack * np.maximum(slack, np.abs(departures)))
        by_shared = np.zeros((*departures.shape, SHARED))
        by_shared[:, :3, SHIFT] = by_shared[:, 3:, TURN] = -truth.turns
        by_shared[..., DELAY] = truth.velocities
        by_shared, weights = by_shared.reshape(-1, SHARED), weights.ravel()
        count, weighted = len(weights), by_shared * weights[:, None]
        hessian = np.diag(np.r_[weights, sigmas**-2.0])
        hessian[:count, count:], hessian[count:, :count] = weighted, weighted.T
        hessian[count:, count:] += by_shared.T @ weighted
        shared = departures.ravel() @ weighted + prior.step_to(self.rig) / sigmas**2
        return hessian, np.r_[weights * departures.ravel(), shared]

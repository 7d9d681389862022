"""A camera that knows points in the world. Where they cannot be found, its frames' cells serve."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from kbr_filter.base.arrays import Array, require_shape
from kbr_filter.base.errors import KbrError
from kbr_filter.data.layout import Layout
from kbr_filter.data.measurements import Measurement, measurement_of
from kbr_filter.geometry import manifold
from kbr_filter.sensors.answers import Evidence, Expectation, Pinpoint
from kbr_filter.sensors.camera.expectations import expectation
from kbr_filter.sensors.camera.kernel import CameraKernel, View
from kbr_filter.sensors.camera.points.body import Body
from kbr_filter.sensors.camera.points.frontend import TrackedFrame
from kbr_filter.sensors.camera.points.geometry import Pose
from kbr_filter.sensors.camera.points.locating import SURE_SHARE, Fix, Locator
from kbr_filter.sensors.camera.points.views import Views

# So many of the hypotheses look for the points near themselves.
ALIGNING = 3
# A pose is of a hypothesis within this squared Mahalanobis distance, its radii included.
GATE = 16.0
# Beyond this one per axis, without the radii, the prediction was wrong.
JERK = 2.0
# The log likelihood of a pose, above any that cells reach, and what all of its patches add.
FOUND, PER_SHARE = 12.0, 10.0
# The least novelty of a pose that was only followed, which is lost after so many radians.
FOLLOWED, LONGEST_DRIFT = 0.4, 0.8
# The least novelty of the cells, and the most of anything.
WITHOUT_POINTS, MOST_NOVELTY = 0.6, 1.3
# A camera that is free in space errs by so many of its radii at a novelty of 1: in place, in turn.
UNSEEN = 6.0, 1.5
SUGGESTED_VIEWS = 2
# However little training moved, a place is as wide as this share of the way to the usual point.
LEAST_RADIUS = 0.015
# Within so many radians of a view, its points can usually be found.
NEAR_VIEW = 0.5
# So many radians from the views, a pose has twice their variance. Of their standard deviation,
# this share differs from one picture to the next.
FAR, OWN_SHARE = 0.1, 0.3
# The rule reads about so many of the points.
DRAWN_POINTS = 64
_FIRST = np.zeros(1, np.int64)


class _Measured(NamedTuple):
    """A `fix` as a state, and its `step` from a hypothesis with the `square` of that distance."""

    fix: Fix
    state: Array
    covariance: Array
    step: Array
    square: float


@dataclass(frozen=True)
class PointKernel(CameraKernel):
    """Frames are taken `lag` periods before their stamps, and their rows take `readout` seconds.

    `sigma` (d,) is the standard deviation of the views' poses against the truth.
    """

    body: Body
    views: Views
    lag: float
    readout: float
    sigma: Array

    refinement = "matching points in the picture"
    is_bounded = False
    alike_fits = FOUND, FOUND

    def __post_init__(self) -> None:
        super().__post_init__()
        require_shape("the views' sigma", self.sigma, self.space.tangent_dim)

    @cached_property
    def radii(self) -> Array:
        distance = 1 / float(np.median(self.views.usual))
        return np.maximum(self.scales, (self.body.stated < 3) * LEAST_RADIUS * distance)

    @property
    def resolution(self) -> Array:
        return self.sigma

    def require_sizes(self, layout: Layout, samples: int) -> None:
        super().require_sizes(layout, samples)
        if self.body.space != self.space:
            raise KbrError("the camera's points do not fit the state")

    def example(self, layout: Layout) -> dict[int, Any]:
        picture = self.views.pictures[: self.views.sizes[0]]
        return {at: each._replace(snapshot=picture) for at, each in super().example(layout).items()}

    def read(self, observation: Array, previous: View | None) -> View | None:
        view, measured = (
            super().read(observation, previous),
            measurement_of(observation, self.sensor),
        )
        if view is None or measured is None:
            return None
        return view._replace(tracked=self._tracked(measured, previous and previous.tracked))

    def _tracked(self, measured: Measurement, before: TrackedFrame | None) -> TrackedFrame | None:
        if (file := measured.value.snapshot) is None:
            return None
        body = self.body if measured.extrinsic is None else self.body.moved(measured.extrinsic)
        return TrackedFrame(self._locator, file, body, before)

    def refine(self, reading: View, means: Array, covariances: Array) -> Evidence:
        d, tracked = self.space.tangent_dim, reading.tracked
        if tracked is None:
            return self._by_cells(reading, means, covariances)
        priors = [(mean, own[:d, :d]) for mean, own in zip(means, covariances, strict=True)]
        found = [self._near(reading, tracked, *each, at) for at, each in enumerate(priors)]
        evidence = Evidence(
            np.zeros(len(means)),
            np.full(len(means), MOST_NOVELTY),
            np.zeros(len(means), bool),
            np.zeros((len(means), d)),
            np.zeros((len(means), d, d)),
        )
        if not tracked.fixes:
            evidence = self._by_cells(reading, means, covariances)
            carried = [tracked.carried] if tracked.carried else []
            found = [self._nearest_of(tracked, carried, *each) for each in priors]
        for at, each in enumerate(found):
            if each and (tracked.fixes or self._is_followed(each.fix, evidence.novelty[at])):
                fit = FOUND + PER_SHARE * each.fix.share if tracked.fixes else evidence[0].max()
                own = fit, _novelty(each.fix), True, *_factor(each, priors[at][1])
                for column, value in zip(evidence, own, strict=True):
                    column[at] = value
            elif not at:
                tracked.chosen = None
        return evidence

    @staticmethod
    def _is_followed(carried: Fix, novelty: float) -> bool:
        """Rather than the cells, which match with this novelty."""
        return _novelty(carried) < 1 or novelty > 0.75

    def _by_cells(self, reading: View, means: Array, covariances: Array) -> Evidence:
        evidence = super().refine(reading, means, covariances)
        # Whole frames are of the view that training had.
        is_moved = reading.tracked and reading.tracked.body is not self.body
        novelty = np.clip(
            evidence.novelty, MOST_NOVELTY if is_moved else WITHOUT_POINTS, MOST_NOVELTY
        )
        fits, accepted = evidence.log_likelihood * (novelty < 1), evidence.accepted & (novelty < 1)
        return Evidence(fits, novelty, accepted, *evidence[3:])

    def draw(self, reading: View, states: Array, noise: Array) -> Array:
        """The pixels at which each state would see the points that the picture shows."""
        tracked, d = reading.tracked, self.space.tangent_dim
        fix = tracked and self._seen_near(reading, tracked, states)
        if not fix:
            return super().draw(reading, states, noise)
        # What the state leaves out of the pose stays as it was found. The map's points err
        # together.
        steps, seen_at = np.zeros((len(states), 6)), self._state_of(tracked, fix)[0]
        errors = OWN_SHARE * self.sigma * noise[:d].T
        steps[:, self.body.stated] = self.space.minus(states, seen_at) + errors
        steps[:, :3] += np.cross(steps[:, 3:], tracked.body.lever(fix.pose))
        misses = fix.misses(self.views.optics, np.vstack([steps, np.zeros(6)]), DRAWN_POINTS)
        # A point on an edge, or of doubtful depth, errs more than the others.
        scatter = np.hypot(misses[:, -1:], np.median(np.abs(misses[:, -1])))
        return misses[:, :-1] + scatter * noise[d : d + len(misses)]

    def _seen_near(self, reading: View, tracked: TrackedFrame, states: Array) -> Fix | None:
        """The points that are found near those states, or else followed from the last picture."""
        prior = self.space.moments(states, np.full(len(states), 1 / len(states)))
        found = self._near(reading, tracked, *prior, 0)
        if not tracked.fixes and tracked.carried and _novelty(tracked.carried) < 1:
            found = self._nearest_of(tracked, [tracked.carried], *prior)
        return found and found.fix

    def pinpoint(self, reading: View, belief: Callable[[], tuple[Array, Array]]) -> Pinpoint | None:
        if (tracked := reading.tracked) is None:
            return None
        found = self._near(reading, tracked, *belief(), 0)
        tracked.chosen = fix = found.fix if found else max(tracked.fixes, key=_share, default=None)
        if fix is None:
            return None
        state, covariance = self._state_of(tracked, fix)
        return Pinpoint(
            state, covariance + np.diag(self.shared_variance(state, 0.0)), _novelty(fix)
        )

    def shared_variance(self, state: Array, novelty: float) -> Array:
        """The map is bent to the truth along the views' path, and holds less away from it."""
        gap = self.views.gaps(self.body.pose(state), len(self.space.position)).min()
        unseen = np.where(self.body.stated < 3, *UNSEEN) * self.radii * novelty**2
        return self.sigma**2 * (1 + (min(gap, NEAR_VIEW) / FAR) ** 2) + unseen**2

    def propose(self, reading: View, turn: int) -> Array:
        if tracked := reading.tracked:
            self._search(reading, tracked)
        if not (tracked and tracked.fixes):
            return super().propose(reading, turn)
        fixes = sorted(tracked.fixes, key=_share, reverse=True)
        return np.array([tracked.body.state(fix.pose, fix.covariance)[0] for fix in fixes])

    def expectation(self, is_free: bool) -> Expectation:
        """Held-out blocks do show the errors among points. These are for steps without them."""
        return expectation(self.space, self.radii, is_free)._replace(gain=None)

    def remoteness(self, state: Array) -> float:
        return 0.0 if self.sees_points(state) else super().remoteness(state)

    def sees_points(self, state: Array) -> bool:
        return self.views.gaps(self.pose_at(state)).min() < NEAR_VIEW

    def share_at(self, observation: Array, state: Array) -> float:
        """Of the patches that are found in that observation's picture, near that state."""
        measured = measurement_of(observation, self.sensor)
        tracked = measured and self._tracked(measured, None)
        fix = tracked and tracked.align(self.pose_at(state, tracked.body))
        return fix.share if fix else 0.0

    def pose_at(self, state: Array, body: Body | None = None) -> Pose:
        """Where the state has no position, that is the nearest view's."""
        pose, views, count = (body or self.body).pose(state), self.views, len(self.space.position)
        if count < 3:
            pose.place[count:] = views.places[views.gaps(pose, count).argmin(), count:]
        return pose

    def _near(
        self, reading: View, tracked: TrackedFrame, mean: Array, covariance: Array, rank: int
    ) -> _Measured | None:
        """The pose among the points, for the hypothesis of this rank."""
        found = self._nearest_of(tracked, tracked.fixes, mean, covariance)
        if rank < ALIGNING and not (found and tracked.is_sure):
            if not found:
                tracked.align(self.pose_at(mean, tracked.body))
            if not tracked.is_sure:
                self._search(reading, tracked)
            found = self._nearest_of(tracked, tracked.fixes, mean, covariance)
        if found and not rank:
            tracked.chosen = found.fix
        return found

    def _nearest_of(
        self, tracked: TrackedFrame, fixes: list[Fix], mean: Array, covariance: Array
    ) -> _Measured | None:
        found = []
        for fix in fixes:
            state, own = self._state_of(tracked, fix)
            step = manifold.minus(state[None], _FIRST, np.ascontiguousarray(mean), self._kinds)[
                :, 0
            ]
            square = step @ np.linalg.solve(covariance + own + np.diag(self.radii**2), step)
            found.append(_Measured(fix, state, own, step, float(square)))
        near = [each for each in found if each.square < GATE]
        return max(near, key=lambda each: PER_SHARE * each.fix.share - each.square, default=None)

    def _state_of(self, tracked: TrackedFrame, fix: Fix) -> tuple[Array, Array]:
        """At the frame's stamp, with its covariance."""
        state, covariance = tracked.body.state(
            fix.pose.stepped(self.lag * tracked.move), fix.covariance
        )
        return state, covariance + np.diag((OWN_SHARE * self.sigma) ** 2)

    def _search(self, reading: View, tracked: TrackedFrame) -> None:
        def suggested() -> list[int]:
            states = self.states[reading.shortlist[:SUGGESTED_VIEWS]]
            return [int(self.views.gaps(self.pose_at(each)).argmin()) for each in states]

        tracked.search(suggested)

    @cached_property
    def _locator(self) -> Locator:
        return Locator(self.views)


def _factor(found: _Measured, prior: Array) -> tuple[Array, Array]:
    """Its gradient and information. After a jerk that training never had, the pose leads."""
    step, information = found.step, np.linalg.inv(found.covariance)
    surprise = step @ np.linalg.solve(prior + found.covariance, step) / (JERK * len(step))
    pull = np.linalg.solve(prior, step) * (1 - 1 / surprise) if surprise > 1 else 0.0
    return information @ step + pull, information


def _share(fix: Fix) -> float:
    return fix.share


def _novelty(fix: Fix) -> float:
    if fix.share:
        return 2 * FOLLOWED * max(1 - fix.share / SURE_SHARE, 0.0)
    return min(FOLLOWED + (1 - FOLLOWED) * fix.drift / LONGEST_DRIFT, MOST_NOVELTY)

"""The camera kernel: a frame's cosine with the training frames, at the shift that suits best.

How high a cosine is depends on the light and the season. So it counts by how far it stands above
those of a fixed cohort of frames from all along the route.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

from kbr_filter.base.arrays import Array, require_shape
from kbr_filter.base.errors import KbrError
from kbr_filter.compiled.neighbours import arrange, nearest, nearest_to_each
from kbr_filter.compiled.numbering import numbered
from kbr_filter.data.layout import CAMERA_KIND, Layout
from kbr_filter.data.measurements import measurement_of
from kbr_filter.geometry import manifold
from kbr_filter.inference.spaces import StateSpace
from kbr_filter.sensors.answers import Comparison, Evidence, Expectation, Moves, Scores
from kbr_filter.sensors.camera.cells import (
    WIDTH,
    Codes,
    best_shifts,
    cosine,
    encoded,
    lifted,
)
from kbr_filter.sensors.camera.detail import fine_detail
from kbr_filter.sensors.camera.expectations import expectation
from kbr_filter.sensors.camera.frame import Frame
from kbr_filter.sensors.camera.keys import key_of
from kbr_filter.sensors.camera.scene import Scene
from kbr_filter.sensors.sample_kernel import MEAN_MEMORY, SampleKernel, gaussian_gram, running_mean

# A frame with this cosine to the last one used is no new evidence.
REPEAT = 0.85
# A real frame has noise. Only a driver that fills its rate sends one again, and only so often.
MOST_COPIES = 2
# A frame with no stronger edge is blank, as in the dark.
BLANK = 0.01
COHORT, SHORTLIST, SCANNED_KEYS = 48, 32, 4096
# The log likelihood per standard score, of a shifted frame and of a warped one.
SHARPNESS, WARPED_SHARPNESS, HIGHEST_SCORE = 1.5, 2.0, 6.0
# A pose that no frame shows still gets this share of the usual best score.
UNSEEN_SHARE = 0.55
# A state is judged by its nearest frames, which fade over this many spacings.
NEAREST, FADING = 3, 15.0
MOVE_SHARPNESS = 30.0
# Novelty is 1 where the fine detail's cosine is this many times that of unrelated frames.
CHANCE_MARGIN = 1.35
VERIFIED_FRAMES, GATED_FRAMES = 3, 24
# A match near a Gaussian is used from this standard score on.
GATE = 1.0
# While the view does not change, the robot has not moved more than this many spacings.
UNNOTICED = 0.5
# Speeds that a change of view is judged at, relative to the teacher's.
SEEN_SPEEDS = np.arange(-1.5, 3.1, 0.25)
# Noise after a spacing of driving without odometry: in the teacher's speeds, spacings and radians.
ACCELERATION, SIDESTEP, TURN_NOISE = 0.25, 0.15, 0.04
# At a novelty of 1, the best of many far frames is this much ahead by chance, in log likelihood.
CHANCE_GAIN = 4.0
# The likeness of two frames falls by e over so many spacings.
LIKENESS_WAY = 3.0
# Stored frames that are up to so many rows apart are of one visit to a place.
ONE_VISIT = 10


class Matches(NamedTuple):
    """A frame against n training frames, and the steps (n, d) from their states that it shows."""

    log_likelihood: Array
    steps: Array


class View(NamedTuple):
    """A live frame, and what the next one needs to know of those before.

    `cells` are as given, and `live` is them centred on `mean` and `lifted`. `before` is the last
    frame's `live`. `level` and `spread` are the cohort's cosines, and `usual` the mean best score.
    `newest` are the cells that came last, for the `copies`-th time again. A kernel that knows
    points adds its `tracked` of them.
    """

    cells: Array
    live: Array
    before: Array | None
    mean: Array
    number: int
    is_repeat: bool
    shortlist: Array
    level: float
    spread: float
    usual: float
    newest: Array
    copies: int = 0
    tracked: Any = None


@dataclass(frozen=True)
class CameraKernel(SampleKernel):
    """The camera that is the layout's `sensor`. It has a frame at each state.

    A frame is its centred cells as `bytes`, and its row of `keys`; `basis` and its `gains` give a
    live one's key. `turns` (2, d) are the body-frame rotation per cell of shift and lift. In units
    of `scales`, a step of 1 changes the view about as much in any direction. `chance` is the cosine
    of the fine detail of unrelated frames.
    """

    sensor: int
    space: StateSpace
    states: Array
    scales: Array
    mean: Array
    bytes: Array
    basis: Array
    gains: Array
    keys: Array
    turns: Array
    chance: float
    scene: Scene | None

    novelty_limit = 1.05
    reads_previous = True

    def __post_init__(self) -> None:
        require_shape("the frames' states", self.states, None, self.space.dim)
        require_shape("the camera's scales", self.scales, self.space.tangent_dim)
        require_shape("the mean frame", self.mean, WIDTH)
        require_shape("the frames", self.bytes, len(self.states), WIDTH)
        require_shape("the keys' basis", self.basis, None, WIDTH)
        require_shape("the keys' gains", self.gains, len(self.basis))
        require_shape("the keys", self.keys, len(self.states), len(self.basis))
        require_shape("the turn per cell", self.turns, 2, self.space.tangent_dim)
        if self.scene:
            require_shape("the columns' depths", self.scene.inverse_depth, len(self.states), None)
        are_bytes = all(
            each.dtype == np.int8 and each.flags.c_contiguous for each in (self.bytes, self.basis)
        )
        if not (are_bytes and len(self.states) and self.chance > 0):
            raise KbrError("the camera has no frames, or they are not bytes")

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    @property
    def search_turns(self) -> int:
        return -(-len(self.keys) // SCANNED_KEYS)

    @property
    def sample_states(self) -> Array:
        return self.states

    @property
    def places_beside(self) -> bool:
        return self.scene is not None

    @property
    def radii(self) -> Array:
        return self.scales

    def require_sizes(self, layout: Layout, samples: int) -> None:
        if self.sensor not in layout.of_kind(CAMERA_KIND) or layout.space.dim != self.space.dim:
            raise KbrError("the camera does not fit the observation and the state")

    def example(self, layout: Layout) -> dict[int, Any]:
        return {self.sensor: Frame(np.maximum(self.bytes[0], 0).view(np.uint8))}

    def read(self, observation: Array, previous: View | None) -> View | None:
        if (measured := measurement_of(observation, self.sensor)) is None:
            return None
        cells, mean = measured.value.shades, previous.mean if previous else self.mean
        if previous and cosine(cells - mean, previous.cells - mean) > REPEAT:
            copies = (previous.copies + 1) * np.array_equal(cells, previous.newest)
            return previous._replace(is_repeat=True, newest=cells, copies=copies)
        count = previous.number + 1 if previous else 1
        mean = running_mean(mean, cells, count)
        live = lifted(cells - mean)
        shortlist = self._shortlist(live[1], count)
        cosines = best_shifts(live, self._codes, np.concatenate([self._cohort, shortlist[:4]]))[0]
        cohort = cosines[: len(self._cohort)]
        level = cohort.sum() / len(cohort)
        spread = math.sqrt(math.fsum((cohort - level) ** 2) / len(cohort)) + 1e-6
        usual = previous.usual if previous else 0.0
        usual += (min((cosines.max() - level) / spread, HIGHEST_SCORE) - usual) / min(
            count, MEAN_MEMORY
        )
        before = previous.live if previous else None
        return View(cells, live, before, mean, count, False, shortlist, level, spread, usual, cells)

    def unchanged_for(self, reading: View) -> float | None:
        return UNNOTICED if reading.is_repeat else None

    def is_stuck(self, reading: View) -> bool:
        return reading.copies > MOST_COPIES and reading.cells.max() >= BLANK

    def compare(self, reading: View, rows: Array) -> Comparison:
        log_likelihood, steps = self.match(reading, rows)
        return Comparison(
            -2 * log_likelihood,
            lambda some, weights, _: self.novelty(reading, rows[some], weights),
            lambda some: self._frames_gram(reading, rows[some]),
            steps=steps,
        )

    def gram(self, reading: View, states: Array) -> Array:
        """A state would show its nearest frame, warped by the step from where that was taken."""
        rows = self._nearest(states, 1)[1][:, 0]
        used, frames = np.unique(rows, return_inverse=True)
        warps = self.space.minus(states, self.states[rows]) / self.scales
        return self._frames_gram(reading, used)[np.ix_(frames, frames)] * gaussian_gram(warps.T)

    def _frames_gram(self, reading: View, rows: Array) -> Array:
        frames = self.bytes[rows].astype(np.float32)
        cosines = frames @ frames.T * np.outer(*[self._codes[1][rows]] * 2)
        return np.exp(SHARPNESS * (np.minimum(cosines, 1) - 1) / reading.spread)

    def selection_bias(self, novelty: float) -> float:
        return CHANCE_GAIN * min(novelty, 1.0) ** 2

    def shortlist(self, reading: View) -> Array:
        return reading.shortlist

    def match(self, reading: View, rows: Array) -> Matches:
        cosines, shifts = best_shifts(reading.live, self._codes, rows)
        steps = shifts @ self.turns
        if self.space.quaternion:
            steps[:, -3:] = Rotation.from_quat(self.states[rows, -4:]).apply(steps[:, -3:])
        scores = np.minimum((cosines - reading.level) / reading.spread, HIGHEST_SCORE)
        return Matches(SHARPNESS * scores, steps)

    def novelty(self, reading: View, rows: Array, weights: Array) -> float:
        if reading.cells.max() < BLANK:
            return 1.5  # A blank frame, once centred, is the mean's negative and fits by chance.
        heaviest = np.argsort(-weights)[:VERIFIED_FRAMES]
        details = fine_detail(np.vstack([reading.live[1], self.bytes[rows[heaviest]]]))
        cosines = best_shifts(lifted(details[0]), encoded(details[1:]), np.arange(len(heaviest)))[0]
        fit = cosines @ weights[heaviest] / (weights[heaviest].sum() * CHANCE_MARGIN * self.chance)
        return max(1.5 - fit / 2, 0.0)

    def score(self, reading: View, states: Array) -> Scores:
        distances, rows = self._nearest(states, NEAREST)
        if self.scene:
            cosines = self.scene.cosines(reading.live, self._codes, self.states, states, rows)
        else:
            used, frames = numbered(rows)
            cosines = best_shifts(reading.live, self._codes, used)[0][frames]
        cosines *= np.exp(-0.5 * (distances / FADING) ** 2)
        # numpy is slow to reduce along a short last axis.
        cosines = np.ascontiguousarray(cosines.T)
        scores = ((cosines.max(axis=0) + cosines.mean(axis=0)) / 2 - reading.level) / reading.spread
        log_likelihood = WARPED_SHARPNESS * np.maximum(scores, UNSEEN_SHARE * reading.usual)
        return Scores(log_likelihood, np.maximum(reading.usual - scores, 0))

    def moves(self, reading: View, stride: Array) -> Moves | None:
        if self.scene is None or reading.before is None:
            return None
        position, before = self.space.position, encoded(reading.before[1:2])
        strides = np.outer(SEEN_SPEEDS, stride[position])
        turns, cosines = self.scene.move_cosines(reading.live, before, strides)
        root = math.sqrt(np.linalg.norm(stride[position] / self.scales[position]))
        noise = np.full(3, TURN_NOISE)
        noise[position] = SIDESTEP * self.scales[position]
        agility = ACCELERATION * root + (SEEN_SPEEDS[1] - SEEN_SPEEDS[0]) / 4
        return Moves(SEEN_SPEEDS, turns, MOVE_SHARPNESS * cosines, agility, root * noise)

    def draw(self, reading: View, states: Array, noise: Array) -> Array:
        """A reading is a frame's likeness to each stored one nearby, and its shift from the best.

        At a state, the likeness falls with the way to each of those frames.
        """
        middle = self.space.mean(states, np.full(len(states), 1 / len(states)))
        rows = self._nearest(middle[None], GATED_FRAMES)[1][0]
        fits, steps = self.match(reading, rows)
        if reading.is_repeat:
            return noise[:0]
        shifted = self.space.plus(self.states[rows], steps)
        ways = cdist(*(self.space.embed(each, self.scales) for each in (shifted, states)))
        likeness = _standardised(np.exp(-ways / LIKENESS_WAY)) - _standardised(fits[:, None])
        turns = self.space.minus(states, shifted[fits.argmax()]) / self.scales
        offsets = np.vstack([likeness, turns.T[self.space.turning_axes]])
        return offsets + noise[: len(offsets)]

    def expectation(self, is_free: bool) -> Expectation:
        return expectation(self.space, self.scales, is_free)

    def propose(self, reading: View, turn: int) -> Array:
        found = self.match(reading, reading.shortlist)
        best = np.argsort(-found.log_likelihood, kind="stable")[:NEAREST]
        return self.space.plus(self.states[reading.shortlist[best]], found.steps[best])

    def refine(self, reading: View, means: Array, covariances: Array) -> Evidence:
        """The frames that match near each Gaussian, averaged, are a measurement of the state."""
        d, found = self.space.tangent_dim, []
        for mean, rows, covariance in zip(
            means, self._nearest(means, GATED_FRAMES)[1], covariances, strict=True
        ):
            matches, noise = self.match(reading, rows), np.diag(self.scales**2)
            offsets = self.space.minus(self.space.plus(self.states[rows], matches.steps), mean)
            squares = np.sum(
                offsets * np.linalg.solve(covariance[:d, :d] + 4 * noise, offsets.T).T, axis=1
            )
            posterior = matches.log_likelihood - np.minimum(squares, 1e6) / 2
            weights = np.exp(posterior - posterior.max())
            weights /= weights.sum()
            centred = offsets - weights @ offsets
            accepted = not reading.is_repeat and weights @ matches.log_likelihood > SHARPNESS * GATE
            information = accepted * np.linalg.inv(noise + (centred.T * weights) @ centred)
            likelihood = 0.0 if reading.is_repeat else max(posterior.max(), 0.0)
            novelty = self.novelty(reading, rows, weights)
            factor = information @ (weights @ offsets), information
            found.append((likelihood, novelty, accepted or reading.is_repeat, *factor))
        return Evidence(*map(np.array, zip(*found, strict=True)))

    def remoteness(self, state: Array) -> float:
        return self.spacings_away(state) / FADING

    def spacings_away(self, state: Array) -> float:
        _, points, axes = self._tree
        query = manifold.embed(state, self._kinds, self.scales, points.shape[1])[0]
        return math.sqrt(min(nearest(points, axes, 0, len(points), query, 1)[1].item(), 1e24))

    def likeness(self, rows: Array) -> Array:
        """Each of those frames' best cosine with a frame of its place from an earlier visit."""
        found = np.zeros(len(rows))
        for n, near in enumerate(self._nearest(self.states[rows], 2 * GATED_FRAMES)[1]):
            if len(earlier := near[near < rows[n] - ONE_VISIT]):
                found[n] = best_shifts(lifted(self.bytes[rows[n]]), self._codes, earlier)[0].max()
        return found

    def with_only(self, rows: Array) -> "CameraKernel":
        scene = self.scene and replace(self.scene, inverse_depth=self.scene.inverse_depth[rows])
        parts = {name: getattr(self, name)[rows] for name in ("states", "bytes", "keys")}
        return replace(self, scene=scene, **parts)

    def _nearest(self, states: Array, count: int) -> tuple[Array, Array]:
        order, points, axes = self._tree
        queries = self.space.embed(states, self.scales)
        rows, squares = nearest_to_each(points, axes, 0, len(points), queries, count)
        return np.sqrt(np.minimum(squares, 1e24)), order[rows]

    def _shortlist(self, frame: Array, turn: int) -> Array:
        """The frames with the nearest keys, best first. A large model's frames take turns."""
        stride = self.search_turns
        similarity = self._keys_by_turn[turn % stride] @ key_of(frame, self.basis, self.gains)
        best = np.argpartition(-similarity, min(SHORTLIST, len(similarity)) - 1)[:SHORTLIST]
        return turn % stride + stride * best[np.argsort(-similarity[best], kind="stable")]

    @cached_property
    def _codes(self) -> Codes:
        squares = [
            np.einsum("ij,ij->i", part, part, dtype=np.int64)
            for part in np.array_split(self.bytes, math.ceil(len(self.bytes) / 1000))
        ]
        return Codes(self.bytes, 1 / np.sqrt(np.maximum(np.concatenate(squares), 1)))

    @cached_property
    def _keys_by_turn(self) -> list[Array]:
        stride = self.search_turns
        return [np.ascontiguousarray(self.keys[turn::stride]) for turn in range(stride)]

    @cached_property
    def _kinds(self) -> Array:
        return manifold.coordinate_kinds(self.space)

    @cached_property
    def _cohort(self) -> Array:
        return cohort_of(len(self.states))

    @cached_property
    def _tree(self) -> tuple[Array, Array, Array]:
        """The frames in the order of a k-d tree, their embedded states, and its split axes."""
        points = self.space.embed(self.states, self.scales)
        order, axes = arrange(points)
        return order, points[order], axes


def cohort_of(frames: int) -> Array:
    return np.unique(np.linspace(0, frames - 1, COHORT).astype(np.int64))


def _standardised(columns: Array) -> Array:
    """Another day lowers every likeness, so only their pattern counts."""
    return (columns - columns.mean(axis=0)) / (columns.std(axis=0) + 1e-12)

"""Fits a camera's kernel to the frames of the training passes, in their order."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrError
from kbr_filter.base.limits import require_few_frames
from kbr_filter.data.layout import CAMERA_KIND, Layout
from kbr_filter.data.measurements import Observations
from kbr_filter.inference.spaces import StateSpace
from kbr_filter.sensors.camera.cells import WIDTH, Codes, best_shifts, encoded, lifted, unit
from kbr_filter.sensors.camera.detail import fine_detail
from kbr_filter.sensors.camera.frame import Frame
from kbr_filter.sensors.camera.kernel import CameraKernel, View, cohort_of
from kbr_filter.sensors.camera.keys import byte_basis
from kbr_filter.sensors.camera.surveying import NEIGHBOURS, fit_inverse_depths, fit_scene
from kbr_filter.sensors.kernel import SensorKernel
from kbr_filter.sensors.learner import Learner, Pairs
from kbr_filter.sensors.sample_kernel import MEAN_PRIOR

# A training frame with this cosine to the last one kept shows nothing new.
SAME_VIEW = 0.9
# The spacing is the usual step between frames, but at least this share of the way over which
# their cosine falls to a half. A turn of one radian counts as FACING spacings.
SPACING_SHARE, FACING = 0.4, 6.0
# Frames that are compared with their neighbours; the first four of those measure the turn.
PROBES, PROBE_STEPS = 200, np.array([-2, -1, 1, 2, 4, 8, 16])
# With fewer radians per cell, the route did not turn enough to show the lens.
LEAST_TURN = 0.01
# A held-out frame is covered by a training frame within this many spacings.
COVERED = 3.0
BATCH = 1000


@dataclass(frozen=True)
class CameraLearner(Learner):
    sensors: tuple[int, ...]
    notes: tuple[str, ...]
    space: StateSpace

    reaches_far = False

    def distinct(self, observations: Observations, most_alike: float = SAME_VIEW) -> Array:
        frames = observations.values(self.sensors[0], rows := observations.rows_of(self.sensors[0]))
        if not len(rows):
            return rows
        mean, kept, last = _some(frames).mean(axis=0), [], np.zeros(WIDTH, np.float32)
        for row, frame in zip(rows, frames, strict=True):
            if (own := unit(frame.shades - mean)) @ last < most_alike:
                kept.append(row)
                last = own
        return np.array(kept)

    def fit(self, pairs: Pairs) -> CameraKernel:
        some = _some(frames := self._sampled(pairs))
        mean = some.mean(axis=0)
        basis, gains = byte_basis(some - mean)
        codes, keys = _stored(frames, mean, basis.T * gains)
        route = _Route(self.space, pairs.states[pairs.samples], pairs.passes[pairs.samples], codes)
        scene = None
        if (
            self.space.is_planar_pose
            and abs(turn := route.turns[0, self.space.heading]) > LEAST_TURN
        ):
            axes = np.array([*self.space.position, self.space.heading], np.int64)
            scene = fit_scene(
                codes, route.states, axes, route.neighbours(), float(turn), route.spacing
            )
        return CameraKernel(
            sensor=self.sensors[0],
            space=self.space,
            states=route.states,
            scales=route.scales(),
            mean=mean,
            bytes=codes.bytes,
            basis=basis,
            gains=gains,
            keys=keys,
            turns=route.turns,
            chance=_chance(codes),
            scene=scene,
        )

    def extended(self, kernel: CameraKernel, pairs: Pairs) -> CameraKernel:
        """With these samples' frames after its own. Like live ones, they lose their day's mean."""
        own = _some(frames := self._sampled(pairs)).mean(axis=0)
        mean = kernel.mean + (own - kernel.mean) * len(frames) / (len(frames) + MEAN_PRIOR)
        codes, keys = _stored(frames, mean, kernel.basis.T * kernel.gains)
        states = pairs.states[pairs.samples]
        if scene := kernel.scene:
            route = _Route(self.space, states, pairs.passes[pairs.samples], codes)
            route.spacing = kernel.scales.item(scene.axes[0])
            poses = np.ascontiguousarray(states[:, scene.axes])
            more = fit_inverse_depths(scene.lens, codes, poses, route.neighbours(), route.spacing)
            scene = replace(scene, inverse_depth=np.vstack([scene.inverse_depth, more]))
        return replace(
            kernel,
            states=np.vstack([kernel.states, states]),
            bytes=np.vstack([kernel.bytes, codes.bytes]),
            keys=np.vstack([kernel.keys, keys.astype(kernel.keys.dtype)]),
            scene=scene,
        )

    def covers(self, kernel: SensorKernel, state: Array, reading: View) -> bool:
        return isinstance(kernel, CameraKernel) and kernel.spacings_away(state) < COVERED

    def _sampled(self, pairs: Pairs) -> list[Frame]:
        """Each sample's frame. One without takes the next."""
        if not len(rows := pairs.observations.rows_of(self.sensors[0])):
            raise KbrError("a camera has no frame in a long part of the log; cut that part off")
        rows = rows[np.minimum(np.searchsorted(rows, pairs.samples), len(rows) - 1)]
        return pairs.observations.values(self.sensors[0], rows)


def _some(frames: list[Frame]) -> Array:
    return np.array([each.shades for each in frames[:: len(frames) // BATCH + 1]])


def _stored(frames: list[Frame], mean: Array, to_key: Array) -> tuple[Codes, Array]:
    """Their codes and their keys."""
    codes = Codes(np.empty((len(frames), WIDTH), np.int8), np.empty(len(frames)))
    keys = np.empty((len(frames), to_key.shape[1]), np.result_type(np.float32, to_key))
    for batch in np.array_split(np.arange(len(frames)), len(frames) // BATCH + 1):
        centred = np.array([frames[at].shades - mean for at in batch], np.float32)
        codes.bytes[batch], codes.scales[batch] = encoded(centred)
        keys[batch] = unit(centred @ to_key)
    return codes, keys


class _Route:
    """What neighbouring frames say: how fast the view changes, and how a turn shifts it."""

    def __init__(self, space: StateSpace, states: Array, passes: Array, codes: Codes) -> None:
        self._space, self.states = space, states
        self._first = np.searchsorted(passes, passes)
        self._last = np.searchsorted(passes, passes, side="right") - 1
        steps = np.linalg.norm(space.minus(states[1:], states[:-1])[:, space.error_axes], axis=1)
        steps *= np.diff(passes) == 0
        self._arc = np.cumsum(np.r_[0.0, steps + 1e-9])
        probes = np.random.default_rng(0).permutation(len(states))[:PROBES]
        others = self._on_pass(probes, probes[:, None] + PROBE_STEPS)
        found = [
            best_shifts(lifted(codes.bytes[row]), codes, near)
            for row, near in zip(probes, others, strict=True)
        ]
        cosines, shifts = map(np.array, zip(*found, strict=True))
        ways = np.median(np.abs(self._arc[others] - self._arc[probes, None]), axis=0)[2:]
        half = np.interp(-0.5, np.maximum.accumulate(-np.median(cosines, axis=0)[2:]), ways)
        usual = np.median(steps[steps > 0]) if steps.any() else 1.0
        self.spacing = float(max(usual, SPACING_SHARE * half))
        self.turns = self._fit_turns(
            probes.repeat(4), others[:, :4].ravel(), shifts[:, :4].reshape(-1, 2)
        )

    def scales(self) -> Array:
        space = self._space
        scales = np.full(space.tangent_dim, 1 / FACING)
        scales[space.to_tangent(space.plain)] = self.states[:, space.plain].std(axis=0) + 1e-9
        scales[space.error_axes] = self.spacing
        return scales

    def neighbours(self) -> Array:
        goals = self._arc[:, None] + NEIGHBOURS * self.spacing
        return self._on_pass(np.arange(len(self._arc)), np.searchsorted(self._arc, goals))

    def _on_pass(self, rows: Array, others: Array) -> Array:
        return np.clip(others, self._first[rows, None], self._last[rows, None])

    def _fit_turns(self, rows: Array, others: Array, shifts: Array) -> Array:
        """A robust regression, since some shifts are mismatches."""
        space, weights = self._space, np.ones((len(rows), 1))
        turns = space.minus(self.states[rows], self.states[others])
        turns[:, space.to_tangent(space.plain)] = 0
        if space.quaternion:
            turns[:, -3:] = Rotation.from_quat(self.states[others, -4:]).inv().apply(turns[:, -3:])
        for _ in range(10):
            gains = np.linalg.solve(
                shifts.T @ (weights * shifts) + np.eye(2), shifts.T @ (weights * turns)
            )
            misses = np.linalg.norm(turns - shifts @ gains, axis=1, keepdims=True)
            weights = 1 / (1 + (misses / (2 * np.median(misses) + 1e-9)) ** 2)
        return gains


def _chance(codes: Codes) -> float:
    details = fine_detail(codes.bytes[cohort_of(len(codes.bytes))])
    stored, rows = encoded(details), np.arange(len(details))
    return max(
        float(np.median([best_shifts(lifted(each), stored, rows)[0] for each in details])), 1e-3
    )


def camera_learners(layout: Layout, observations: Observations) -> list[CameraLearner]:
    for at in (cameras := layout.of_kind(CAMERA_KIND)):
        require_few_frames(layout.sensors[at].name, len(observations.rows_of(at)))
    return [CameraLearner((at,), (), layout.space.canonical) for at in cameras]

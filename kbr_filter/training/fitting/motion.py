"""Fits how the state moves: the persistence of its velocity, and odometry's gain and noise."""

from dataclasses import replace

import numpy as np
from scipy.optimize import nnls

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrError
from kbr_filter.data.layout import MotionForm
from kbr_filter.geometry import manifold
from kbr_filter.geometry.manifold import coordinate_kinds
from kbr_filter.motion import kinematics
from kbr_filter.motion.model import Motion, nominal_gains
from kbr_filter.motion.odometry import body_increments
from kbr_filter.training.pairs.corpus import Corpus

VELOCITY_LAG = 5
# Odometry is compared with the truth over about this long, so that the truth's jitter fades.
WINDOW_SECONDS = 1.0
# Wheels slip at least this much, as a standard deviation over a given way: a share of the way, the
# heading in radians, and the heading after a radian of turning.
LEAST_SLIP, LEAST_VEER, LEAST_TURN_SLIP = 0.1, 0.015, 0.05
# Two drives' odometry differs by at least this much in a step, in metres and in radians.
LEAST_STRAY = 0.008, 0.002
# A drive may be so many times as fast as training's. If its swerves were not allowed for, they
# would be taken for changes of speed where nothing else shows that.
FASTER = 2.5
# Odometry that leaves less than this share of the true motion unexplained is the truth itself.
SAME_AS_TRUTH = 1e-3


def fit_motion(corpus: Corpus, form: MotionForm, may_be_taught: bool) -> Motion:
    """If the route `may_be_taught` by odometry alone, exact odometry is not taken at its word."""
    space, samples, period = corpus.space, corpus.samples, corpus.period
    constants = np.zeros((space.tangent_dim, kinematics.COLUMNS))
    tiny = (1e-5 * corpus.scales) ** 2
    velocities = samples.velocities
    variance = np.mean(velocities**2, axis=0) + tiny / period**2
    paired = samples.segment[VELOCITY_LAG:] == samples.segment[:-VELOCITY_LAG]
    changes = (velocities[VELOCITY_LAG:] - velocities[:-VELOCITY_LAG])[paired]
    forgotten = np.mean(changes**2, axis=0) / (2 * variance) if paired.any() else 1.0
    lag = VELOCITY_LAG * period
    constants[:, kinematics.PERSISTENCE] = -lag / np.log(1 - np.clip(forgotten, 1e-3, 0.99))
    constants[:, kinematics.SPEED_VARIANCE] = variance
    left = body_increments(space, samples.states, samples.successors) - velocities * period
    constants[:, kinematics.JITTER] = (_trimmed_mean(left**2) + tiny) / period
    if corpus.has_odometry:
        gains, noise = _fit_odometry(corpus)
        noise[:, 0] += tiny / period
        is_turn = coordinate_kinds(space) >= manifold.ANGLE
        noise[np.where(is_turn, not form.has_turn, not form.has_speed)] = 0.0
        constants[:, kinematics.ODOMETRY_NOISE : kinematics.ODOMETRY_GAIN] = noise
        constants[:, kinematics.ODOMETRY_GAIN :] = gains
        if may_be_taught and _is_the_truth(corpus):
            return with_least_slip(Motion(space, constants), 0.3)
    return Motion(space, constants)


def _is_the_truth(corpus: Corpus) -> bool:
    """As when odometry is the state. On another drive it will not be so exact."""
    truth, readings, _ = _windows(corpus)
    misses = truth - readings @ nominal_gains(coordinate_kinds(corpus.space)).T
    return bool(
        np.median(np.abs(misses).sum(axis=1)) < SAME_AS_TRUTH * np.abs(truth).sum(axis=1).mean()
    )


def with_least_slip(motion: Motion, way: float) -> Motion:
    """The motion with at least the noise that wheels have over `way` metres."""
    constants, is_turn = motion.constants.copy(), motion.kinds >= manifold.HEADING
    per_metre = np.where(is_turn, LEAST_VEER**2 / way, LEAST_SLIP**2 * way)
    least = np.column_stack([per_metre, is_turn * LEAST_TURN_SLIP**2])
    noise = constants[:, kinematics.ODOMETRY_NOISE + 1 : kinematics.ODOMETRY_GAIN]
    np.maximum(noise, least, out=noise)
    return replace(motion, constants=constants)


def with_least_stray(motion: Motion, period: float) -> Motion:
    """For a sensor that is exact enough to feel that the next drive's wheels, or speed, differ."""
    constants, is_turn = motion.constants.copy(), motion.kinds >= manifold.HEADING
    noise, least = constants[:, kinematics.ODOMETRY_NOISE], np.where(is_turn, *LEAST_STRAY[::-1])
    np.maximum(noise, (noise > 0) * least**2 / period, out=noise)
    swerves = (noise == 0) & ~is_turn
    swerves[np.argmax(constants[:, kinematics.SPEED_VARIANCE] * ~is_turn)] = False
    constants[swerves, kinematics.SPEED_VARIANCE : kinematics.ODOMETRY_NOISE] *= FASTER**2
    return replace(motion, constants=constants)


def _trimmed_mean(squares: Array) -> Array:
    return np.minimum(squares, np.percentile(squares, 99, axis=0)).mean(axis=0)


def _windows(corpus: Corpus) -> tuple[Array, Array, Array]:
    """Per window: the true increment; odometry's and the time; the time, metres and radians."""
    steps, samples = corpus.steps, corpus.samples
    increments = np.nan_to_num(steps.increments[:, :6])
    dt = np.maximum(np.diff(steps.t, prepend=steps.t[0]), 0)
    sizes = [np.linalg.norm(part, axis=1) for part in (increments[:, :3], increments[:, 3:])]
    unknown = np.isnan(steps.increments[:, 0])
    totals = np.cumsum(np.column_stack([increments, dt, *sizes, unknown]), axis=0)[samples.row]
    truth = np.zeros_like(samples.velocities)
    truth[1:] = np.cumsum(body_increments(corpus.space, samples.states[:-1], samples.states[1:]), 0)
    for lag in (max(round(WINDOW_SECONDS / corpus.period), 1), 1):
        sums = totals[lag:] - totals[:-lag]
        whole = (samples.segment[lag:] == samples.segment[:-lag]) & (sums[:, -1] == 0)
        if whole.sum() >= 10:
            return (truth[lag:] - truth[:-lag])[whole], sums[whole, :7], sums[whole, 6:9]
    raise KbrError("the motion is missing from almost every row that has a state; leave it out")


def _fit_odometry(corpus: Corpus) -> tuple[Array, Array]:
    truth, readings, efforts = _windows(corpus)
    gains = nominal_gains(coordinate_kinds(corpus.space))
    noise = np.zeros((len(gains), 3))
    # A faint pull to the nominal gain, for directions in which the robot never moved.
    sizes = np.median(readings**2, axis=0)
    ridge = np.diag(1e-3 * len(truth) * (sizes + 1e-2 * sizes[:6].max()) + 1e-12)
    for axis, nominal in enumerate(gains.copy()):
        residuals = excess = truth[:, axis] - readings @ nominal
        for _ in range(6):
            weights = 1 / (1 + residuals**2 / (25 * np.median(residuals**2) + 1e-18))
            weighted = readings.T * weights
            correction = np.linalg.solve(weighted @ readings + ridge, weighted @ excess)
            residuals = excess - readings @ correction
        gains[axis] += correction
        usual = np.abs(residuals) <= np.percentile(np.abs(residuals), 99)
        noise[axis] = nnls(efforts[usual], residuals[usual] ** 2)[0]
        noise[axis, 0] += 0.05 * np.mean(residuals[usual] ** 2) / np.mean(efforts[:, 0])
    return gains, noise

"""Fits an IMU's noises, biases and delay, and whether the vehicle slides.

The truth is the only sensor here, and the constants are those that best predict its next position.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.spatial.transform import Rotation

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrError
from kbr_filter.data.layout import Layout
from kbr_filter.data.runs import Run
from kbr_filter.filters.navigation.aided import Aided
from kbr_filter.filters.navigation.loops import LOG_LIKELIHOOD, WORST
from kbr_filter.motion import strapdown
from kbr_filter.motion.inertial import USUAL_SLIP, Imu
from kbr_filter.motion.interface import INNOVATION, VARIANCE
from kbr_filter.motion.model import Motion
from kbr_filter.motion.odometry import increments_of
from kbr_filter.motion.preintegration import (
    GRAVITY,
    IMU_SECONDS,
    KICK,
    TURN,
    WHEEL_SECONDS,
    WIDTH,
    composed,
)
from kbr_filter.sensors.direct.ridge import deviation
from kbr_filter.training.navigation.alignment import aligned
from kbr_filter.training.pairs.corpus import true_states
from kbr_filter.training.tuning.descent import Constants

# Steps are joined up to this many seconds, and so many of those are replayed.
STEP_SECONDS, MOST_STEPS, FEWEST_STEPS = 0.19, 1500, 10
LONGEST_STEP = 2.0
TRIALS = 200
# A track that the truth contradicts for so many steps starts again.
PATIENCE = 4
# The truth is shown this seldom, in seconds, since an IMU is there to bridge the gaps.
GAP = 1.9
# Many a truth's attitude is made up from its path. So only its heading counts, to so many radians.
TRUE_HEADING = 0.1
# Wheels are supposed if the robot moves across itself by less than this share of its way.
ROLLING = 0.2


# Each constant's usual value, from which it may well differ by a factor of two. Each such factor
# on the delay's stands for DELAY_UNIT seconds.
USUAL = {"force": 0.03, "tilt": 2e-3, "yaw": 1e-3, "force walk": 2e-3, "gyro walk": 3e-5}
USUAL |= {"shake": 1.0, "swing": 1.0, "delay": 1.0}
DELAY_UNIT = 0.025
SLIPS = "ahead", "sideways", "up"
# A bias may be this share of itself away at the next start, and so many times its last deviation.
RESTART_SHARE, RESTART_SIGMAS = 0.5, 3.0
# Where a position shows them, no less is allowed for, in rad/s and m/s².
LEAST_BIASES = 1e-3, 0.05


def _joined(run: Run, layout: Layout) -> Iterator[tuple[Array, Array]]:
    """Each true state with the increment since the last; NaN where a stretch starts."""
    states, increments = (
        true_states([run], layout),
        increments_of(run, layout.motion, with_imu=True),
    )
    dt = np.diff(run.t, prepend=run.t[0])
    is_heard = (increments[:, IMU_SECONDS] > 0) | (dt == 0)
    silences, last = np.cumsum(~is_heard), None
    for row in np.flatnonzero(np.isfinite(states[:, 0])).tolist():
        if (
            last is None
            or silences[row] > silences[last]
            or run.t[row] - run.t[last] > LONGEST_STEP
        ):
            yield states[last := row], np.full(WIDTH, np.nan)
        elif run.t[row] - run.t[last] >= STEP_SECONDS:
            yield states[row], composed(np.nan_to_num(increments[last + 1 : row + 1]))
            last = row


def _liveliest(states: Array, increments: Array) -> slice:
    ways = np.linalg.norm(np.diff(states[:, :3], axis=0), axis=1) * np.isfinite(increments[1:, 0])
    sums = np.cumsum(np.r_[0.0, ways])
    start = int(np.argmax(sums[MOST_STEPS:] - sums[:-MOST_STEPS])) if len(sums) > MOST_STEPS else 0
    return slice(start, start + MOST_STEPS)


def _with(imu: Imu, constants: Constants, speed: list[float]) -> Imu:
    """The noises are those at that usual `speed` and turn rate."""
    still = (1 + constants["shake"] ** 2 + constants["swing"] ** 2) ** -0.5
    return imu.with_rows(
        {
            strapdown.GYRO_NOISE: [still * constants[name] for name in ("tilt", "tilt", "yaw")],
            strapdown.FORCE_NOISE: still * constants["force"],
            strapdown.GYRO_WALK: constants["gyro walk"],
            strapdown.FORCE_WALK: constants["force walk"],
            strapdown.SLIP: [constants.get(name, 0.0) for name in SLIPS],
            strapdown.SHAKE: [constants["shake"] / speed[0], constants["swing"] / speed[1], 0.0],
            strapdown.DELAY: round(DELAY_UNIT * math.log2(constants["delay"]), 3),
        }
    )


class _Replay(NamedTuple):
    """How unlikely the true positions were, and by how much the true headings were missed.

    Then the last hidden part, and its deviations.
    """

    loss: float
    veer: float
    hidden: Array
    deviations: Array


def _replayed(
    aided: Aided, states: Array, increments: Array, metres: float, radians: float
) -> _Replay:
    """With a truth whose position and heading are good to that much."""
    first = np.diag(np.r_[[metres**2] * 3, [TRUE_HEADING**2] * 3, aided.hidden_variance])
    gaussians = states[:1].copy(), np.zeros((1, len(first) - 6)), first[None].copy()
    (state,), (hidden,), (covariance,) = gaussians
    places, heading = np.zeros((1, 3, len(first) + 2)), np.zeros((1, 1, len(first) + 2))
    places[0, :, :3], heading[0, 0, 3:6] = np.eye(3), (up := aided.motion.gravity / -GRAVITY)
    loss, misses, waited, veers = 0.0, PATIENCE, 0.0, []
    for true, increment in zip(states, increments, strict=True):
        if misses >= PATIENCE or np.isnan(increment[0]):
            state[:], misses = true, 0
            covariance[:9], covariance[:, :9] = first[:9], first[:, :9]
            continue
        aided.predict(gaussians, increment[IMU_SECONDS], increment)
        if (waited := waited + increment[IMU_SECONDS]) < GAP:
            continue
        places[0, :, INNOVATION], places[0, :, VARIANCE] = true[:3] - state[:3], metres**2
        fit = aided.take(gaussians, places)[0]
        loss, misses, waited = loss - fit[LOG_LIKELIHOOD], (misses + 1) * (fit[WORST] >= 1), 0.0
        veers.append(aided.minus(true, state)[3:] @ up)
        heading[0, 0, INNOVATION:] = veers[-1], radians**2
        aided.take(gaussians, heading)
    return _Replay(loss, deviation(np.diff(veers)), hidden, np.sqrt(covariance.diagonal()[6:]))


def _as_found(imu: Imu, hidden: Array, deviations: Array, speed: float, is_placed: bool) -> Imu:
    means, sigmas = np.zeros(strapdown.HIDDEN), imu.sigmas.copy()
    learned = slice(strapdown.GYRO_BIAS, strapdown.SLIDES)
    means[learned] = hidden[learned]
    sigmas[learned] = np.minimum(sigmas, RESTART_SIGMAS * deviations)[learned]
    for at, least in zip((strapdown.GYRO_BIAS, strapdown.FORCE_BIAS), LEAST_BIASES, strict=True):
        anew = max(RESTART_SHARE * float(np.abs(means[at : at + 3]).max()), least * is_placed)
        sigmas[at : at + 3] = np.maximum(sigmas[at : at + 3], anew)
    sigmas[:3] = max(speed, 1.0)
    is_held = imu.constants[strapdown.SLIP, 1:].any()
    return replace(imu, means=means, sigmas=sigmas, may_slide=bool(is_held))


def fit_imu(
    runs: Sequence[Run],
    layout: Layout,
    plain: Motion,
    effort: float,
    is_placed: bool,
    tick: Callable[[], None],
) -> Imu:
    """`is_placed` says whether a sensor gives the position, and so can show the biases anew."""
    pairs = [pair for run in runs for pair in _joined(run, layout)]
    states, increments = (np.array(each) for each in zip(*pairs, strict=True))
    states, increments = (each[_liveliest(states, increments)] for each in (states, increments))
    is_whole = np.isfinite(increments[:, 0])
    if (is_whole[1:] & is_whole[:-1]).sum() < FEWEST_STEPS:
        raise KbrError(
            "the IMU and the truth must be recorded together for over "
            f"{FEWEST_STEPS * STEP_SECONDS:.0f} s"
        )
    imu = aligned(Imu.usual(False), states, increments)
    ways = Rotation.from_quat(states[1:, 3:]).inv().apply(np.diff(states[:, :3], axis=0))
    speeds = np.linalg.norm(ways, axis=1) / increments[1:, IMU_SECONDS]
    rates = np.linalg.norm(increments[:, TURN:KICK], axis=1) / increments[:, IMU_SECONDS]
    speed = [float(np.sqrt(np.nanmean(each**2))) + 1e-3 for each in (speeds, rates)]

    def replayed(constants: Constants, radians: float = TRUE_HEADING) -> _Replay:
        aided = Aided(plain, _with(imu, constants, speed), ())
        return _replayed(aided, states, increments, constants["truth"], radians)

    # Third differences leave little of the motion, and 20 times the truth's own variance.
    jitter = float(np.median(np.abs(np.diff(states[:, :3], 3, axis=0)))) / 0.67 / 20**0.5
    usual = USUAL | {"truth": max(jitter, 1e-3)}
    has_wheels = bool(np.nansum(increments[:, WHEEL_SECONDS]))
    ahead, *across = np.abs(ways[is_whole[1:]]).sum(axis=0)
    may_roll = has_wheels or max(across) < ROLLING * ahead
    for name, slip in zip(SLIPS, USUAL_SLIP.tolist(), strict=True):
        if (
            has_wheels
            if name == "ahead"
            else may_roll and replayed(usual | {name: slip}).loss < replayed(usual).loss
        ):
            usual[name] = slip

    def at(point: Array) -> Constants:
        return dict(zip(usual, (2**point * [*usual.values()]).tolist(), strict=True))

    def loss(point: Array) -> float:
        tick()
        return replayed(at(point)).loss + float(point @ point) / 2

    point = np.zeros(len(usual))
    if trials := round(TRIALS * effort):
        options = {"maxiter": max(trials, len(usual) + 2), "rhobeg": 1.0}
        point = minimize(loss, point, method="COBYLA", tol=0.05, options=options).x
    best = at(point)
    # A heading that agrees closely with the gyro shows its bias better.
    last = replayed(best, min(max(replayed(best).veer, 1e-3), TRUE_HEADING))
    return _as_found(_with(imu, best, speed), *last[2:], float(np.nanmax(speeds)), is_placed)


def imu_in_words(imu: Imu) -> str:
    ahead, sideways, _ = imu.constants[strapdown.SLIP]
    delay = imu.constants[strapdown.DELAY, 0]
    return (
        f"an IMU{' and wheels' * bool(ahead)}"
        + f", stamped {abs(delay):g} s {'late' if delay > 0 else 'early'}" * bool(delay)
        + f"; the vehicle {'does not slide' if sideways else 'may move'} sideways"
    )

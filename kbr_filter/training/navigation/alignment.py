"""An IMU's units, its axes on the body and the way down, where those are not as ROS has them."""

import warnings

import numpy as np
from scipy.spatial.transform import Rotation

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrWarning
from kbr_filter.logs.degrees import DEGREE
from kbr_filter.motion import strapdown
from kbr_filter.motion.inertial import Imu
from kbr_filter.motion.preintegration import GRAVITY, IMU_SECONDS, KICK, SHIFT, TURN

# A more far-fetched explanation must leave at most this share of the misfit. A bias explains as
# much as a few degrees do, so smaller turns are left to the filter.
CLEARLY_BETTER, LEAST_TURN = 0.6, np.radians(5)
# Of the misfit: the usual bias of a gyro in rad/s, and of an accelerometer in m/s².
USUAL_RATE, USUAL_FORCE = 0.02, 0.3


def _kabsch(products: Array) -> Array:
    left, _, right = np.linalg.svd(products)
    left[:, -1] *= np.linalg.det(left @ right)
    return left @ right


def aligned(imu: Imu, states: Array, increments: Array) -> Imu:
    """`increments` lead to the true `states`; a row of NaN starts another stretch."""
    dt, attitudes = increments[:, IMU_SECONDS, None], Rotation.from_quat(states[:, 3:])
    velocities = np.diff(states[:, :3], axis=0) / dt[1:]
    span = (dt[1:-1] + dt[2:]) / 2
    rows = np.flatnonzero(np.isfinite(span[:, 0]))
    # Each is a mean over the two steps around a state.
    accelerations = (np.diff(velocities, axis=0) / span)[rows]
    true_rates = ((attitudes[:-2].inv() * attitudes[2:]).as_rotvec() / span / 2)[rows]
    means, body = ((increments[1:-1] + increments[2:]) / span / 2)[rows], attitudes[rows + 1]
    rates, forces = means[:, TURN:KICK], means[:, KICK:SHIFT]
    size = float(np.median(np.linalg.norm(forces, axis=1))) or GRAVITY
    force_unit = next(
        (each for each in (1.0, GRAVITY) if 0.7 < size * each / GRAVITY < 1.4), GRAVITY / size
    )
    rate_unit = min(
        (1.0, DEGREE),
        key=lambda unit: abs(np.log(unit * rates.std() / (true_rates.std() + 1e-4) + 1e-12)),
    )
    rates, forces, down = rates * rate_unit, forces * force_unit, imu.constants[strapdown.DOWN]

    def found_down(turn: Array) -> Array:
        found = np.median(accelerations - body.apply(forces @ turn.T), axis=0)
        found *= GRAVITY / (np.linalg.norm(found) or 1.0)
        nearest = np.round(found / GRAVITY) * GRAVITY
        return nearest if np.linalg.norm(found - nearest) < LEAST_TURN * GRAVITY else found

    def misfit(turn: Array, gravity: Array) -> float:
        parts = (
            true_rates - rates @ turn.T,
            body.inv().apply(accelerations - gravity) - forces @ turn.T,
        )
        sizes = (np.linalg.norm(each, axis=1).mean() for each in parts)
        return float(
            np.prod(
                [own + usual for own, usual in zip(sizes, (USUAL_RATE, USUAL_FORCE), strict=True)]
            )
        )

    by_gyro = true_rates.T @ rates / USUAL_RATE**2
    by_force = body.inv().apply(accelerations - down).T @ forces / USUAL_FORCE**2
    best, of_gyro = (np.eye(3), down), _kabsch(by_gyro)
    for turn, gravity in (
        (_kabsch(by_gyro + by_force), down),
        (np.eye(3), found_down(np.eye(3))),
        (of_gyro, found_down(of_gyro)),
    ):
        best = (turn, gravity) if misfit(turn, gravity) < CLEARLY_BETTER * misfit(*best) else best
    if (angle := Rotation.from_matrix(best[0]).magnitude()) > 0:
        text = (
            f"the IMU is turned by {np.degrees(angle):.0f}° against the truth and tf; the model "
            "allows for that"
        )
        warnings.warn(text, KbrWarning, stacklevel=2)
    gains = np.vstack([best[0] * rate_unit, best[0] * force_unit, best[1]])
    return imu.with_rows(dict(enumerate(gains)))

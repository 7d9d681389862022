"""What the truth says of a log's odometry: whether it is what it was taken for, and in radians."""

from collections.abc import Sequence

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrError
from kbr_filter.data.layout import Layout
from kbr_filter.data.runs import Run
from kbr_filter.inference.spaces import wrap
from kbr_filter.logs.degrees import DEGREE
from kbr_filter.motion.odometry import body_increments

# Each comparison spans so many steps, so that the truth's jitter fades.
WINDOW, MOST_WINDOWS, FEWEST_WINDOWS = 5, 2000, 10
# An odometry pose keeps its angle to the true way by this much, as the length of a mean direction.
AGREEING = 0.5


def _clipped_mean(sizes: Array) -> float:
    return float(np.minimum(sizes, np.percentile(sizes, 95)).mean())


def unexplained(targets: Array, readings: Array) -> float:
    """The share of the targets' variation (n, k) that no linear function of the readings gives."""
    readings = np.column_stack([readings, np.ones(len(readings))])
    weights = np.ones(len(targets))
    for _ in range(3):
        gains = np.linalg.lstsq(readings * weights[:, None], targets * weights[:, None], None)[0]
        misses = np.linalg.norm(targets - readings @ gains, axis=1)
        weights = 1 / np.sqrt(1 + (misses / (3 * np.median(misses) + 1e-12)) ** 2)
    variation = np.linalg.norm(targets - np.median(targets, axis=0), axis=1)
    return _clipped_mean(misses) / (_clipped_mean(variation) + 1e-12)


def _windows(runs: Sequence[Run], layout: Layout) -> tuple[Array, Array]:
    """The true body velocities (n, WINDOW, d), and the readings around them (n, WINDOW + 1, m)."""
    space, order = layout.space.canonical, layout.space.canonical_order
    velocities = [np.empty((0, WINDOW, space.tangent_dim))]
    readings = [np.empty((0, WINDOW + 1, layout.motion_width))]
    for run in runs:
        assert run.motion is not None
        starts = np.arange(0, len(run) - WINDOW, len(run) * len(runs) // MOST_WINDOWS + 1)
        rows = starts[:, None] + np.arange(WINDOW + 1)
        states = layout.space.normalise(
            np.where(run.has_truth[rows, None], run.states[rows], np.nan)
        )
        is_whole = np.isfinite(states.sum(axis=(1, 2))) & np.isfinite(run.motion[rows]).all((1, 2))
        is_whole &= (np.diff(run.t[rows]) > 0).all(axis=1)
        rows, states = rows[is_whole], states[is_whole][..., order]
        ends = (each.reshape(-1, space.dim) for each in (states[:, :-1], states[:, 1:]))
        steps = body_increments(space, *ends).reshape(len(rows), WINDOW, space.tangent_dim)
        velocities.append(steps / np.diff(run.t[rows])[..., None])
        readings.append(run.motion[rows][..., : layout.motion_width])
    return np.concatenate(velocities), np.concatenate(readings)


def require_pose(runs: Sequence[Run], layout: Layout) -> None:
    """Refuse three values that were taken for a planar pose, and do not move as one."""
    if layout.motion_form.pose != 3 or (
        layout.space.heading is None and not layout.space.is_spatial_pose
    ):
        return
    velocities, readings = _windows(runs, layout)
    if len(velocities) < FEWEST_WINDOWS:
        return
    # A pose follows the path's turns as well, so it is fitted through its changes.
    changes = np.diff(readings[..., :3], axis=1)
    ahead = (changes[..., 0] + 1j * changes[..., 1]) * np.exp(-1j * readings[:, 1:, 2])
    moves = np.stack([ahead.real, ahead.imag, wrap(changes[..., 2])], axis=-1).sum(axis=1)
    truth, means = velocities.mean(axis=1), readings[:, 1:, :3].mean(axis=1)
    ways, own = truth[:, layout.space.canonical.position[:2]] @ [1, 1j], moves[:, :2] @ [1, 1j]
    # A pose's changes keep their angle to the true way, however it is mounted.
    turned = np.exp(1j * np.angle(own * ways.conj())) * np.minimum(
        np.abs(ways), _clipped_mean(np.abs(ways))
    )
    if (agreement := np.abs(turned.sum()) / (np.abs(turned).sum() or np.nan)) > AGREEING:
        return
    is_as_fast = (
        0.5 < _clipped_mean(np.hypot(*means[:, :2].T)) / (_clipped_mean(np.abs(ways)) + 1e-12) < 2
    )
    taken = "three motion values are an odometry pose (x, y, yaw), but these"
    if is_as_fast or unexplained(truth, means) < 0.5 * unexplained(truth, moves):
        raise KbrError(f"{taken} move as velocities do; name them, as in --motion vx=A,vy=B,wz=C")
    if agreement < AGREEING / 2:
        raise KbrError(
            f"{taken} do not move as the truth does; name velocities, as in --motion "
            "vx=A,vy=B,wz=C, and give any other sensor as an --observation"
        )


def values_in_degrees(runs: Sequence[Run], layout: Layout) -> list[int]:
    """The indices of the motion's heading and turn rates, if they are in degrees."""
    form, turning = layout.motion_form, layout.space.turning_axes
    if not (form.has_turn and turning):
        return []
    velocities, readings = _windows(runs, layout)
    if len(velocities) < FEWEST_WINDOWS:
        return []
    truth = np.linalg.norm(velocities[..., turning].mean(axis=1), axis=1)
    brisk = truth >= np.percentile(truth, 75)
    measured = []
    if rates := [form.pose + at for at, axis in enumerate(form.axes) if 3 <= axis < 6]:
        measured.append((rates, np.linalg.norm(readings[:, 1:, rates].mean(axis=1), axis=1)))
    if form.pose == 3:
        period = np.median(np.concatenate([np.diff(run.t) for run in runs])) or 1.0
        measured.append(([2], np.abs(np.median(np.diff(readings[..., 2]), axis=1)) / period))
    return [
        index
        for indices, turns in measured
        if 0.4 < DEGREE * np.median(turns[brisk] / (truth[brisk] + 1e-12)) < 2.5
        for index in indices
    ]

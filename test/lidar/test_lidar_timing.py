"""Scans that take time, and scans that are stamped late, on a robot that swings briskly."""

import numpy as np
import pytest
from building import cast, composed, saved_map, tour
from hypothesis import given
from hypothesis import strategies as st
from scan_bags import write_tour
from scipy.interpolate import CubicSpline

from kbr_filter import Config, evaluate, train
from kbr_filter.evaluation.metrics import errors_of
from kbr_filter.geometry import se2
from kbr_filter.inference.spaces import wrap
from kbr_filter.logs.bags.writer import build_header, build_message
from kbr_filter.sensors.lidar.beams import Laser
from kbr_filter.sensors.lidar.deskew import resampled

ANGLES, PERIOD, MOUNT = np.radians(np.arange(-180, 180, 2.0)), 0.1, (0.2, 0.0, 0.0)
SPECS = {"state": "/truth:x,y,yaw", "observation": "/scan", "motion": "/odom"}


def swinging(seed):
    t, poses, _ = tour(seed)
    swing = 0.6 * np.sin(2.2 * t) * np.sin(0.5 * t)
    return CubicSpline(0.6 * t, np.column_stack([poses[:, :2], np.unwrap(poses[:, 2]) + swing]))


def bag(path, seed, seconds, sweep=0.0, stated=None, delay=0.0):
    """A negative `sweep` goes from the last beam to the first."""
    at, shares = swinging(seed), np.linspace(0, 1, len(ANGLES))
    times = abs(sweep) * (shares if sweep > 0 else 1 - shares) - delay

    def drive(_):
        t = np.arange(0.5, seconds, PERIOD)
        return t, at(t), at(t) + np.random.default_rng(0).normal(0, 5e-4, (len(t), 3)).cumsum(0)

    def message(stamp_ns, _):
        ranges = cast(composed(at(stamp_ns / 1e9 - 1000 + times), MOUNT), ANGLES)
        return build_message(
            "sensor_msgs/msg/LaserScan",
            header=build_header(stamp_ns, "laser"),
            angle_min=ANGLES[0],
            angle_increment=ANGLES[1] - ANGLES[0],
            time_increment=(abs(sweep) if stated is None else stated) / (len(ANGLES) - 1),
            range_max=30.0,
            ranges=np.random.default_rng(stamp_ns).normal(ranges, 0.01),
        )

    mounts = {"laser": [*MOUNT[:2], 0, 0, 0, 0, 1]}
    return write_tour(path.with_suffix(".mcap"), seed, {"/scan": message}, mounts, drive)


def worst_errors(model, log):
    """In metres and degrees. No odometry follows the last scan."""
    evaluation = evaluate(model, log, filters="kbr", jobs=1)
    errors = errors_of(evaluation.space, evaluation.tracks["kbr"][0])
    return errors.position[9:-1].max(), errors.rotation[9:-1].max()


@pytest.mark.parametrize(
    ("timing", "said"),
    [
        ({"sweep": 0.1}, "sweeps for 0.100 s, and"),
        ({"sweep": -0.1}, "from its last beam to its first"),
        ({"stated": 0.1}, "agree best as they are"),
        ({"sweep": 0.1, "delay": 0.1}, "is stamped 0.100 s late"),
        ({"delay": 0.25}, "is stamped 0.250 s late"),
    ],
)
def test_an_estimate_is_right_at_its_own_stamp(tmp_path, timing, said):
    model = train(bag(tmp_path / "train", 1, 29, **timing), **SPECS, config=Config(effort=0))
    assert said in " ".join(model.describe().split())
    assert ("stamped" in model.describe()) == ("delay" in timing)
    metres, degrees = worst_errors(model, bag(tmp_path / "test", 2, 12, **timing))
    assert metres < 0.04
    assert degrees < 0.7


def test_without_odometry_the_scans_show_the_speed(tmp_path):
    specs, timing = SPECS | {"motion": None}, {"sweep": 0.1, "delay": 0.1}
    model = train(bag(tmp_path / "train", 1, 29, **timing), **specs, config=Config(effort=0))
    assert model.layout.source["delays"] == pytest.approx([0.1], abs=0.01)
    metres, degrees = worst_errors(model, bag(tmp_path / "test", 2, 12, **timing))
    assert metres < 0.06
    assert degrees < 2


@pytest.mark.parametrize("has_drive", [False, True])
def test_a_model_of_a_map_undoes_the_sweep(tmp_path, has_drive):
    timing = {"sweep": 0.1}
    logs = [bag(tmp_path / "train", 1, 29, **timing)] if has_drive else []
    model = train(logs, map=saved_map(tmp_path), **SPECS, config=Config(effort=0))
    assert worst_errors(model, bag(tmp_path / "test", 2, 12, **timing))[1] < 1


def test_without_truth_a_scans_stamp_is_taken_as_it_is(tmp_path):
    log = bag(tmp_path / "train", 1, 29, delay=0.15)
    model = train(log, map=saved_map(tmp_path), **SPECS, config=Config(effort=0))
    assert "stamped" not in model.describe()


@given(st.integers(0, 249), st.floats(-2, 2), st.floats(-2, 2))
def test_a_resampled_scan_is_the_one_from_the_stamps_pose(row, speed, turn_rate):
    pose, laser = tour(1)[1][row], Laser(0, len(ANGLES), ANGLES[0], ANGLES[1] - ANGLES[0])
    moves = se2.at_twist(np.array([speed, 0, turn_rate]), np.linspace(0, 0.1, laser.count))
    swept = cast(composed(np.tile(pose, (laser.count, 1)), moves.T), ANGLES)
    misses = np.abs(resampled(laser, swept, moves, laser) - cast(pose, ANGLES))
    assert np.mean(misses < 0.02) > 0.85
    assert np.abs(wrap(moves[-1, 2] - 0.1 * turn_rate)) < 1e-9

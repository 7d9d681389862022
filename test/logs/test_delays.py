"""Sensors that lag or lead the state, and what training makes of that."""

import numpy as np
import pytest
from figure_of_eight import Lab, drive, header, pose_at, seven, truth_messages, write_table
from hypothesis import given
from hypothesis import strategies as st
from worlds import position_errors, replay, rms

from kbr_filter import Config, Run, evaluate, read_log, train
from kbr_filter.logs.bags.writer import build_message, pose_fields
from kbr_filter.motion.lag import Lag

QUICK = {"config": Config(effort=0), "jobs": 1}
COLUMNS = {"state": "x,y,yaw", "angles": "yaw", "observation": "r*"}
RUN = drive(1500, both_ways=True)


def late(steps):
    return np.vstack([RUN.ranges[:1].repeat(steps, 0), RUN.ranges[: len(RUN.t) - steps]])


def table(path, ranges, poses=RUN.poses):
    return write_table(path, "t,x,y,yaw,vx,vy,wz,r1,r2,r3,r4", RUN.t, poses, RUN.twists, ranges)


def test_odometry_carries_a_late_reading_on_to_its_stamp(tmp_path):
    log = table(tmp_path / "log.csv", late(5))
    model = train(log, **COLUMNS, motion="vx=vx,vy=vy,wz=wz", **QUICK)
    assert model.layout.source["delays"] == pytest.approx([0.5], abs=0.03)
    assert "s late" in model.describe()
    steps, truth = list(read_log(log, model)), Run(RUN.poses, RUN.ranges)
    for estimates in (replay(model.filter(), steps), model.filter().smooth(steps)):
        assert rms(position_errors(estimates, truth)[30:]) < 0.06


@pytest.mark.parametrize("delays", [(0.0, 0.4), (0.4, 0.0)])
def test_each_topic_has_a_delay_of_its_own(tmp_path, delays):
    messages = truth_messages(RUN)
    for topic, delay, channels in zip(("/a", "/b"), delays, (slice(3), slice(1, 4)), strict=True):
        for t, ranges in zip(RUN.t + delay, RUN.ranges[:, channels], strict=True):
            field = {"magnetic_field": dict(zip("xyz", ranges, strict=True))}
            kind = "sensor_msgs/msg/MagneticField"
            messages.append((t, topic, build_message(kind, header=header(t, "tag"), **field)))
    for t in np.arange(0, RUN.t[-1] + 0.5, 0.1):
        pose = {"pose": pose_fields(seven(pose_at(t, True)))}
        odometry = build_message("nav_msgs/msg/Odometry", header=header(t, "odom"), pose=pose)
        messages.append((t, "/odom", odometry))
    log = Lab().write(tmp_path / "bag", messages)
    model = train(log, state="/truth", observation=["/a", "/b"], motion="/odom", **QUICK)
    assert model.layout.source["delays"] == pytest.approx(delays, abs=0.03)
    assert evaluate(model, log, filters="kbr", jobs=1).scores["kbr"]["median"] < 0.04


@pytest.mark.filterwarnings("error::kbr_filter.base.errors.KbrWarning")
def test_without_odometry_a_lead_is_the_sensors_nature_and_evaluate_scores_what_run_gives(tmp_path):
    poses = pose_at(RUN.t - 0.5, True)
    log = table(tmp_path / "log.csv", RUN.ranges, poses)
    model = train(log, **COLUMNS, **QUICK)
    assert "leads the state by 0.5" in model.describe()
    errors = position_errors(replay(model.filter(), read_log(log, model)), Run(poses, RUN.ranges))
    scores = evaluate(model, log, filters="kbr", jobs=1).scores["kbr"]
    assert scores["rmse"] == pytest.approx(rms(errors), rel=1e-4)


@given(st.floats(0.01, 1), st.lists(st.floats(0, 0.5), max_size=20))
def test_a_lag_loses_neither_time_nor_way(seconds, intervals):
    lag, due = Lag(None, seconds), []
    for dt in intervals:
        lag, move = lag.after((dt, np.full(6, 2 * dt + 1)))
        due.append(move)
    assert sum(dt for dt, _ in lag.owed) == pytest.approx(min(seconds, sum(intervals)), abs=1e-9)
    ways = [increment[0] for _, increment in [*due, *lag.owed] if increment is not None]
    assert sum(ways) == pytest.approx(2 * sum(intervals) + len(intervals))

"""The parts of a node that need no ROS."""

import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from kbr_filter.base.errors import KbrError
from kbr_filter.data.runs import Run
from kbr_filter.filters.filter import Estimate
from kbr_filter.geometry import se3
from kbr_filter.logs.recordings import Recording
from kbr_filter.nodes.filter.backlog import MAX_BYTES, MAX_WAITING, Arrival, Backlog
from kbr_filter.nodes.filter.settings import Settings
from kbr_filter.nodes.filter.transit import Transit
from kbr_filter.nodes.filter.velocity import Speedometer
from kbr_filter.nodes.replay.received import ReceivedEstimates
from kbr_filter.nodes.throttling import MAX_KINDS, ThrottledWarnings

seeds = st.integers(0, 10**6)


def random_pose(seed):
    return [*np.random.default_rng(seed).normal(size=3), *Rotation.random(None, seed).as_quat()]


def matrix(pose):
    result = np.eye(4)
    result[:3, :3], result[:3, 3] = Rotation.from_quat(pose[3:]).as_matrix(), pose[:3]
    return result


@given(seeds, seeds)
def test_poses_compose_and_invert_like_matrices(first, second):
    a, b = random_pose(first), random_pose(second)
    composed = matrix(se3.compose(a, se3.inverse(b)))
    np.testing.assert_allclose(composed, matrix(a) @ np.linalg.inv(matrix(b)), atol=1e-12)


@given(seeds, st.sampled_from([1, -1]))
def test_a_twist_is_in_the_body_frame_whatever_the_quaternions_sign(seed, sign):
    start, twist, dt = random_pose(seed), np.random.default_rng(seed).normal(size=6), 0.1
    half_turn = Rotation.from_rotvec(twist[3:] * dt / 2)
    step = [*half_turn.apply(twist[:3] * dt), *(sign * (half_turn * half_turn).as_quat())]
    assert se3.twist_of(se3.between(start, se3.compose(start, step)), dt) == pytest.approx(twist)


def test_the_speedometer_ignores_stamps_that_do_not_rise():
    speedometer = Speedometer(0.5)
    for seconds, x in [(1, 0), (1, 9), (2, 3), (1, 9)]:
        speedometer.add(seconds * 10**9, se3.from_planar([x, 0, 0]))
    assert speedometer.twist == [3, 0, 0, 0, 0, 0]


def test_at_ten_times_the_filters_rate_the_age_is_bounded_and_every_skip_is_counted():
    backlog, ages = Backlog(), []
    for step in range(1000):
        now = step / 100
        backlog.extend(Arrival("scan", b"", 0, now) for _ in range(10))
        ages.append(now - backlog.pop(now, max_lag=0.3).since)
    assert max(ages) <= 0.3
    assert max(ages[100:]) == 0
    assert backlog.skipped + len(ages) + len(backlog) == 10_000


def test_a_late_backlog_keeps_fresh_odometry_and_later_lets_bursts_through_again():
    backlog = Backlog()
    backlog.cheap = ["odom"]
    backlog.extend(Arrival(topic, b"", t, t) for t in (0, 0.8, 0.9) for topic in ("odom", "scan"))
    used = [backlog.pop(1.0, 0.3)[::2] for _ in range(3)]
    assert (used, len(backlog)) == ([("odom", 0.8), ("odom", 0.9), ("scan", 0.9)], 0)
    backlog.extend(Arrival("scan", b"", index, 5.0) for index in range(50))
    assert [backlog.pop(5.1, 0.3).receive_ns for _ in range(50)] == list(range(50))


def test_the_backlog_is_bounded_whatever_the_lag():
    backlog = Backlog()
    backlog.extend(Arrival("scan", b"", index, 0.0) for index in range(MAX_WAITING + 1))
    assert backlog.pop(0.0, max_lag=600).receive_ns == MAX_WAITING
    backlog.extend(Arrival("scan", bytes(MAX_BYTES // 4), index, 9.0) for index in range(5))
    assert backlog.pop(9.0, max_lag=600).receive_ns == 4


def test_even_the_newest_reading_is_skipped_if_it_is_old_but_not_a_pose():
    backlog = Backlog()
    backlog.sensors = ["scan"]
    backlog.extend(Arrival(topic, b"", 0, 0.0) for topic in ("scan", "initialpose"))
    assert backlog.pop(5.0, 0.3) is None
    assert (backlog.pop(5.0, 0.3).topic, backlog.skipped) == ("initialpose", 1)


@pytest.mark.parametrize("skew", [0, -40, 40])
def test_a_wait_shows_whatever_the_senders_clock_and_a_step_of_that_is_soon_accepted(skew):
    transit = Transit()
    assert max(transit.waited(t + skew, t, t) for t in np.arange(100, 105, 0.1)) < 1e-6
    assert transit.waited(105 + skew, 112, 112) == pytest.approx(7)
    assert [transit.waited(t + skew - 9, t, t) for t in np.arange(112, 118, 0.1)][-1] < 1e-6


def test_warnings_are_throttled_by_kind_and_in_all():
    said = []
    warn = ThrottledWarnings(said.append)
    for size in range(100):
        warn(f"has {size} values")
    assert said == ["has 0 values"]
    for size in range(100):
        warn("frame " + "x" * size)
    assert len(said) == MAX_KINDS


@pytest.mark.parametrize("value", ["1, 2.5", [1, 2.5], ["1", "2.5"]])
def test_an_initial_state_is_text_or_a_list(value):
    assert Settings().updated({"initial_state": value}).initial_state == (1.0, 2.5)


@pytest.mark.parametrize(
    "values", [{"max_lag": np.nan}, {"max_lag": True}, {"map_frame": 3}, {"initial_state": "1;2"}]
)
def test_a_bad_setting_is_refused_by_name(values):
    with pytest.raises(KbrError, match=next(iter(values))):
        Settings().updated(values)


def test_answers_follow_a_looping_log_past_skipped_steps():
    laps = [Run(np.arange(4) + first, np.zeros(4)) for first in (0, 4)]
    answers = ReceivedEstimates(
        [Recording(lap, np.arange(4) * 10**9, None) for lap in laps], tolerance=0.5
    )
    for t in (0, 2.1, 50, 3, 1, 3):
        answers.add(t, Estimate(np.array([t]), np.eye(1), "ok", 0.0), step_us=1.0)
    assert answers.track().truth.ravel().tolist() == [0, 2, 3, 5, 7]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells a child of its parent's end")
def test_a_child_does_not_outlive_a_parent_that_is_killed(tmp_path):
    script = (
        "import os, pathlib; from kbr_filter.nodes.replay.processes import child_process\n"
        "with child_process(['sleep', '60'], pathlib.Path('log')) as child:\n"
        "    print(child.pid, flush=True); os.kill(os.getpid(), 9)"
    )
    command = [sys.executable, "-c", script]
    child = int(subprocess.run(command, cwd=tmp_path, capture_output=True, check=False).stdout)
    deadline, program = time.monotonic() + 30, Path(f"/proc/{child}/exe")
    while program.exists() and time.monotonic() < deadline:
        time.sleep(0.02)
    assert not program.exists()


def test_a_node_holds_blas_to_one_thread(monkeypatch):
    pytest.importorskip("threadpoolctl")
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    script = (
        "from kbr_filter.nodes.main import _use_one_thread; _use_one_thread()\n"
        "import scipy.linalg, threadpoolctl\n"
        "print({pool['num_threads'] for pool in threadpoolctl.threadpool_info()})"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "{1}"

import signal
import time

import numpy as np
import pytest
import rclpy
from diagnostic_msgs.msg import DiagnosticStatus
from rclpy.executors import SingleThreadedExecutor
from room import START, beacons, scan
from ros_harness import SECOND, floats, initial_pose, odometry, stamp_of, unique

from kbr_filter.nodes.filter.waiting import NodeTime


def lap(client, route, start, ticks=range(0, 40, 2)):
    return np.array(
        [client.step(("scan", scan(start + route.t[i], route.poses[i]))) for i in ticks]
    )


@pytest.mark.parametrize("name", ["scan", "rover"])
def test_the_filter_starts_again_when_the_clock_loops_or_leaps(running, route, name):
    client = running(name)
    for start in (START, START, START + 1e6):
        count = len(client.states) + 20
        for tick in range(0, 40, 2):
            if name == "rover":
                client.send("odom", odometry(start + route.t[tick], route.odometry[tick]))
            client.send("scan", scan(start + route.t[tick], route.poses[tick]))
            client.probe.idle(0.02)
        client.probe.wait(lambda count=count: len(client.states) == count)
    laps = np.reshape([each.data for each in client.states], (3, 20, 3))
    np.testing.assert_allclose(laps[1], laps[0], atol=1e-6)
    np.testing.assert_allclose(laps[2], laps[0], atol=1e-6)
    assert client.report()["clock_jumps"] == "2"
    assert "has jumped, so the filter starts again" in client.node.log


@pytest.mark.parametrize("name", ["scan", "columns"])
def test_without_stamps_the_receive_time_is_used_with_one_warning(running, route, name):
    client, before = running(name), time.time_ns()
    for pose, row in zip(route.poses[:5], beacons(route.poses), strict=False):
        client.step(("scan", scan(0, pose)) if name == "scan" else ("observation", floats(row)))
    client.probe.wait(lambda: len(client.poses) == 5)
    stamps = [before, *map(stamp_of, client.poses), time.time_ns()]
    assert (np.diff(stamps) > 0).all()
    assert client.node.log.count("receive time") == 1


def test_a_burst_without_stamps_is_not_taken_for_repeats(running, route):
    client = running("scan")
    for pose in route.poses[:20]:
        client.send("scan", scan(0, pose))
    client.probe.wait(lambda: len(client.states) == 20)
    assert client.report()["dropped_stamps"] == "0"


def test_equal_and_late_stamps_are_dropped_and_counted(running, route):
    client = running("scan")
    lap(client, route, START, range(0, 10, 2))
    for tick in (8, 8, 4):
        client.send("scan", scan(START + route.t[tick], route.poses[tick]))
    states = lap(client, route, START, [10])
    assert client.report()["dropped_stamps"] == "3"
    assert len(client.states) == 6
    assert np.isfinite(states).all()


@pytest.mark.parametrize("name", ["scan", "columns"])
def test_one_stamp_far_in_the_past_is_dropped_and_is_no_jump(running, route, name):
    client = running(name)

    def message(tick, error=0):
        t, row = START + route.t[tick] + error, beacons(route.poses)[tick]
        if name == "scan":
            return "scan", scan(t, route.poses[tick])
        return "stamped_observation", floats([t, *row])

    for tick in range(0, 40, 2):
        client.step(message(tick))
    client.send(*message(40, -2))
    client.step(message(42))
    report = client.report()
    assert (report["dropped_stamps"], report["clock_jumps"], report["status"]) == ("1", "0", "ok")


def test_a_stalled_node_skips_what_has_grown_old(running, route):
    client = running("scan")
    lap(client, route, START)
    client.set(max_lag=0.5)
    client.node.process.send_signal(signal.SIGSTOP)
    try:
        for tick in range(40, 60, 2):
            client.send("scan", scan(START + route.t[tick], route.poses[tick]))
        client.probe.idle(2)
    finally:
        client.node.process.send_signal(signal.SIGCONT)
    client.probe.idle(1)
    assert len(client.states) == 20
    client.set(max_lag=600)
    lap(client, route, START, [60])


def test_after_an_initial_pose_older_stamps_are_accepted(running, route):
    client = running("scan")
    lap(client, route, START, range(0, 10, 2))
    client.send("initialpose", initial_pose(route.poses[2]))
    client.wait_for_log("starting again")
    lap(client, route, START, [2, 4])
    assert client.report()["dropped_stamps"] == "0"


def test_a_silent_sensor_means_coasting_with_a_growing_covariance(running, route):
    client = running("scan")
    lap(client, route, START)
    assert client.report()["level"] == DiagnosticStatus.OK
    client.set(sensor_timeout=0.3)
    client.probe.wait(lambda: len(client.poses) > 26)
    coasting = client.report(lambda values: values["status"] != "ok")
    assert (coasting["message"], coasting["level"]) == ("coasting", DiagnosticStatus.WARN)

    def spread(at):
        return client.poses[at].pose.covariance[0] + client.poses[at].pose.covariance[7]

    # It dips where the training drive slowed, and when coasting begins depends on the machine.
    client.probe.wait(lambda: spread(-1) > 1.2 * spread(20))
    assert min(map(spread, range(20, len(client.poses)))) > spread(19)
    assert (np.diff([stamp_of(pose) for pose in client.poses]) > 0).all()
    assert len(client.states) == 20


def test_simulated_time_pauses_runs_and_jumps(running, probe, route):
    client, rows = running("columns", use_sim_time=True, sensor_timeout=1), beacons(route.poses)
    probe.set_clock(50.0)
    for row in rows[:3]:
        client.step(("observation", floats(row)))
    probe.idle(1.3)
    assert [stamp_of(pose) for pose in client.poses] == [50 * SECOND] * 3

    week = 7 * 86400
    for seconds in (52, week):
        probe.set_clock(seconds)
        probe.wait(lambda seconds=seconds: stamp_of(client.poses[-1]) == seconds * SECOND)
    probe.set_clock(5.0)
    state = client.step(("observation", floats(rows[400])))
    assert state[:2] == pytest.approx(route.poses[400, :2], abs=0.7)
    probe.wait(lambda: stamp_of(client.odometries[-1]) == 5 * SECOND)
    for message in client.odometries:
        twist = message.twist.twist
        numbers = [*message.pose.covariance, *message.twist.covariance, twist.linear.x]
        assert np.isfinite([*numbers, twist.angular.z, message.pose.pose.position.x]).all()


def test_a_simulators_ticks_do_not_wake_the_executor(probe):
    node = rclpy.create_node(
        unique("idle"),
        context=probe.node.context,
        cli_args=["--ros-args", "-p", "use_sim_time:=true"],
    )
    executor, clock = SingleThreadedExecutor(context=node.context), NodeTime(node)
    executor.add_node(node)
    assert clock.now_ns() == 0
    probe.set_clock(7.0)
    executor.spin_once(0.2)
    assert node.get_clock().now().nanoseconds == 0
    probe.wait(lambda: clock.now_ns() == 7 * SECOND)
    node.destroy_node()

import os

import numpy as np
import pytest
from geometry_msgs.msg import PoseArray
from room import START, beacons, scan
from ros_harness import SECOND, floats, odometry, planar, pose_of, stamp_of
from std_msgs.msg import Float64MultiArray

from kbr_filter.inference.spaces import wrap
from kbr_filter.model.model import Model
from kbr_filter.nodes.filter.estimator import Estimator
from kbr_filter.nodes.filter.pose_outputs import PoseOutputs
from kbr_filter.nodes.filter.settings import Settings
from kbr_filter.nodes.filter.state_outputs import unpack
from kbr_filter.sensors.alignment.tf_tree import TfTree


def drive_scans(client, route, ticks):
    return [client.step(("scan", scan(START + route.t[i], route.poses[i]))) for i in ticks]


def drive_rover(client, route, ticks, sign=lambda tick: 1.0):
    states = []
    for i in ticks:
        t = START + route.t[i]
        wheels = ("odom", odometry(t, route.odometry[i], sign(i)))
        states.append(client.step(wheels, ("scan", scan(t, route.poses[i]))))
    return states


def distance(pose, other):
    return np.hypot(*(pose - other)[:2]) + abs(wrap(pose[2] - other[2]))


def test_poses_carry_the_observations_stamp_the_frames_and_ros_covariance_order(
    running, route, model_file
):
    client = running("scan")
    rows = client.collect("estimate", Float64MultiArray)
    states = drive_scans(client, route, range(0, 40, 2))
    client.probe.wait(lambda: len(client.poses) == len(client.odometries) == len(rows) == 20)
    assert [stamp_of(pose) for pose in client.poses] == [
        round((START + t) * SECOND) for t in route.t[:40:2]
    ]
    pose, moving = client.poses[-1], client.odometries[-1]
    assert (pose.header.frame_id, moving.child_frame_id) == ("map", "base_link")
    assert (moving.header, moving.pose.pose) == (pose.header, pose.pose.pose)
    assert distance(pose_of(pose), states[-1]) < 1e-9
    assert distance(states[-1], route.poses[38]) < 0.6
    t, estimate, _ = unpack(Model.load(model_file("scan")).layout.space, np.array(rows[-1].data))
    assert (t, estimate.status) == (pytest.approx(START + 1.9), "ok")
    expected = np.zeros((6, 6))
    expected[np.ix_([0, 1, 5], [0, 1, 5])] = estimate.covariance
    np.testing.assert_array_equal(pose.pose.covariance, expected.ravel())
    np.testing.assert_array_equal(moving.pose.covariance, expected.ravel())
    assert client.states[-1].layout.dim[0].label == "x,y,yaw"


def test_without_odometry_the_twist_is_still_in_the_body_frame(running, route):
    client = running("scan")
    states = np.array(drive_scans(client, route, range(0, 200, 2)))
    client.probe.wait(lambda: len(client.odometries) == 100)
    twists = [message.twist.twist for message in client.odometries[5:]]
    change = states[5:] - states[:-5]
    turn = wrap(change[:, 2])
    travel = (change[:, 0] + 1j * change[:, 1]) * np.exp(-1j * (states[:-5, 2] + turn / 2))
    assert [complex(each.linear.x, each.linear.y) for each in twists] == pytest.approx(travel / 0.5)
    assert [each.angular.z for each in twists] == pytest.approx(turn / 0.5)
    assert np.median(travel.real) > 0.1
    assert client.odometries[-1].twist.covariance[0] > 0


def test_a_heading_through_pi_and_flipped_quaternions_make_no_jump(running, route):
    crossing = next(i for i in range(60, 740, 2) if np.ptp(route.poses[i : i + 3, 2]) > 6)
    ticks = range(crossing - 40, crossing + 40, 2)
    client = running("rover")
    plain = drive_rover(client, route, ticks)
    client.trigger("reset")
    client.odometries.clear()
    flipped = drive_rover(client, route, ticks, sign=lambda tick: (-1.0) ** (tick // 2))
    np.testing.assert_allclose(flipped, plain, atol=1e-9)
    assert np.ptp(np.array(plain)[10:, 2]) > 6
    assert np.abs(wrap(np.diff(np.array(plain)[10:, 2]))).max() < 0.2
    assert client.report()["status"] == "ok"
    twists = [message.twist.twist for message in client.odometries[4:]]
    assert max(abs(twist.angular.z) for twist in twists) < 1.2
    assert all(twist.linear.x > 0.2 and abs(twist.linear.y) < 0.05 for twist in twists)


def test_odometry_moves_the_pose_between_observations_and_changes_no_step(running, route):
    client = running("rover")
    undisturbed = drive_rover(client, route, [*range(0, 40, 2), 44])
    client.trigger("reset")
    last = drive_rover(client, route, range(0, 40, 2))[-1]
    for i in range(39, 44):
        client.send("odom", odometry(START + route.t[i], route.odometry[i]))
        stamp = round((START + route.t[i]) * SECOND)
        client.probe.wait(lambda stamp=stamp: stamp_of(client.poses[-1]) == stamp)
    moved = pose_of(client.poses[-1]) - last
    assert moved[:2] == pytest.approx((route.poses[43] - route.poses[38])[:2], abs=0.03)
    assert len(client.states) == 21 + 20
    np.testing.assert_array_equal(drive_rover(client, route, [44])[0], undisturbed[-1])


@pytest.mark.parametrize("name", ["columns_planar", "columns_twist"])
def test_a_model_of_columns_takes_odometry_from_odom(running, route, name):
    client = running(name)
    client.send("odom", odometry(0, [0, 0, 0]))
    for _ in range(3):
        start = client.step(("observation", floats(beacons(route.poses[:1])[0])))
    for x in np.linspace(0, 0.5, 11):
        message = odometry(0, [x, 0, 0])
        message.twist.twist.linear.x = 1.0
        client.send("odom", message)
        client.probe.idle(0.05)
    forward = np.array([np.cos(start[2]), np.sin(start[2])])
    client.probe.wait(lambda: (pose_of(client.poses[-1]) - start)[:2] @ forward > 0.4)
    assert client.odometries[-1].twist.twist.linear.x > 0.1


def test_the_belief_is_published_as_poses_around_the_estimate(running, route):
    client = running("scan")
    drive_scans(client, route, range(0, 20, 2))
    clouds = client.collect("particle_cloud", PoseArray)
    client.probe.idle(0.2)
    [state] = drive_scans(client, route, [20])
    client.probe.wait(lambda: clouds)
    poses = np.array([planar(pose.position, pose.orientation) for pose in clouds[0].poses])
    assert clouds[0].header.frame_id == "map"
    assert len(np.unique(poses, axis=0)) > 1
    assert np.median(poses[:, :2], axis=0) == pytest.approx(state[:2], abs=0.3)


def test_a_state_that_is_no_place_gives_no_pose(start, route, model_file):
    client = start(model=model_file("vector")).listen(pose=False)
    assert client.step(("observation", floats(beacons(route.poses)[0]))).shape == (1,)
    assert client.probe.node.count_publishers(f"{client.node.name}/pose") == 0


def test_tf_links_map_to_odom_or_else_to_the_base(start, route, model_file, tf_environment):
    from tf2_msgs.msg import TFMessage

    environment = {**os.environ, **tf_environment}
    client = start(model=model_file("rover"), transform_tolerance=2, environment=environment)
    client.listen().set(sensor_timeout=600)
    messages = client.probe.collect("/tf", TFMessage)

    def transform_at(tick, ahead):
        stamp = round((START + route.t[tick] + ahead) * SECOND)
        client.probe.wait(lambda: messages and stamp_of(messages[-1].transforms[0]) == stamp)
        [link] = messages[-1].transforms
        pose = planar(link.transform.translation, link.transform.rotation)
        return (link.header.frame_id, link.child_frame_id), pose

    drive_rover(client, route, range(200, 240, 2))
    client.send("odom", odometry(START + route.t[239], route.odometry[239]))
    frames, (x, y, yaw) = transform_at(239, ahead=2)
    assert frames == ("map", "odom")
    place = complex(x, y) + np.exp(1j * yaw) * complex(*route.odometry[239, :2])
    chained = np.array([place.real, place.imag, yaw + route.odometry[239, 2]])
    client.probe.wait(lambda: distance(chained, pose_of(client.poses[-1])) < 1e-9)
    assert distance(chained, route.poses[239]) < 0.5
    assert (np.diff([stamp_of(message.transforms[0]) for message in messages]) > 0).all()

    client.set(model=model_file("scan"), map_frame="site", base_link_frame="r1/base")
    [state] = drive_scans(client, route, [300])
    frames, pose = transform_at(300, ahead=0)
    assert frames == ("site", "r1/base")
    assert distance(pose, state) < 1e-9

    client.set(publish_tf=False)
    messages.clear()
    drive_scans(client, route, [302, 304])
    client.probe.idle(0.2)
    assert messages == []


@pytest.mark.skipif("ROS_DISTRO" in os.environ, reason="a sourced ROS has tf2_msgs")
def test_without_tf2_msgs_the_node_says_so_once_and_publishes_the_rest(start, route, model_file):
    client = start(model=model_file("scan")).listen()
    drive_scans(client, route, range(0, 10, 2))
    assert client.poses
    assert client.node.log.count("tf2_msgs is not installed") == 1


def test_the_belief_is_sampled_only_while_someone_listens(probe, route, model_file, monkeypatch):
    estimator = Estimator("kbr", Settings(model=model_file("scan")), lambda: False, print)
    outputs, sampled, sample = (
        PoseOutputs(probe.node, estimator, TfTree(), None),
        [],
        estimator.filter.sample,
    )
    monkeypatch.setattr(
        estimator.filter, "sample", lambda count: sampled.append(count) or sample(count)
    )
    [output] = estimator.push("/scan", scan(START, route.poses[0]), 0)
    outputs.publish(output)
    assert sampled == []
    clouds = probe.collect(f"/{probe.node.get_name()}/particle_cloud", PoseArray)
    probe.wait(lambda: outputs.publish(output) or clouds)
    assert sampled

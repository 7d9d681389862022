"""A live node on satellite fixes and an IMU."""

import os

import numpy as np
import pytest
from outdoors import DATUM, START_NS, Rig, messages, write_trip
from rclpy.serialization import deserialize_message
from ros_harness import stamp_of
from sensor_msgs.msg import NavSatFix

from kbr_filter import read_log, train
from kbr_filter.geometry.geodesy import Georeference
from kbr_filter.geometry.se3 import IDENTITY
from kbr_filter.logs.bags.message_types import standard_types
from kbr_filter.nodes.filter.inbox import message_class
from kbr_filter.simulation.vehicles import RATE, drone

TRIP = drone(14, 1)
RIG = Rig(imu_mount=IDENTITY, antenna=IDENTITY, rate=2, silent=(("/fix", 9, 10.2),))
TOPICS = {"fix_topic": "fix", "imu_topic": "imu", "odom_topic": "", "sensor_timeout": 600}


def play(client, rig=RIG):
    """Ten times as fast as it was flown."""
    for at, (_, topic, message) in enumerate(messages(TRIP, rig)):
        if topic in rig.topics:
            data = bytes(standard_types().serialize_cdr(message, message.__msgtype__))
            client.send(topic[1:], deserialize_message(data, message_class(message.__msgtype__)))
        client.probe.idle(0.01 * (at % 10 == 0))
    client.probe.wait(lambda: client.poses and stamp_of(client.poses[-1]) > START_NS + 13.9e9)


def place_of(message):
    position = message.pose.pose.position
    return np.array([position.x, position.y, position.z])


def row_of(message):
    return round((stamp_of(message) - START_NS) / 1e9 * RATE)


def test_it_gives_the_steps_of_run_and_poses_between_them(start, tmp_path):
    client = start(**TOPICS, datum=",".join(map(str, DATUM))).listen()
    fixes = client.collect("fix", NavSatFix)
    play(client)
    model = train(datum=DATUM, observation="/fix", motion="/imu")
    running = model.filter()
    steps = read_log(write_trip(tmp_path / "trip.mcap", TRIP, RIG), model)
    offline = [running.step(*step[:3]).mean for step in steps]
    live = [each.data for each in client.states]
    assert len(live) >= len(offline) - 1
    np.testing.assert_allclose(live, offline[: len(live)], atol=1e-6)

    late = [each for each in client.odometries if row_of(each) > 8 * RATE]
    between = [each for each in late if row_of(each) % (RATE // 2)]
    assert len(between) > 20
    rows = [*map(row_of, between)]
    np.testing.assert_allclose([*map(place_of, between)], TRIP.poses[rows, :3], atol=0.4)
    speeds = [each.twist.twist.linear.x for each in between]
    np.testing.assert_allclose(speeds, TRIP.twists[rows, 0], atol=0.4)
    true = Georeference.at(DATUM).to_geodetic(TRIP.poses[row_of(fixes[-1]), :3])
    assert (fixes[-1].latitude, fixes[-1].longitude) == pytest.approx(true[:2], abs=3e-6)


@pytest.mark.slow
def test_the_first_fix_is_the_datum_and_nav2_can_ask_for_a_waypoint(start, gnss_environment):
    from robot_localization.msg import GeoPoint
    from robot_localization.srv import FromLL, ToLL

    client = start(**TOPICS, environment={**os.environ, **gnss_environment}).listen()
    transforms = client.probe.collect("/tf", message_class("tf2_msgs/msg/TFMessage"))
    play(client)
    client.wait_for_log("the first fix is the origin")
    last = client.poses[-1]
    assert place_of(last) == pytest.approx(
        TRIP.poses[row_of(last), :3] - TRIP.poses[0, :3], abs=0.4
    )
    assert transforms[-1].transforms[0].child_frame_id == "base_link"

    goal = Georeference.at(DATUM).to_geodetic(TRIP.poses[0, :3] + np.array([30, -40, 0]))
    asked = GeoPoint(latitude=goal[0], longitude=goal[1])
    point = client.probe.call(f"{client.node.namespace}/fromLL", FromLL, ll_point=asked).map_point
    assert (point.x, point.y, point.z) == pytest.approx((30, -40, 0), abs=0.2)
    back = client.probe.call(f"{client.node.namespace}/toLL", ToLL, map_point=point).ll_point
    assert (back.latitude, back.longitude) == pytest.approx(goal[:2], abs=1e-9)

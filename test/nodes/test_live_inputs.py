import time

import numpy as np
import pytest
from room import START, beacons, compressed_depth, depth_image, gyro, scan
from ros_harness import floats, odometry, stamp_of, unique
from sensor_msgs.msg import LaserScan
from std_msgs.msg import Float64MultiArray

from kbr_filter.nodes.filter.inbox import Inbox, in_arrival_order
from kbr_filter.nodes.filter.waiting import NodeTime


def after_reset(client, *messages):
    client.trigger("reset")
    return client.step(*messages)


def test_reliable_and_best_effort_publishers_are_both_heard(running, probe, route, model_file):
    client = running("scan")
    client.step(("scan", scan(START, route.poses[0])))
    topic = f"{client.node.namespace}/scan"
    reliable = probe.forget(topic)
    probe.connect(topic, LaserScan, reliable=False)
    probe.idle(0.2)
    client.step(("scan", scan(START + 0.1, route.poses[2])))
    reliable.publish(scan(START + 0.2, route.poses[4]))
    probe.wait(lambda: len(client.states) == 3)
    # Another model drops the subscription, so that the next test starts with a reliable one.
    client.set(model=model_file("columns"))


def test_a_silent_topic_is_named(running, route):
    client = running("rover", sensor_timeout=0)
    for t, pose in zip(route.t, route.odometry, strict=True):
        client.send("odom", odometry(START + t, pose))
        client.probe.idle(0.05)
        if "no message on" in client.node.log:
            break
    assert f"no message on {client.node.namespace}/scan" in client.node.log
    assert "/odom" not in client.node.log


def test_bad_arrays_are_skipped_with_one_warning_of_each_kind(running, route):
    client = running("columns")
    before = int(client.report()["bad_messages"])
    for values in [[], [1.0] * 3, [1.0] * 5, [np.nan] * 4, [np.inf] * 4] * 4:
        client.send("observation", floats(values))
    client.send("stamped_observation", floats([np.nan, 1, 1, 1, 1]))
    client.report(lambda values: int(values["bad_messages"]) == before + 21)
    assert client.states == []
    assert client.node.log.count("the model needs 4") == 1
    assert client.node.log.count("every value is NaN") == 1
    for values in [[1e308, -1e308, 1e308, 0], [np.nan, 5, np.inf, 0], beacons(route.poses)[0]]:
        assert np.isfinite(client.step(("observation", floats(values)))).all()
    assert "Traceback" not in client.node.log


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"encoding": "no_such"}, "no_such"),
        ({"data": b"\x01\x02"}, "bytes"),
        ({"height": 0}, "/depth"),
    ],
)
def test_a_bad_image_is_skipped_by_name(running, route, change, complaint):
    client = running("depth")
    bad = depth_image(START, route.poses[0])
    for name, value in change.items():
        setattr(bad, name, value)
    client.send("depth", bad)
    client.wait_for_log(complaint)
    good = ("depth", depth_image(START, route.poses[0]))
    state = client.step(good, ("depth/compressed", compressed_depth(START, route.poses[0])))
    assert np.isfinite(state).all()


def test_scans_in_a_wrong_frame_all_nan_or_with_no_range_are_skipped(running, route):
    client = running("scan")
    before = int(client.report()["bad_messages"])
    blank, rangeless = scan(START, route.poses[0]), scan(START, route.poses[0])
    blank.ranges, rangeless.range_max = [np.nan] * 25, 0.0
    for message in (scan(START, route.poses[0], frame="rear_laser"), blank, rangeless):
        client.send("scan", message)
    client.report(lambda values: int(values["bad_messages"]) == before + 3)
    assert client.states == []
    assert "rear_laser" in client.node.log
    assert "range_max" in client.node.log
    assert np.isfinite(client.step(("scan", scan(START, route.poses[0])))).all()


def test_odd_ranges_and_a_changing_beam_count_still_give_the_pose(running, route):
    client = running("scan")
    plain = client.step(("scan", scan(START, route.poses[0])))
    finer = after_reset(client, ("scan", scan(START, route.poses[0], beams=49)))
    assert finer == pytest.approx(plain, abs=0.02)
    for tick, odd in enumerate([np.nan, np.inf, -np.inf, 0.0], start=1):
        message = scan(START + route.t[tick], route.poses[tick])
        message.ranges[3] = odd
        assert client.step(("scan", message))[:2] == pytest.approx(route.poses[tick, :2], abs=0.7)


def test_padded_big_endian_and_compressed_depth_read_like_plain_images(running, route):
    client, pose = running("depth"), route.poses[100]
    plain = client.step(
        ("depth", depth_image(START, pose)), ("depth/compressed", compressed_depth(START, pose))
    )
    awkward = after_reset(
        client,
        ("depth", depth_image(START, pose, padding=3, big_endian=True)),
        ("depth/compressed", compressed_depth(START, pose, with_header=True)),
    )
    np.testing.assert_array_equal(awkward, plain)
    assert plain[:2] == pytest.approx(pose[:2], abs=0.7)


def test_a_burst_is_not_skipped_but_a_flood_is(running, route):
    client = running("columns")
    rows = [floats([i / 10, *row]) for i, row in enumerate(np.tile(beacons(route.poses), (20, 1)))]
    before = int(client.report()["skipped"])
    for row in rows[:20]:
        client.send("stamped_observation", row)
    client.probe.wait(lambda: len(client.states) == 20)

    client.set(max_lag=0.01)
    for row in rows[20:900]:
        client.send("stamped_observation", row)
    # On a busy machine the middleware sends the flood's end again, and that is then too old too.
    counts = (int(client.report()["skipped"]) - before for _ in range(100))
    assert next(skipped for skipped in counts if len(client.states) + skipped == 900) > 0

    client.set(max_lag=0.3)
    client.send("stamped_observation", rows[900])
    client.probe.wait(lambda: any(stamp_of(each) == 90 * 10**9 for each in client.poses[-9:]))


def test_a_message_that_was_sent_again_keeps_its_place():
    times = {"scan": [10, 50, 30, 40], "odom": [20, 60]}
    queues = [
        [({"received_timestamp": each}, topic, number) for number, each in enumerate(own)]
        for topic, own in times.items()
    ]
    order = [f"{topic}{number}" for _, topic, number in in_arrival_order(queues)]
    assert order == ["scan0", "odom0", "scan1", "scan2", "scan3", "odom1"]


def test_two_robots_share_a_network_by_namespace_and_remapping(start, route, model_file):
    model = model_file("scan")
    first = start(model=model)
    second = start(model=model, arguments=["-r", "/scan:=/second/lidar"])
    third = start(model=model, arguments=["-r", "scan:=front"])
    for client in (first, second, third):
        client.listen()
    first.step(("scan", scan(START, route.poses[0], frame="first/laser")))
    second.probe.send("/second/lidar", scan(START, route.poses[200]))
    third.step(("front", scan(START, route.poses[400])))
    second.probe.wait(lambda: second.states)
    for client, tick in ((first, 0), (second, 200), (third, 400)):
        [state] = client.states
        assert state.data[:2] == pytest.approx(route.poses[tick, :2], abs=0.7)


def test_messages_of_several_topics_are_handed_over_in_the_order_of_their_arrival(probe):
    names = [unique("/first"), unique("/second")]
    inbox = Inbox(probe.node, NodeTime(probe.node))
    inbox.listen(dict.fromkeys(names, Float64MultiArray))
    publishers = [probe.connect(name, Float64MultiArray) for name in names]
    for count, which in enumerate([0, 1, 0, 0, 1, 0]):
        publishers[which].publish(floats([count]))
        time.sleep(0.01)
    time.sleep(0.2)
    assert [inbox.message_of(arrival).data[0] for arrival in inbox.take()] == [0, 1, 2, 3, 4, 5]


def test_a_gyro_joins_the_wheels_and_a_reset_of_theirs_is_no_motion(start, route, model_file):
    client = start(model=model_file("gyro"), sensor_timeout=600).listen()
    for tick in range(0, 80, 2):
        t, wheels = START + route.t[tick], route.odometry[tick]
        wheels = wheels + 30 * (tick < 60) * np.array([1, 0, 0])
        turned = ("imu", gyro(t, route.poses[max(tick - 2, 0)], route.poses[tick], 0.1))
        state = client.step(
            turned, ("odom", odometry(t, wheels)), ("scan", scan(t, route.poses[tick]))
        )
        assert tick < 40 or np.hypot(*(state - route.poses[tick])[:2]) < 0.5

"""A node that is given a map, and no model."""

import numpy as np
import pytest
import yaml
from building import HALF_CIRCLE, composed, saved_map, scans, tour
from nav_msgs.msg import OccupancyGrid
from nav_msgs.srv import GetMap
from rclpy.serialization import deserialize_message
from ros_harness import latched, planar, pose_of, stamp_of, stamped, tf_message, unique
from sensor_msgs.msg import LaserScan

from kbr_filter import train
from kbr_filter.logs.maps.nav2 import read_map
from kbr_filter.logs.reader import read_runs
from kbr_filter.nodes.filter.inbox import message_class
from kbr_filter.nodes.filter.nav2 import LATCHED
from kbr_filter.nodes.replay.playlist import playlist

MOUNT = (-0.2, 0.1, 2.0)


def scan_at(seconds, pose, mount=MOUNT):
    ranges = scans([pose], mount=mount)[0].tolist()
    angles = {"angle_min": HALF_CIRCLE[0], "angle_increment": np.radians(1)}
    return stamped(LaserScan(**angles, range_max=30.0, ranges=ranges), seconds, "laser")


@pytest.mark.filterwarnings("ignore:.*tf does not link")
def test_a_real_bag_is_localised_with_nothing_but_a_map(start_for_nav2, probe, data_folder):
    path, bag = data_folder / "fr079/map.yaml", data_folder / "fr079/test/corridor"
    layout = train(map=path, state="/truth", observation="/scan", motion="/odom").layout
    ((run, _, _),) = read_runs(bag, layout)
    client = start_for_nav2(map=path).listen()
    topics, items = playlist(bag, layout, None)
    for sent, (topic, data, _) in enumerate(items):
        client.send(topic[1:], deserialize_message(data, message_class(topics[topic])))
        probe.wait(lambda sent=sent: len(client.states) > sent // 2 - 20)
    probe.wait(lambda: len(client.states) == len(run))
    errors = (np.array([each.data for each in client.states]) - run.states)[9:, :2]
    assert np.sqrt(np.mean(np.sum(errors**2, axis=1))) <= 0.04
    assert client.report()["status"] == "ok"


def test_it_follows_nav2s_file_and_tf_and_changes_its_map(start_for_nav2, probe, tmp_path):
    from nav2_msgs.srv import LoadMap

    first = saved_map(tmp_path, origin=[-4.02, -8.02, 0.0], mode="scale")
    sections = {"amcl": {"scan_topic": "front"}, "map_server": {"yaml_filename": str(first)}}
    text = yaml.dump({name: {"ros__parameters": each} for name, each in sections.items()})
    (tmp_path / "nav2.yaml").write_text(text)
    client = start_for_nav2(nav2_file=tmp_path / "nav2.yaml").listen()
    namespace, grids = client.node.namespace, latched(client, "map", OccupancyGrid)
    static = tf_message(0, "base_link", "laser", MOUNT)
    probe.node.create_publisher(type(static), f"{namespace}/tf_static", LATCHED).publish(static)
    probe.connect(f"{namespace}/tf", type(static))
    steps = zip(*tour(2), strict=True)

    def drive(count):
        for _ in range(count):
            t, pose, wheels = next(steps)
            odometry = tf_message(1000 + t, "odom", "base_link", wheels)
            state = client.step(("tf", odometry), ("front", scan_at(1000 + t, pose)))
        return state, pose

    state, pose = drive(25)
    assert state == pytest.approx(pose, abs=0.05)
    for _ in range(5):
        t, pose, wheels = next(steps)
        client.send("tf", tf_message(1000 + t, "odom", "base_link", wheels))
    probe.wait(lambda: np.allclose(pose_of(client.poses[-1])[:2], pose[:2], atol=0.08))
    served = probe.call(f"{namespace}/map_server/map", GetMap).map
    assert list(served.data) == read_map(first).grid.cells.ravel().tolist() == list(grids[0].data)
    assert served.info.origin.position.y == -8.02

    def load(url):
        return probe.call(f"{namespace}/map_server/load_map", LoadMap, map_url=str(url)).result

    shifted = saved_map(tmp_path, name="shifted")
    shifted.write_text(shifted.read_text().replace("- -1.02", "- 8.98", 1))
    broken = saved_map(tmp_path, name="broken")
    (tmp_path / "broken.pgm").write_bytes(b"P5")
    assert [load(each) for each in (tmp_path / "absent.yaml", broken, tmp_path / "nav2.yaml")] == [
        1,
        2,
        3,
    ]
    assert load(f"file://{shifted}") == 0
    probe.wait(lambda: len(grids) == 2)
    state, pose = drive(15)
    assert state == pytest.approx(composed([10, 0, 0], pose), abs=0.05)


def test_it_follows_nav2s_topics_and_sends_tf_without_odometry(start_for_nav2, probe, tmp_path):
    server = {"yaml_filename": str(saved_map(tmp_path)), "topic_name": "plan", "frame_id": "site"}
    sections = {"amcl": {"scan_topic": (topic := unique("/shared_scan"))}, "map_server": server}
    text = yaml.dump({name: {"ros__parameters": each} for name, each in sections.items()})
    (tmp_path / "nav2.yaml").write_text(text)
    client = start_for_nav2(nav2_file=tmp_path / "nav2.yaml").listen()
    grids = latched(client, "plan", OccupancyGrid)
    heard = probe.collect(f"{client.node.namespace}/tf", message_class("tf2_msgs/msg/TFMessage"))
    for t, pose, _ in list(zip(*tour(2), strict=True))[:20]:
        message = stamped(scan_at(0, pose, (0, 0, 0)), 1000 + t, "base_link")
        probe.send(topic, message)
    probe.wait(lambda: grids and heard and stamp_of(heard[-1].transforms[0]) == stamp_of(message))
    link = heard[-1].transforms[0]
    assert (grids[0].header.frame_id, link.header.frame_id) == ("site", "site")
    assert link.child_frame_id == "base_link"
    assert planar(link.transform.translation, link.transform.rotation)[:2] == pytest.approx(
        pose[:2], abs=0.05
    )

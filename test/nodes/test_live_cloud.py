"""A node that is given a saved cloud, and no model."""

import numpy as np
import pytest
from rclpy.serialization import deserialize_message
from reference_page import endpoints, table
from ros_harness import latched
from sensor_msgs.msg import PointCloud2
from town_bags import SPINNING, START, cloud_at, weaving

from benchmarks import town
from kbr_filter.geometry import se3
from kbr_filter.logs.bags.message_types import standard_types
from kbr_filter.logs.maps.clouds import write_cloud


def test_it_finds_a_full_pose_and_shows_its_map(start, probe, tmp_path):
    points = [
        se3.apply(pose, town.seen(pose, SPINNING)) for pose in weaving(np.arange(0, 11, 0.25))
    ]
    write_cloud(tmp_path / "town.pcd", (points := np.vstack(points))[np.isfinite(points[:, 0])])
    client = start(map=tmp_path / "town.pcd", sensor_timeout=600).listen()
    shown = latched(client, "kbr_node/map_cloud", PointCloud2)
    for step, pose in enumerate(weaving(5 + np.arange(12) / 10, seed=2)):
        cloud = cloud_at(pose, SPINNING, (10 * START + step) * 10**8)
        cloud.header.frame_id = "base_link"
        data = standard_types().serialize_cdr(cloud, cloud.__msgtype__)
        state = client.step(("points", deserialize_message(bytes(data), PointCloud2)))
    assert state[:3] == pytest.approx(pose[:3], abs=0.05)
    assert abs(np.dot(state[3:], pose[3:])) > 0.99999
    probe.wait(lambda: shown)
    queries = (
        probe.node.get_publisher_names_and_types_by_node,
        probe.node.get_publishers_info_by_topic,
    )
    assert endpoints(client.node, *queries)["~/map_cloud"] == table("Publishes")["~/map_cloud"][:2]
    x, _, z = np.frombuffer(shown[0].data, "<f4").reshape(-1, 3).T
    assert shown[0].header.frame_id == "map"
    assert np.median(np.abs(z - town.ground(x))[(x > 20) & (z < town.ground(x) + 0.3)]) < 0.02

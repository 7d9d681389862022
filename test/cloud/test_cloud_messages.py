"""The points' times, as each maker's driver gives them, and Livox's own message."""

import numpy as np
import pytest
from rosbags.rosbag2 import Writer
from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from scan_bags import cloud_message
from town_bags import START, weaving

from benchmarks import town
from kbr_filter import Config, KbrError, evaluate, train
from kbr_filter.cli.main import main
from kbr_filter.logs.bags.writer import build_header, build_message, pose_fields
from kbr_filter.messages.clouds import timed_points

TIMES = np.linspace(0, 0.1, 50)
LIVOX = {
    "CustomPoint": "uint32 offset_time;float32 x;float32 y;float32 z;uint8 reflectivity",
    "CustomMsg": "std_msgs/Header header;uint64 timebase;uint32 point_num;CustomPoint[] points",
}


@pytest.mark.parametrize(
    ("name", "kind", "values", "expected"),
    [
        pytest.param("time", "<f4", TIMES, TIMES, id="Velodyne"),
        pytest.param("time", "<f4", TIMES - 0.1, TIMES - 0.1, id="Velodyne, stamped at the end"),
        pytest.param("t", "<u4", 1e9 * TIMES, TIMES, id="Ouster"),
        pytest.param("timestamp", "<f8", START + TIMES, TIMES, id="Hesai"),
        pytest.param("timestamp", "<f8", 812.5 + TIMES, TIMES, id="Hesai, on its own clock"),
        pytest.param("timestamp", "<f8", 1e9 * (START + TIMES), TIMES, id="Livox"),
        pytest.param("time", "<f4", 0 * TIMES, None, id="all zero"),
        pytest.param("time", "<f4", np.nan * TIMES, None, id="not numbers"),
    ],
)
def test_times_become_seconds_after_the_stamp(name, kind, values, expected):
    points = np.zeros((1, len(TIMES)), [("x", "<f4"), ("y", "<f4"), (name, kind)])
    points["x"], points[name] = 1 + TIMES, values
    found, times = timed_points(cloud_message(points, build_header(START * 10**9)), 99, 0.2, 9)
    if expected is None:
        assert times is None
    else:
        assert times[found[:, 0].argsort()] == pytest.approx(expected, abs=1e-5)


def test_points_of_no_bytes_are_refused():
    cloud = cloud_message(np.ones((1, 5), [(name, "<f4") for name in "xyz"]), build_header(0))
    cloud.point_step, cloud.row_step, cloud.width = 0, 0, 2**30
    with pytest.raises(KbrError, match="point_step is 0"):
        timed_points(cloud, 99, 0.2, 9)


def test_livoxs_own_message_is_a_cloud(tmp_path, capsys):
    store, beams = get_typestore(Stores.ROS2_HUMBLE), town.spinning(16, 100)
    for name, text in LIVOX.items():
        store.register(get_types_from_msg(text.replace(";", "\n"), f"livox_ros_driver2/msg/{name}"))
    point, cloud = (store.types[f"livox_ros_driver2/msg/{name}"] for name in LIVOX)
    with Writer(bag := tmp_path / "drive", version=8) as writer:
        kinds = {"/livox/lidar": cloud.__msgtype__, "/truth": "geometry_msgs/msg/PoseStamped"}
        links = [writer.add_connection(*each, typestore=store) for each in kinds.items()]
        for step, pose in enumerate(weaving(np.arange(40) / 8)):
            header = build_header(stamp := START * 10**9 + step * 125_000_000, "livox_frame")
            points = [point(0, *each, 0) for each in np.nan_to_num(town.seen(pose, beams)).tolist()]
            truth = build_message(kinds["/truth"], header=header, pose=pose_fields(pose))
            for link, message in zip(
                links, [cloud(header, 0, len(points), points), truth], strict=True
            ):
                writer.write(link, stamp, store.serialize_cdr(message, link.msgtype))
    assert main(["inspect", str(bag)]) == 0
    assert "--state /truth --observation /livox/lidar " in capsys.readouterr().out
    model = train(bag, state="/truth", observation="/livox/lidar", config=Config(effort=0), jobs=1)
    assert model.point_cloud() is not None
    assert evaluate(model, bag, filters="kbr", jobs=1).scores["kbr"]["median"] < 0.03

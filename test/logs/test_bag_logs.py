import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from kbr_filter.base.errors import KbrError, KbrWarning
from kbr_filter.geometry.se3 import compose, inverse
from kbr_filter.geometry.states import SPATIAL
from kbr_filter.inference.spaces import wrap
from kbr_filter.logs.bags.writer import build_header, build_message, pose_fields, write_bag
from kbr_filter.logs.inspection import inspect_bag
from kbr_filter.logs.reader import plan_layout, read_runs, read_ticks
from kbr_filter.messages.specs import Selection
from kbr_filter.sensors.source import state_frames

WALL = 1_700_000_000 * 10**9
TRUTH_TIMES, SENSOR_TIMES = np.arange(0, 4.01, 0.05), np.arange(0.12, 3.9, 0.1)
TF = "tf2_msgs/msg/TFMessage"


def pose(t, climb=0.0):
    """A drive whose heading passes π, with a quaternion that keeps changing its sign."""
    quaternion = Rotation.from_euler("ZY", [2 + t, climb * t]).as_quat()
    return np.array([t, 2 * t, climb * t, *(quaternion * (-1) ** round(t * 20))])


def header(t, frame="map"):
    return build_header(round((100 + t) * 1e9), frame)


def transform(t, parent, child, values):
    parts = dict(zip(("translation", "rotation"), pose_fields(values).values(), strict=True))
    fields = {"header": header(t, parent), "child_frame_id": child, "transform": parts}
    return build_message("geometry_msgs/msg/TransformStamped", **fields)


def posed(kind, t, climb=0.0):
    fields = pose_fields(pose(t, climb))
    if kind == "TransformStamped":
        return transform(t, "map", "base_link", pose(t, climb))
    if kind == "Odometry":
        return build_message("nav_msgs/msg/Odometry", header=header(t), pose={"pose": fields})
    content = {
        "PoseStamped": {"pose": fields},
        "PoseWithCovarianceStamped": {"pose": {"pose": fields}},
        "PointStamped": {"point": fields["position"]},
    }
    return build_message(f"geometry_msgs/msg/{kind}", header=header(t), **content[kind])


def field(t):
    return build_message(
        "sensor_msgs/msg/MagneticField", header=header(t, "imu"), magnetic_field={"x": t}
    )


def array(*values):
    return build_message("std_msgs/msg/Float64MultiArray", data=values)


def truth(kind="PoseStamped", times=TRUTH_TIMES, climb=0.0):
    return [(t, "/truth", posed(kind, t, climb)) for t in times]


SENSOR = [(t, "/mag", field(t)) for t in SENSOR_TIMES]


@pytest.fixture
def bag(tmp_path):
    """Writes (time, topic, message) with wall-clock bag times and simulated headers."""

    def write(messages, name="run.mcap"):
        with write_bag(tmp_path / name) as writer:
            for t, topic, message in sorted(messages, key=lambda each: each[0]):
                writer.write(topic, message, WALL + round(t * 1e9))
        return tmp_path / name

    return write


def assert_planar_truth(states, t=SENSOR_TIMES):
    np.testing.assert_allclose(states[:, :2], np.column_stack([t, 2 * t]), atol=1e-6)
    np.testing.assert_allclose(wrap(states[:, 2] - 2 - t), 0, atol=1e-6)


@pytest.mark.parametrize(
    "kind", ["Odometry", "PoseStamped", "PoseWithCovarianceStamped", "TransformStamped"]
)
def test_planar_poses_are_interpolated_to_the_observations(kind, bag, load):
    layout, run = load(bag(truth(kind) + SENSOR), "/truth", "/mag")
    assert (layout.space.names, layout.space.angles) == (("x", "y", "yaw"), ("yaw",))
    assert state_frames(layout)[0] == "map"
    assert_planar_truth(run.states)


def test_other_motion_gives_other_states(bag, load):
    climbing = bag(truth(climb=0.3) + SENSOR, "climb.mcap")
    layout, run = load(climbing, "/truth", "/mag")
    assert layout.space.names == SPATIAL
    expected = np.array([pose(t, 0.3) for t in SENSOR_TIMES])
    np.testing.assert_allclose(layout.space.minus(run.states, expected), 0, atol=2e-4)
    assert load(climbing, "/truth:x,y,yaw", "/mag")[0].space.heading == 2
    flat = bag(truth() + SENSOR)
    assert plan_layout([flat, climbing], Selection("/truth", ["/mag"])).space.names == SPATIAL
    points = bag(truth("PointStamped") + SENSOR, "points.mcap")
    assert load(points, "/truth", "/mag")[0].space.names == ("x", "y")


def test_truth_is_never_interpolated_across_a_gap(bag, load):
    times = TRUTH_TIMES[(TRUTH_TIMES < 1.01) | (TRUTH_TIMES > 1.99)]
    _, run = load(bag(truth(times=times[times < 3.51]) + SENSOR), "/truth", "/mag")
    known = (SENSOR_TIMES < 1) | ((SENSOR_TIMES > 2) & (SENSOR_TIMES < 3.5))
    np.testing.assert_array_equal(run.has_truth, known)


def test_a_tf_chain_with_static_and_inverted_links(bag, load):
    offset, mount = pose(0.7)[None], pose(1.3)[None]
    static = [transform(-100, "/base_link", "marker", mount[0])]
    messages = [(0.0, "/tf_static", build_message(TF, transforms=static))]
    for t in TRUTH_TIMES:
        odometry = compose(inverse(offset), pose(t)[None])[0]
        links = [
            transform(t, "map", "odom", offset[0]),
            transform(t, "odom", "base_link", odometry),
        ]
        messages += [(t, "/tf", build_message(TF, transforms=[link])) for link in links]
    path = bag(messages + SENSOR)
    layout, run = load(path, "tf:map:base_link", "/mag", motion="tf:odom:marker")
    assert_planar_truth(run.states)
    assert (state_frames(layout), layout.motion) == (("map", "base_link"), "planar")
    marker = np.vstack([compose(pose(t)[None], mount) for t in SENSOR_TIMES])
    in_odom = compose(inverse(offset).repeat(len(marker), axis=0), marker)
    np.testing.assert_allclose(run.motion[:, :2], in_odom[:, :2], atol=2e-3)
    _, run = load(path, "tf:marker:map", "/mag")
    np.testing.assert_allclose(run.states[:, :2], inverse(marker)[:, :2], atol=1e-6)
    with pytest.raises(KbrError, match=r"from map to base; .*odom -> base_link"):
        load(path, "tf:map:base", "/mag")
    with pytest.raises(KbrError, match="is static"):
        load(path, "tf:base_link:marker", "/mag")
    assert inspect_bag(path)["train"] == ["--state", "tf:map:base_link", "--observation", "/mag"]


@pytest.mark.filterwarnings("ignore:.*no header stamps")
def test_states_from_fields_and_joints(bag, load):
    messages = [(t, "/raw", array(t, 2 * t, wrap(2 + t))) for t in TRUTH_TIMES]
    for t in TRUTH_TIMES:
        fields = {"header": header(t), "name": ["slide", "wrist"], "position": [t, wrap(2 + t)]}
        messages.append((t, "/joints", build_message("sensor_msgs/msg/JointState", **fields)))
    path = bag(messages + truth() + SENSOR)
    layout, run = load(path, "/raw:x=data[0],y=data[1],yaw=data[2]", "/mag")
    assert layout.space.heading == 2
    assert_planar_truth(run.states)
    assert load(path, "/raw", "/mag", angles="/raw:data[2]")[0].space.angles == ("data_2",)
    layout, run = load(path, "/joints", "/raw", "/mag", angles="wrist,/raw:data[1:]")
    assert (layout.space.names, layout.space.angles) == (("slide", "wrist"), ("wrist",))
    assert [sensor.angles for sensor in layout.sensors] == [(1, 2), ()]
    spec = "/truth:pose.position.x,pose.orientation"
    assert load(path, spec, "/mag")[0].space.names == ("x", *SPATIAL[3:])
    with pytest.raises(KbrError, match="--angles: '/gyro'"):
        load(path, "/raw", "/mag", angles="/gyro")


def test_headerless_observations_meet_truth_in_simulated_time(bag, load):
    path = bag(truth() + [(t, "/raw", array(t)) for t in SENSOR_TIMES])
    with pytest.warns(KbrWarning, match="/raw has no header stamps") as caught:
        _, run = load(path, "/truth", "/raw")
    assert len(caught) == 1
    assert_planar_truth(run.states)


def test_motion_from_odometry_or_twists(bag, load):
    twist = {"linear": {"x": 0.5}, "angular": {"z": 0.25}}
    messages = truth() + SENSOR
    for t in TRUTH_TIMES:
        still = build_message("nav_msgs/msg/Odometry", header=header(t), twist={"twist": twist})
        stamped = build_message("geometry_msgs/msg/TwistStamped", header=header(t), twist=twist)
        messages += [
            (t, "/odom", posed("Odometry", t)),
            (t, "/still", still),
            (t, "/twist", stamped),
        ]
    path = bag(messages)
    assert_planar_truth(load(path, "/truth", "/mag", motion="/odom")[1].motion)
    for topic in ("/twist", "/still"):
        layout, run = load(path, "/truth", "/mag", motion=topic)
        assert (layout.motion, np.unique(run.motion, axis=0).tolist()) == ("twist", [[0.5, 0.25]])
    with pytest.raises(KbrError, match="neither odometry nor a twist"):
        load(path, "/truth", "/mag", motion="/mag")


def test_a_very_fast_sensor_does_not_set_the_pace(bag, load):
    fast = [(t, "/fast", field(t)) for t in np.arange(0, 4, 0.005)]
    _, run = load(bag(truth() + SENSOR + fast), "/truth", "/fast", "/mag")
    np.testing.assert_allclose(run.observations[:, 0], SENSOR_TIMES, atol=0.003)


def test_a_scanner_sets_the_pace_whatever_its_beam_count(bag, load):
    def scan(t, beams):
        fields = {"angle_increment": 1 / beams, "range_max": 30.0, "ranges": [1 + t] * beams}
        return build_message("sensor_msgs/msg/LaserScan", header=header(t), **fields)

    times = SENSOR_TIMES[::2]
    scans = [(t, "/scan", scan(t, 90 + index % 3)) for index, t in enumerate(times)]
    layout, run = load(bag(truth() + SENSOR + scans), "/truth", "/mag", "/scan")
    assert [(each.width, each.uniform) for each in layout.sensors] == [(3, False), (90, True)]
    np.testing.assert_allclose(run.observations[:, [0, -1]], np.c_[times, 1 + times], rtol=1e-6)


def test_a_looping_bag_becomes_runs_with_their_own_truth(bag):
    again = [(t + 5, topic, message) for t, topic, message in truth(climb=0.1) + SENSOR]
    path = bag(truth() + SENSOR + again)
    with pytest.warns(KbrWarning, match="clock jumps 1 time"):
        first, second = read_runs(path, plan_layout([path], Selection("/truth", ["/mag"])))
    np.testing.assert_allclose(first.run.states[:, 2], 0)
    np.testing.assert_allclose(second.run.states[:, 2], 0.1 * SENSOR_TIMES, atol=1e-6)


@pytest.mark.filterwarnings("ignore:.*no header stamps")
def test_bad_messages_are_skipped_and_counted(bag, load):
    readings = [
        (t, "/raw", array(t, t) if index else array(t)) for index, t in enumerate(SENSOR_TIMES)
    ]
    with pytest.warns(KbrWarning, match="skipped 1 bad message.*/raw: data has 1 values"):
        layout, run = load(bag(truth() + readings), "/truth", "/raw")
    assert len(run) == len(SENSOR_TIMES) - 1
    with pytest.raises(KbrError, match=r"/raw has no usable message.*needs 2"):
        list(read_ticks(bag(readings[:1], "bad.mcap"), layout))
    with pytest.raises(KbrError, match="MagneticField, but the model was trained on"):
        list(read_ticks(bag([(0, "/raw", field(0))], "other.mcap"), layout))


def test_a_wrong_topic_lists_the_right_ones(bag, load):
    with pytest.raises(KbrError, match=r"no topic /magg \(is it /mag\?\).*/mag, /truth"):
        load(bag(truth() + SENSOR), "/truth", "/magg")


def test_topics_that_never_overlap_say_so_with_both_spans(bag, load):
    late = [(t, "/late", posed("Odometry", t)) for t in TRUTH_TIMES + 50]
    path = bag(truth() + SENSOR + late)
    spans = r"never overlap(?=.*150\.000 s to 154\.000 s)(?=.*100\.120 s to 103\.820 s)"
    with pytest.raises(KbrError, match=spans):
        load(path, "/late", "/mag")
    with pytest.raises(KbrError, match=spans):
        load(path, "/truth", "/mag", motion="/late")


def test_a_real_bag_with_simulated_headers(data_folder, load):
    path = data_folder / "bags" / "evo_nav2_turtlebot.mcap"
    layout, run = load(path, "tf:map:base_link", "/amcl_pose:x,y", motion="/odom")
    assert (layout.space.names, layout.motion) == (("x", "y", "yaw"), "planar")
    assert run.has_truth.mean() > 0.9
    assert np.nanmedian(np.linalg.norm(run.states[:, :2] - run.observations, axis=1)) < 0.05


def test_a_real_ros1_bag(data_folder, load):
    path = data_folder / "bags" / "robot_localization_test2.bag"
    _, run = load(path, "/jackal_velocity_controller/odom", "/imu/data")
    assert run.has_truth.sum() > 3000

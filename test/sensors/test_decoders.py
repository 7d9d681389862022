import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from kbr_filter.base.errors import KbrError
from kbr_filter.geometry import states
from kbr_filter.inference.spaces import StateSpace
from kbr_filter.logs.bags.message_types import standard_types
from kbr_filter.logs.bags.writer import build_message, pose_fields
from kbr_filter.messages import poses
from kbr_filter.messages.keys import find_keys
from kbr_filter.sensors import decoders

NAN, INF = np.nan, np.inf


def fitted(*samples, fields=()):
    """The decoder, after a trip through a model file's JSON."""
    kind = samples[0].__msgtype__
    keys = find_keys(samples) if kind.startswith("diagnostic") else None
    decoder = decoders.observation_decoder(kind, samples, fields, None, keys)
    return decoders.restore(json.loads(json.dumps(decoders.describe(decoder))))


def scan(ranges, first=-1.0, last=1.0, range_max=10.0):
    angles = {"angle_min": first, "angle_increment": (last - first) / max(len(ranges) - 1, 1)}
    limits = {"range_min": 0.25, "range_max": range_max}
    return build_message("sensor_msgs/msg/LaserScan", **angles, **limits, ranges=ranges)


def array(values, kind="Float64"):
    return build_message(f"std_msgs/msg/{kind}MultiArray", data=values)


def imu(quaternion, **fields):
    orientation = dict(zip("xyzw", quaternion, strict=True))
    return build_message("sensor_msgs/msg/Imu", orientation=orientation, **fields)


def joints(names, positions):
    return build_message("sensor_msgs/msg/JointState", name=names, position=positions)


def test_special_ranges_follow_rep_117():
    decode = fitted(scan([1, 2, 3, 4, 5, 6, 7]))
    result = decode(scan([2, NAN, INF, -INF, 0, 0.1, 11]))
    np.testing.assert_array_equal(result, [2, NAN, 7, 0.25, NAN, NAN, 7])


@pytest.mark.parametrize(
    ("message", "cause"),
    [
        (scan([1, 2], range_max=0.0), "range_max is 0"),
        (scan([1, 2], range_max=-1.0), "range_max is -1"),
        (scan([NAN, NAN]), "no valid range"),
        (scan([]), "no ranges"),
        (scan([1, 2], 0.0, 0.0), "angle_increment"),
    ],
)
def test_bad_scans_are_refused_by_name(message, cause):
    with pytest.raises(KbrError, match=cause):
        fitted(scan([1, 2]))(message)


@given(st.integers(150, 900), st.sampled_from([(-np.pi, np.pi), (np.pi, -np.pi), (0, 2 * np.pi)]))
def test_scans_are_resampled_by_angle(count, ends):
    def room(count, first, last):
        return scan(3 + np.sin(np.linspace(first, last, count)), first, last)

    reference = room(200, -3.0, 3.0)
    np.testing.assert_allclose(fitted(reference)(room(count, *ends)), reference.ranges, atol=0.025)


def test_angles_that_a_scan_does_not_reach_are_missing():
    result = fitted(scan([1] * 5))(scan([2] * 3, 0.0, 1.0))
    np.testing.assert_array_equal(result, [NAN, NAN, 2, 2, 2])


def test_range_follows_rep_117():
    def reading(value):
        return build_message("sensor_msgs/msg/Range", min_range=0.5, max_range=4.0, range=value)

    decode = fitted(reading(3.0))
    results = [decode(reading(value))[0] for value in (2.0, INF, -INF, NAN, 0.0)]
    np.testing.assert_array_equal(results, [2, 4, 0.5, NAN, NAN])


def test_an_orientation_is_the_same_for_q_and_minus_q():
    q = Rotation.from_rotvec([0.3, -1.0, 2.9])
    decode = fitted(imu(q.as_quat()))
    np.testing.assert_allclose(decode(imu(-q.as_quat()))[6:], q.as_matrix().ravel(), atol=1e-12)


def test_a_gyro_whose_covariance_begins_with_minus_one_has_no_reading():
    decode = fitted(imu([0, 0, 0, 1], angular_velocity={"z": 0.5}))
    absent = decode(imu([0, 0, 0, 1], angular_velocity_covariance=[-1] + [0] * 8))
    assert np.isnan(absent).tolist() == [True] * 3 + [False] * 12


@pytest.mark.parametrize(
    ("status", "latitude", "is_fix"),
    [(0, 48, True), (-1, 48, False), (-2, 48, True), (-2, 0, False)],
)
def test_a_fix_of_unknown_status_counts_if_it_has_a_place(status, latitude, is_fix):
    def fix(status, latitude):
        fields = {"status": {"status": status}, "latitude": float(latitude)}
        return build_message("sensor_msgs/msg/NavSatFix", **fields)

    assert np.isfinite(fitted(fix(0, 47))(fix(status, latitude))).all() == is_fix


def test_an_imu_without_orientation_gives_six_values():
    message = imu([0] * 4, orientation_covariance=[-1] * 9, linear_acceleration={"z": 9.8})
    np.testing.assert_array_equal(fitted(message)(message), [0, 0, 0, 0, 0, 9.8])


def test_a_magnetic_field_leaves_out_its_covariance():
    message = build_message("sensor_msgs/msg/MagneticField", magnetic_field={"x": 1.0, "z": 3.0})
    np.testing.assert_array_equal(fitted(message)(message), [1, 0, 3])


@pytest.mark.parametrize("kind", ["Float32", "Float64", "Int8", "UInt16", "Int64", "Byte"])
def test_multi_arrays(kind):
    np.testing.assert_array_equal(fitted(array([0] * 3, kind))(array([1, 2, 3], kind)), [1, 2, 3])


def test_field_paths():
    message = array([10, 11, 12, 13])
    decode = fitted(message, fields=["data[3]", "data[1:3]", "data.0", "data[-1]"])
    np.testing.assert_array_equal(decode(message), [13, 11, 12, 10, 13])
    assert decode.labels[:3] == ("data[3]", "data[1]", "data[2]")
    cloud = build_message("geometry_msgs/msg/Polygon", points=[{"x": 1.0}, {"y": 2.0}])
    np.testing.assert_array_equal(fitted(cloud, fields=["points[1:]"])(cloud), [0, 2, 0])


def test_a_wrong_field_lists_the_right_ones_and_a_wrong_size_is_refused():
    with pytest.raises(KbrError, match=r"'gyro'.*angular_velocity\.x"):
        fitted(imu([0, 0, 0, 1]), fields=["gyro"])
    with pytest.raises(KbrError, match="2 values, but the model needs 3"):
        fitted(array([1, 2, 3]))(array([1, 2]))


@given(st.text("dat[]:.-012_*=", max_size=10))
def test_any_field_path_is_read_or_refused(path):
    try:
        decode = fitted(array([1, 2, 3]), fields=[path])
    except KbrError:
        return
    assert set(decode(array([1, 2, 3]))) <= {1, 2, 3}


def test_joints_are_read_by_name():
    decode = fitted(joints(["hip", "knee", "foot"], [0, 0, 0]))
    np.testing.assert_array_equal(decode(joints(["knee", "hip"], [2, 1])), [1, 2, NAN])
    assert fitted(joints(["hip", "knee"], [0, 0]), fields=["knee"]).labels == ("position.knee",)


@pytest.mark.parametrize(
    "message",
    [
        scan([1, INF, 3]),
        array([1, 200], "Byte"),
        array([1.5, 2], "Float32"),
        imu([0, 0.6, 0, 0.8]),
        joints(["hip"], [0.5]),
        build_message("std_msgs/msg/Byte", data=7),
        build_message("sensor_msgs/msg/NavSatFix", status={"status": -1}, latitude=48.0),
        build_message(
            "diagnostic_msgs/msg/DiagnosticArray",
            status=[{"name": "left", "level": 1}, {"name": "right", "level": 2}],
        ),
    ],
    ids=lambda message: message.__msgtype__,
)
def test_rclpy_messages_decode_as_rosbags_ones_do(message):
    serialization = pytest.importorskip("rclpy.serialization")
    package, _, name = message.__msgtype__.split("/")
    data = bytes(standard_types().serialize_cdr(message, message.__msgtype__))
    recorded = standard_types().deserialize_cdr(data, message.__msgtype__)
    live = serialization.deserialize_message(
        data, getattr(pytest.importorskip(f"{package}.msg"), name)
    )
    decode = fitted(recorded)
    np.testing.assert_array_equal(decode(live), decode(recorded))


@given(st.floats(-3.14, 3.14))
def test_a_planar_state_survives_a_pose_message(yaw):
    pose = states.to_pose(states.pose_space(states.PLANAR), np.array([1.0, 2.0, yaw]))
    message = build_message("geometry_msgs/msg/Pose", **pose_fields(pose))
    decode = poses.PoseDecoder("geometry_msgs/msg/Pose", states.PLANAR)
    np.testing.assert_allclose(decode(message), [1, 2, yaw], atol=1e-12)


def test_covariance_is_put_in_ros_order():
    space = StateSpace(("yaw", "y", "x"), ("yaw",))
    result = states.to_pose_covariance(space, np.array([[1, 0, 0.5], [0, 2, 0], [0.5, 0, 3]]))
    np.testing.assert_array_equal(np.diag(result), [3, 2, 0, 0, 0, 1])
    assert result[0, 5] == 0.5

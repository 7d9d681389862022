import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from kbr_filter import KbrError
from kbr_filter.motion.odometry import odometer_for

POSES = st.tuples(st.floats(-9, 9), st.floats(-9, 9), st.floats(-1.5, 1.5))


def increments(kind, readings, dt=0.1):
    odometer = odometer_for(kind)
    return [odometer.advance(dt, reading) for reading in readings]


@given(POSES, POSES)
def test_planar_and_spatial_readings_agree_and_reverse_by_sign(start, end):
    def spatial(pose):
        return [*pose[:2], 0, *Rotation.from_rotvec([0, 0, pose[2]]).as_quat()]

    _, there, back = increments("planar", [start, end, start])
    assert back == pytest.approx(-there, abs=1e-9)
    assert increments("spatial", map(spatial, [start, end]))[1] == pytest.approx(there, abs=1e-9)


def test_a_heading_that_crosses_pi_is_a_small_turn():
    assert increments("planar", [(0, 0, 3.1), (-1, 0, -3.1)])[1] == pytest.approx(
        [1, 0, 0, 0, 0, 2 * np.pi - 6.2]
    )


def test_missing_poses_are_bridged_without_losing_distance():
    steps = increments("planar", [(0, 0, 0), (1, 0, 0), None, [np.nan] * 3, (4.5, 0, 0)])
    assert [step[0] for step in steps[1:]] == pytest.approx([1, 1, 1, 1.5])


def test_a_long_silence_is_unknown_motion():
    steps = increments("twist", [(1, 0), None, None, (2, 0)], dt=0.6)
    assert steps[1][0] == pytest.approx(0.6)
    assert steps[2] is None
    assert steps[3][0] == pytest.approx(1.2)


def test_readings_of_the_wrong_kind_are_refused():
    with pytest.raises(KbrError, match=r"3 values.*trained on 2"):
        increments("twist", [(1, 2, 3)])
    with pytest.raises(KbrError, match="without odometry"):
        increments("none", [(1, 2)])


@pytest.mark.parametrize(
    ("before", "after"),
    [((8, 3, 1), (0, 0, 0)), ((0.6, 0, 0), (0, 0, 0)), ((8, 3, 1), (-40, 7, 2))],
    ids=["to zero", "to zero from nearby", "to anywhere"],
)
def test_a_reset_is_not_motion(before, after):
    def driving(x, y, yaw, steps):
        return [(x + 0.1 * n * np.cos(yaw), y + 0.1 * n * np.sin(yaw), yaw) for n in steps]

    steps = increments("planar", driving(*before, range(-5, 1)) + driving(*after, range(5)))
    np.testing.assert_allclose(steps[1:], [[0.1, 0, 0, 0, 0, 0]] * 10, atol=1e-9)


@given(st.integers(0, 1000), st.sampled_from([0.02, 0.1, 3.0]))
def test_stopping_and_going_is_no_reset(seed, dt):
    generator = np.random.default_rng(seed)
    ways = dt * np.repeat(generator.choice([0, 0.3, 2.0], 20), 5)
    steps = increments("planar", [(x, 0, 0) for x in np.cumsum(ways)], dt)
    np.testing.assert_allclose([step[0] for step in steps[1:]], ways[1:], atol=1e-9)


def test_a_gyro_replaces_the_turn_of_a_pose():
    steps = increments("planar,wz", [(0, 0, 0, 9), (1, 0, 0, 2), None])
    np.testing.assert_allclose(steps[1:], [[1, 0, 0, 0, 0, 0.2]] * 2)


def test_a_speed_and_a_turn_rate_serve_a_model_with_sideways_speed():
    assert increments("vx,vy,wz", [(1, 2)])[0] == pytest.approx([0.1, 0, 0, 0, 0, 0.2])

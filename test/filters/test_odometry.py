import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from kbr_filter import KbrError
from kbr_filter.filters.motion.odometry import Odometer

POSES = st.tuples(st.floats(-9, 9), st.floats(-9, 9), st.floats(-1.5, 1.5))


def increments(kind, readings, dt=0.1):
    odometer = Odometer(kind)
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

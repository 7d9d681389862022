"""What robots meet in the field, with the right result for each log."""

import numpy as np
import pytest

from benchmarks.field import FIELD, field_scores

pytestmark = pytest.mark.slow
# The largest RMSE over the steps that are not lost, and the largest share of those that are.
LIMITS = {
    "restocked_racks": (0.05, 0.1),
    "identical_aisles": (0.05, 0.6),
    "moved_mount": (0.05, 0.1),
    "skewed_scans": (0.02, 0.1),
    "two_lidars_one_topic": (0.05, 0.1),
}


@pytest.mark.parametrize("name", LIMITS)
def test_a_laser_is_never_ok_while_wrong(data_folder, name):
    scores = field_scores(FIELD[name], data_folder / "field" / name)
    assert scores.wrong == 0
    assert np.all(np.less_equal((scores.rmse, scores.lost), LIMITS[name]))
    assert scores.worst_turn <= 2
    assert 0.85 <= scores.in_ellipse <= 0.995


def test_a_turned_scan_is_lost_with_its_cause(data_folder):
    scores = field_scores(FIELD["turned_scan"], data_folder / "field/turned_scan")
    assert set(scores.reasons[50 - 9 :]) == {"odometry disagrees"}


def test_a_frozen_camera(data_folder):
    scores = field_scores(FIELD["frozen_camera"], data_folder / "field/frozen_camera")
    assert scores.wrong <= 0.03
    assert scores.lost <= 0.3


def test_a_slow_plant(data_folder):
    scores = field_scores(FIELD["slow_plant"], data_folder / "field/slow_plant")
    assert scores.rmse <= 0.092
    assert scores.lost <= 0.1

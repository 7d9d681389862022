"""What robots meet in the field, with the right result for each log."""

import numpy as np
import pytest

from benchmarks.accuracy import UNTUNED_BASELINES, runs_in
from benchmarks.datasets import CASES
from benchmarks.drawn import thickened_scores, wean_scores
from benchmarks.field import FIELD, LASER, field_scores
from benchmarks.learning import other_log_rmses
from benchmarks.sites import SITES, site_scores
from kbr_filter import evaluate, train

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
    assert scores.rmse <= 0.05
    assert scores.lost <= 0.1


@pytest.mark.parametrize("name", SITES)
def test_a_site(data_folder, name):
    scores = site_scores(SITES[name], data_folder)
    assert scores.wrong == 0
    assert np.all(np.less_equal((*scores[:2], scores.lost), SITES[name].limits))
    if name == "tunnel":
        assert scores.in_ellipse >= 0.9
        assert scores.expected <= 1.5


@pytest.mark.parametrize("drive", ["drive1", "drive2"])
def test_a_stranger_s_map(data_folder, drive):
    given, unaided = (wean_scores(data_folder, drive, is_given) for is_given in (True, False))
    assert max(given.lost, unaided.lost_at_the_end) <= 0.1
    assert max(given.wrong, unaided.wrong) <= 0.01


def test_thickened_walls_cost_little(data_folder):
    clean, thick = (thickened_scores(data_folder, each) for each in (0, 0.1))
    assert thick.rmse <= 2 * clean.rmse
    assert thick.in_ellipse >= 0.9


def test_in_a_part_that_the_map_lacks_the_pose_stays_with_the_odometry(data_folder):
    model = train(map=data_folder / "field/gap_in_map/map.yaml", **LASER)
    (track,) = evaluate(
        model, data_folder / "fr079/test/corridor", filters="kbr", initial="truth", jobs=1
    ).tracks["kbr"]
    errors = np.hypot(*(track.means - track.truth)[:, :2].T)
    assert errors.max() < 6
    assert "lost" in track.status
    assert errors[np.array(track.status) != "lost"].max() < 0.5


@pytest.mark.parametrize("order", [1, -1])
def test_an_update_without_truth_does_no_harm_on_another_track(data_folder, order):
    model = train(data_folder / "ble/train", **CASES["ble"][1], config=UNTUNED_BASELINES)
    before, after = other_log_rmses(model, runs_in(data_folder / "ble/test", model)[::order], None)
    assert after <= 1.05 * before

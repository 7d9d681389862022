"""The accuracy that the docs promise, with default settings on the public data sets."""

from functools import cache

import numpy as np
import pytest

from benchmarks import free_cameras, rough
from benchmarks.accuracy import UNTUNED_BASELINES, foreign_run, paper_model, runs_in
from benchmarks.camera import filter_errors
from benchmarks.datasets import CASES, CONVERTERS, WRONG_BEYOND, prepared
from benchmarks.lidar import blocked, covered, rmse, scans_to_recover
from benchmarks.robustness import outlier_growth, position_errors, recovery_errors
from benchmarks.status import lost_elsewhere, status_shares
from kbr_filter import evaluate, train

slow, long = pytest.mark.slow, pytest.mark.long


def check_status(data_folder, case):
    model, test = trained(data_folder, case)
    shares = status_shares(model, test, WRONG_BEYOND[CASES[case][0]])
    assert shares["unannounced"] <= 0.03
    assert shares["false alarms"] <= 0.05
    assert shares["in ellipse"] >= 0.88
    assert shares["far off, not lost"] <= 0.02
    if foreign := foreign_run(data_folder, case):
        assert lost_elsewhere(model, foreign) >= 0.9
    if case == "rover" and shares["in ellipse"] > 0.995:
        pytest.xfail("the ellipse allows for a truth that drifts, and a simulator's does not")
    assert shares["in ellipse"] <= 0.995


@pytest.mark.parametrize(
    ("case", "limit"),
    [
        pytest.param("fr079", 0.06, marks=slow),
        pytest.param("plaza", 0.35, marks=slow),
        pytest.param("mrclam", 0.19, marks=long),
    ],
)
def test_the_paper_s_rule_is_accurate(data_folder, case, limit):
    model = paper_model(data_folder / CASES[case][0], case)
    test = runs_in(data_folder / CASES[case][0] / "test", model)
    assert "the paper's formula" in model.update
    assert evaluate(model, test, filters="kbr", initial="truth").scores["kbr"]["rmse"] <= limit


@cache
def trained(data_folder, case):
    name, arguments = CASES[case]
    model = train(data_folder / name / "train", **arguments, config=UNTUNED_BASELINES)
    return model, runs_in(data_folder / name / "test", model)


def scores_of(data_folder, case, **options):
    return evaluate(*trained(data_folder, case), filters="kbr", jobs=1, **options).scores["kbr"]


@pytest.mark.parametrize(
    ("case", "limit"),
    [
        ("ble", 0.95),
        pytest.param("magnetic", 1.0, marks=slow),
        pytest.param("uwb", 0.1, marks=slow),
        pytest.param("woods", 0.65, marks=long),
        pytest.param("woods+odometry", 0.1, marks=slow),
        pytest.param("mrclam", 0.33, marks=long),
        pytest.param("plaza", 2.0, marks=slow),
        pytest.param("starry", 0.125, marks=long),
    ],
)
def test_it_is_accurate_and_honest(data_folder, case, limit):
    scores = scores_of(data_folder, case, initial="truth" if "odometry" in case else None)
    assert scores["rmse"] <= limit
    check_status(data_folder, case)


@long
def test_a_gyro_drives_an_attitude(data_folder):
    assert np.degrees(scores_of(data_folder, "imu")["rmse"]) <= 2.6


@pytest.mark.parametrize("case", ["ble", pytest.param("magnetic", marks=slow)])
def test_smoothing_cuts_the_error(data_folder, case):
    assert (
        scores_of(data_folder, case, smooth=True)["rmse"]
        <= 0.85 * scores_of(data_folder, case)["rmse"]
    )


@slow
def test_it_starts_recovers_and_ignores_outliers_in_the_woods(data_folder):
    model, (run,) = trained(data_folder, "woods+odometry")
    assert max(recovery_errors(model, run)) <= 0.3
    assert outlier_growth(model, run) <= 0.3


@slow
@pytest.mark.parametrize(
    ("case", "limit"), [("fr079", 0.05), ("intel", 0.06), ("fr079-odometry", 0.1)]
)
def test_a_laser_localises_from_nothing_behind_obstacles_and_after_jumps(data_folder, case, limit):
    model, (run,) = trained(data_folder, case)
    clear = rmse(position_errors(model, run))
    assert clear <= limit
    for spoiled in (blocked(run), *(covered(run, third) for third in range(3))):
        assert rmse(position_errors(model, spoiled)) <= 2 * clear
    assert max(scans_to_recover(model, run)) <= 20
    check_status(data_folder, case)


@pytest.mark.filterwarnings("ignore:.*(tf does not link|treated as gaps)")
@pytest.mark.parametrize(
    ("name", "rmse_limit", "median_limit"),
    [
        pytest.param("noisy_truth", 0.06, 0.06, marks=slow),
        pytest.param("slam_tf", 0.06, 0.06, marks=slow),
        pytest.param("loop_closure", 0.15, 0.15, marks=slow),
        pytest.param("f1tenth", 1.0, 0.3, marks=slow),
        ("two_origins", 0.05, 0.05),
        ("fr079/map", 0.04, 0.04),
        ("neato_map", np.inf, 0.15),
    ],
)
def test_a_laser_needs_only_rough_truth_or_a_map(data_folder, name, rmse_limit, median_limit):
    case = rough.ROUGH[name]
    model = rough.trained(case, data_folder)
    scores = rough.scores_of(model, case, data_folder)
    assert scores["RMSE"] <= rmse_limit
    assert scores["median"] <= median_limit
    assert scores["unannounced"] <= 0.03
    assert scores["lost"] <= 0.1
    if "cannot tell" not in " ".join(model.describe().split()):
        assert scores["median"] <= 3 * model.summary["forecast"]["errors"][0]
    if case.train and case.test == "fr079/test":
        assert rough.walls_kept(model, trained(data_folder, "fr079")[0]) >= 0.95


@slow
@pytest.mark.filterwarnings("ignore:.*it is used")
@pytest.mark.parametrize(
    ("case", "wrong", "median"),
    [("gardens/side", 0.1, 1), ("gardens/night", 0.1, 1), ("rover", 0.07, 0.7)],
)
def test_a_camera_repeats_a_route(data_folder, case, wrong, median):
    model, (run,) = trained(data_folder, case)
    errors = filter_errors(model, run)["KBR"]
    assert np.mean(errors > WRONG_BEYOND[case]) <= wrong
    assert np.median(errors) <= median
    check_status(data_folder, case)


@pytest.mark.parametrize(
    ("case", "metres", "degrees"),
    [
        pytest.param("kitchen", 0.06, 2.5, marks=slow),
        pytest.param("tum_rpy", 0.03, 1.5, marks=long),
        pytest.param("tum_rpy/attitude", np.inf, 2.5, marks=slow),
    ],
)
def test_a_hand_held_camera_has_a_metric_pose(data_folder, case, metres, degrees):
    name, arguments, wrong_beyond = free_cameras.CASES[case]
    model = train(data_folder / name / "train", **arguments, config=UNTUNED_BASELINES)
    test = runs_in(data_folder / name / "test", model)
    median, turned = free_cameras.medians(model, test)
    assert median <= metres
    assert turned <= degrees
    assert 1 / 3 <= model.summary["forecast"]["errors"][0] / median <= 3
    shares = status_shares(model, test, wrong_beyond)
    assert 0.85 <= shares["in ellipse"] <= 0.995
    assert shares["unannounced"] <= 0.03


@pytest.mark.parametrize("name", CONVERTERS)
def test_the_authors_files_convert_to_the_same_logs(data_folder, tmp_path, name):
    folder = prepared(data_folder / name, tmp_path, from_original=True)
    logs = sorted((data_folder / name).glob("t*/*.csv"))
    assert logs
    for log in logs:
        made = folder / log.parent.name / log.name
        own, given = (np.genfromtxt(path, delimiter=",", names=True) for path in (made, log))
        for column in own.dtype.names:
            np.testing.assert_allclose(own[column], given[column], atol=1e-3)

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from kbr_filter.evaluation.metrics import Evaluation, Track, score
from kbr_filter.evaluation.report import report_body, write_page
from kbr_filter.geometry.states import PLANAR, SPATIAL, pose_space
from kbr_filter.inference.spaces import StateSpace


def track(truth, means, covariance, status=None, log="log"):
    count = len(truth)
    covariances = np.tile(covariance, (count, 1, 1))
    arrays = np.arange(count), np.array(truth, float), np.array(means, float), covariances
    return Track(log, *arrays, status or ["ok"] * count)


def test_errors_wrap_and_skip_steps_without_truth():
    truth = [[3, 4, np.pi - 0.05], [0, 0, -np.pi + 0.15], [np.nan] * 3]
    one = track(truth, [[0, 0, 0.05 - np.pi]] * 3, np.eye(3), ["ok", "coasting", "lost"])
    scores = score(pose_space(PLANAR), [one])
    expected = {"rmse": 12.5**0.5, "median": 2.5, "max": 5, "coverage95": 0.5, "lost": 1 / 3}
    assert {name: scores[name] for name in expected} == pytest.approx(expected)
    assert scores["rotation_rmse"] == pytest.approx(np.degrees(0.1))
    assert (scores["steps"], scores["steps_with_truth"], scores["step_us"]) == (3, 2, None)


def test_rotation_error_is_the_angle_between_orientations():
    start = Rotation.from_rotvec([1, 2, 0.5])
    end = start * Rotation.from_rotvec([0, np.radians(10), 0])
    one = track([[0, 0, 2, *start.as_quat()]], [[0, 0, 0, *-end.as_quat()]], np.eye(6))
    scores = score(pose_space(SPATIAL), [one])
    assert (scores["rmse"], scores["rotation_max"]) == pytest.approx((2, 10))


@pytest.mark.parametrize("names", ["x", "xy", "xyz"])
def test_honest_covariances_cover_95_percent(names):
    generator = np.random.default_rng(0)
    root = generator.normal(size=(len(names), len(names)))
    errors = generator.normal(size=(10_000, len(names))) @ root.T
    scores = score(StateSpace(tuple(names)), [track(errors, 0 * errors, root @ root.T)])
    assert scores["coverage95"] == pytest.approx(0.95, abs=0.007)


def test_logs_are_pooled_by_step():
    tracks = [track([[1]] * 3, [[0]] * 3, [[0.0]]), track([[3]], [[0]], [[0.0]])]
    evaluation = Evaluation(StateSpace(("level",)), {"kbr": tracks})
    assert evaluation.scores["kbr"]["rmse"] == pytest.approx(3**0.5)
    assert [each.scores["kbr"]["rmse"] for _, each in evaluation.by_log()] == [1, 3]
    assert evaluation.table().splitlines()[1].split()[:2] == ["kbr", "1.73"]


@pytest.mark.parametrize("names", [("x", "y"), (r"<i>$\bad$",)])
def test_the_report_is_self_contained_and_escaped(names, tmp_path):
    states = np.random.default_rng(0).normal(size=(20, len(names)))
    one = track(states, states + 0.1, np.eye(len(names)), ["lost", "ok"] * 10, "<script>&.csv")
    evaluation = Evaluation(StateSpace(names), {"kbr": [one]}, states)
    write_page(tmp_path / "report.html", "<i>", report_body(evaluation, "/<i>"))
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "&lt;script&gt;&amp;.csv" in page
    assert not any(text in page for text in ("<script", "<i>", "<link", "://"))
    assert page.count('src="data:image/png') == page.count("src=") == 2

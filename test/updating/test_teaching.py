"""A laser's model gives the states of a drive, for the robot's other sensors."""

import numpy as np
import pytest
from building import HALF_CIRCLE, PLANAR, laser_run
from worlds import ranges

from benchmarks.students import student_errors
from kbr_filter import Config, KbrError, Model, evaluate, train
from kbr_filter.cli.main import main

BEAMS = {"angle_min": HALF_CIRCLE[0], "angle_increment": HALF_CIRCLE[1] - HALF_CIRCLE[0]}
QUICK, ODOMETRY = Config(effort=0), "ox,oy,oyaw"


def written(path, seed, has_truth=True, covered=slice(0)):
    run = laser_run(seed)
    run.observations[covered] = np.random.default_rng(0).uniform(0.3, 0.5, len(HALF_CIRCLE))
    heard = ranges(run.states * [1, 1, 0], np.random.default_rng(seed))
    names = [f"beam_{at}" for at in range(len(HALF_CIRCLE))] + [f"r_{at}" for at in range(5)]
    header = ",".join(["t", ODOMETRY, *names] + ["x,y,yaw"] * has_truth)
    rows = np.column_stack([run.t, run.motion, run.observations, heard] + [run.states] * has_truth)
    np.savetxt(path, rows, "%.4f", ",", header=header, comments="")
    return path


@pytest.fixture(scope="module")
def teacher(tmp_path_factory):
    folder, config = tmp_path_factory.mktemp("teacher"), Config(effort=0, scans={"beam_*": BEAMS})
    specs = PLANAR | {"observation": "beam_*", "motion": ODOMETRY}
    train(written(folder / "survey.csv", 1), **specs, config=config).save(folder / "teacher.npz")
    return folder / "teacher.npz"


@pytest.mark.slow
def test_a_student_is_nearly_as_good_as_with_the_truth(tmp_path):
    for given, taught in student_errors(tmp_path, QUICK, laps=1.0).values():
        assert taught < 1.25 * given


def test_steps_where_the_teacher_is_lost_are_gaps(teacher, tmp_path):
    log = written(tmp_path / "lesson.csv", 2, False, slice(100, 160))
    (tmp_path / "quick.yaml").write_text("effort: 0\n")
    words = [log, "--teacher", teacher, "--config", tmp_path / "quick.yaml", "-o", tmp_path / "s"]
    assert main(["train", *map(str, words), "--observation", "r_*", "--motion", ODOMETRY]) == 0
    student = Model.load(tmp_path / "s")
    assert 150 < len(student.kbr.states) < 200
    assert "teacher" in student.describe()
    scores = evaluate(student, written(tmp_path / "test.csv", 3), filters="kbr").scores["kbr"]
    assert scores["median"] < 0.3


def test_a_teacher_that_cannot_find_the_robot_is_refused(teacher, tmp_path):
    log = written(tmp_path / "lesson.csv", 2, False, slice(None))
    with pytest.raises(KbrError, match="lost in the teacher"):
        train(log, teacher=teacher, observation="r_*", config=QUICK)


def test_a_log_without_the_teachers_sensor_is_refused(teacher, tmp_path):
    (log := tmp_path / "radio.csv").write_text("t,r_0\n" + "".join(f"{t},1\n" for t in range(50)))
    with pytest.raises(KbrError, match="beam_0"):
        train(log, teacher=teacher, observation="r_*", config=QUICK)
    with pytest.raises(KbrError, match="log files"):
        train(laser_run(1), teacher=teacher)

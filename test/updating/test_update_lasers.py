"""Later drives through a building that has changed."""

from itertools import pairwise

import numpy as np
import pytest
import warehouse
from building import HALF_CIRCLE, PLANAR, WALLS, laser_run, scans, tour
from scipy.spatial import cKDTree
from worlds import position_errors, replay

from benchmarks.learning import restocking
from benchmarks.rough import wall_points
from kbr_filter import Config, KbrError, Model, Run, train, update

BEAMS = {"angle_min": HALF_CIRCLE[0], "angle_increment": HALF_CIRCLE[1] - HALF_CIRCLE[0]}
QUICK = Config(effort=0, scans={"observation": BEAMS})
# The pillar has gone, and a crate has come.
CRATE = np.array([*pairwise([(7, 3.4), (8, 3.4), (8, 4), (7, 4), (7, 3.4)])], float)
CHANGED, PILLAR = np.vstack([WALLS[:-4], CRATE]), (3.2, 3.4)


def later_run(seed, walls=CHANGED):
    t, poses, wheels = tour(seed)
    return Run(poses, scans(poses, walls=walls), t=t, motion=wheels)


def distance_to_a_wall(model, point):
    return cKDTree(wall_points(model)).query(point)[0]


@pytest.fixture(scope="module")
def model():
    return train(laser_run(1), **PLANAR, config=QUICK)


@pytest.mark.parametrize("state", [None, "x,y,yaw"])
def test_new_things_become_walls_and_those_that_went_fade(model, state, tmp_path):
    update(model, later_run(2), state=state, report=tmp_path / "a.html").save(tmp_path / "new.npz")
    new, run = Model.load(tmp_path / "new.npz"), later_run(3)
    assert distance_to_a_wall(model, PILLAR) < 0.25 < 0.6 < distance_to_a_wall(new, PILLAR)
    assert distance_to_a_wall(new, (7.5, 3.4)) < 0.06 < distance_to_a_wall(model, (7.5, 3.4))
    for kind in ("kbr", "ekf"):
        assert position_errors(replay(new.filter(kind), run), run)[10:].max() < 0.04
    assert "of wall came" in new.describe()
    assert "<img" in (page := (tmp_path / "a.html").read_text()) or "<svg" in page


def test_a_runs_own_states_are_not_used_unless_they_are_named(model):
    run = later_run(2)
    askew = run.at(run.states + np.array([3, 0, 0]))
    assert distance_to_a_wall(update(model, askew), (7.5, 3.4)) < 0.06
    with pytest.raises(KbrError, match="another frame"):
        update(model, askew, state="x,y,yaw")


def test_a_log_from_another_place_is_refused(model):
    poses = warehouse.poses_along(warehouse.ERRAND)
    ranges = scans(poses, walls=warehouse.walls(warehouse.stock(0)))
    elsewhere = Run(poses, ranges, t=np.arange(len(poses)) / 4, motion=poses, name="depot")
    with pytest.raises(KbrError, match=r"depot: the robot is lost in the model on \d+% .*\(\w"):
        update(model, elsewhere)


def test_a_short_log_is_refused(model):
    with pytest.raises(KbrError, match="an update needs 40"):
        update(model, later_run(2)[:25])


def test_a_room_beside_the_known_ones_is_added():
    t, poses, wheels = tour(1)
    whole = Run(poses, scans(poses), t=t, motion=wheels)
    # Training sees nothing of the rooms to the east, not even through their doors.
    ends = poses[:, :1] + whole.observations * np.cos(poses[:, 2:] + HALF_CIRCLE)
    west = Run(poses, np.where(ends < 5.2, whole.observations, np.nan), t=t, motion=wheels)
    first = train(west.at(np.where(poses[:, :1] < 4.5, poses, np.nan)), **PLANAR, config=QUICK)
    new, run = update(first, laser_run(2, laps=2)), laser_run(3)
    assert distance_to_a_wall(new, (14, 4)) < 0.08 < 5 < distance_to_a_wall(first, (14, 4))
    estimates = replay(new.filter(initial=run.states[0]), run)
    assert position_errors(estimates, run).max() < 0.08
    assert {each.status for each in estimates[5:]} == {"ok"}


@pytest.mark.slow
def test_the_frame_and_the_size_hold_over_updates():
    figures = restocking(updates=6)
    assert figures["frame's shift"][1] < 0.01
    assert figures["file, against training's"][1] < 1.5

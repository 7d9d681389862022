"""Aisles that look alike, and racks that were restocked, in the simulated warehouse."""

from functools import cache

import numpy as np
import pytest
from building import PLANAR
from scan_bags import scanner, write_tour
from warehouse import ALL_ROUND, ERRAND, SURVEY, drive, restocked, stock
from worlds import position_errors, replay

from benchmarks.lidar import BEFORE_JUMP, carried
from kbr_filter import Config, KbrWarning, Run, read_log, train

FULL, MIXED = stock(0, 1.0), stock(1)
BEAMS = {"angle_min": ALL_ROUND[0], "angle_increment": ALL_ROUND[1] - ALL_ROUND[0]}


@cache
def trained(is_full):
    config = Config(effort=0, scans={"observation": BEAMS})
    return train(drive(SURVEY, FULL if is_full else MIXED), **PLANAR, config=config)


def wrong_and_lost(estimates, run):
    lost = np.array([each.status == "lost" for each in estimates])
    return (position_errors(estimates, run) > 0.5) & ~lost, lost


@pytest.mark.parametrize("start", [0, 100])
def test_it_is_lost_until_something_tells_the_aisles_apart(start):
    run = drive(ERRAND, FULL)[start:]
    estimates = replay(trained(True).filter(), run)
    wrong, lost = wrong_and_lost(estimates, run)
    assert not wrong.any()
    assert {each.reason for each in estimates[:25]} == {"searching"}
    assert not lost[80:].any()


def test_standing_still_settles_nothing():
    run = drive([(12, 10.2), (12.3, 10.2)], FULL)[np.zeros(80, int)]
    run.t = 0.25 * np.arange(80)
    run.observations += np.random.default_rng(0).normal(0, 0.01, run.observations.shape)
    assert wrong_and_lost(replay(trained(True).filter(), run), run)[1].all()


def test_a_first_pose_settles_them_at_once_unless_it_is_vague():
    run, running = drive(ERRAND, FULL)[:30], trained(True).filter()
    running.reset(run.states[0] + [0.3, -0.2, 0.1], np.diag([0.25, 0.25, 0.07]))
    assert not np.any(wrong_and_lost(replay(running, run), run))
    running.reset(run.states[0], np.diag([25, 25, 0.07]))
    assert wrong_and_lost(replay(running, run), run)[1].all()


def test_the_smoother_finds_the_aisle_in_which_it_started():
    run = drive(ERRAND, FULL)[:110]
    assert position_errors(trained(True).filter().smooth(run), run)[40:].max() < 0.1


@pytest.mark.slow
def test_a_radio_tells_the_aisles_apart():
    def with_radio(run):
        ranges = np.linalg.norm(run.states[:, None, :2] - [[0, 0], [30, 0], [15, 22]], axis=2)
        both = np.hstack([np.random.default_rng(0).normal(ranges, 0.1), run.observations])
        return Run(run.states, both, t=run.t, motion=run.motion)

    names = ["a,b,c", ",".join(f"r{beam}" for beam in range(len(ALL_ROUND)))]
    config = Config(effort=0, scans={names[1]: BEAMS})
    model = train(with_radio(drive(SURVEY, FULL)), **PLANAR, observation=names, config=config)
    run = with_radio(drive(ERRAND, FULL)[:40])
    wrong, lost = wrong_and_lost(replay(model.filter(), run), run)
    assert not wrong.any()
    assert not lost[30:].any()


@pytest.mark.parametrize("seed", [10, 11, 12])
def test_a_restock_does_not_move_a_settled_track(seed):
    run = drive(ERRAND, restocked(MIXED, seed, 0.3))
    estimates = replay(trained(False).filter(initial=run.states[0]), run)
    assert position_errors(estimates, run).max() < 0.1
    assert wrong_and_lost(estimates, run)[1].mean() < 0.05


@pytest.mark.parametrize(("start", "end"), [(0, 90), (80, 5), (85, 190)])
def test_it_recovers_from_a_jump_to_another_aisle(start, end):
    run = carried(drive(ERRAND, MIXED), start, end)
    estimates = replay(trained(False).filter(initial=run.states[0]), run)
    assert position_errors(estimates, run)[BEFORE_JUMP + 10 :].max() < 0.1


@pytest.mark.parametrize("seconds", [-2, 5, 10**6])
def test_one_stray_stamp_between_the_racks_is_dropped_and_counted(tmp_path, seconds):
    def write(name, run, stray=None):
        def scan(stamp_ns, _):
            row, message = next(rows), scanner("base_link", ALL_ROUND)(stamp_ns, run.states[0])
            message.ranges = run.observations[row].astype(np.float32)
            message.header.stamp.sec += seconds * (row == stray)
            return message

        rows, driven = iter(range(len(run))), (run.t, run.states, run.motion)
        return write_tour(tmp_path / name, 0, {"/scan": scan}, drive=lambda _: driven)

    specs = {"state": "/truth", "observation": "/scan", "motion": "/odom"}
    model = train(write("survey", drive(SURVEY, FULL)), **specs, config=Config(effort=0))
    run = drive(ERRAND, FULL)[:30]
    with pytest.warns(KbrWarning, match="1 message"):
        steps = list(read_log(write("errand", run, 15), model))
    assert len(steps) == 29
    running = model.filter(initial=run.states[0])
    assert (np.diff([step.t for step in steps]) > 0).all()
    assert {running.step(*step[:3]).status for step in steps} == {"ok"}

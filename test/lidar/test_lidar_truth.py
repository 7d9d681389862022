"""Rough truth in the simulated building, and the maths that corrects it."""

import re

import numpy as np
import pytest
from building import HALF_CIRCLE, PLANAR, cast, laser_run, tour
from hypothesis import given
from hypothesis import strategies as st
from scan_bags import scanner
from scipy.signal import lfilter
from worlds import position_errors, replay, rms

from kbr_filter import Config, KbrWarning, Run, train
from kbr_filter.data.maps import FREE, OCCUPIED
from kbr_filter.geometry.se2 import between, compose, inverse, minus
from kbr_filter.geometry.se3 import from_planar
from kbr_filter.logs.bags.writer import pose_fields, write_bag
from kbr_filter.sensors.lidar.beams import Laser
from kbr_filter.sensors.lidar.mapping import fit_walls
from kbr_filter.sensors.lidar.occupancy import occupancy
from kbr_filter.sensors.lidar.truth.moves import matched

QUICK = {**PLANAR, "config": Config(effort=0), "jobs": 1}
FAN = Laser(0, 180, HALF_CIRCLE[0], np.radians(1))
poses = st.tuples(st.floats(-50, 50), st.floats(-50, 50), st.floats(-3, 3)).map(np.array)


def with_states(run, states, name="run"):
    return Run(states, run.observations, t=run.t, motion=run.motion, name=name)


def noisy(run, size=1.0):
    white = np.random.default_rng(0).normal(size=run.states.shape) * [0.1, 0.1, 0.05] * size
    errors = lfilter([0.7], [1, -0.7], white, axis=0)
    # Their mean would be a shift of the frame, which nothing can show.
    return with_states(run, minus(run.states, errors - errors.mean(axis=0)))


def error_of(model):
    test = laser_run(2, backwards=True, odometry=model.layout.motion != "none")
    return rms(position_errors(replay(model.filter(), test), test)[9:])


def words(model):
    return " ".join(model.describe().split())


@given(poses, poses)
def test_composing_and_comparing_undo_each_other(first, second):
    assert minus(between(first, compose(first, second)), second) == pytest.approx(0, abs=1e-9)
    assert compose(first, inverse(first)) == pytest.approx(0, abs=1e-9)


@given(st.integers(0, 240), st.tuples(*[st.floats(-0.15, 0.15)] * 3))
def test_two_scans_give_the_move_between_them(row, error):
    pair = tour(1)[1][[row, row + 2]]
    ranges, move = np.array([cast(pose, HALF_CIRCLE) for pose in pair]), between(*pair)
    edges, found = matched(
        FAN, ranges, np.array([[0, 1]]), move[None] + np.multiply(error, [1, 1, 0.5])
    )
    miss = minus(edges.moves[0], move)
    assert found[0]
    assert miss @ edges.information[0] @ miss < 1


def test_a_bare_corridor_says_nothing_along_itself():
    walls = np.array([[(-99, side), (99, side)] for side in (-1.0, 1.0)])
    clean = np.minimum(cast(np.zeros(3), HALF_CIRCLE, walls), 8)
    ranges = np.random.default_rng(0).normal(np.where(clean < 8, clean, np.nan), 0.01, (2, 180))
    edges, _ = matched(FAN, ranges, np.array([[0, 1]]), np.array([[0.3, 0, 0]]))
    assert edges.information[0, 0, 0] < 1e-3 * edges.information[0, 1, 1]


def test_exact_truth_is_left_alone():
    model = train(laser_run(1), **QUICK)
    assert model.summary["truth"]["moved"] < 0.003
    assert "cannot tell" not in words(model)


@pytest.mark.slow
@pytest.mark.parametrize("odometry", [True, False])
def test_noise_is_taken_out_and_named(odometry):
    model = train(noisy(laser_run(1, laps=2, odometry=odometry)), **QUICK)
    assert error_of(model) < 0.05
    assert "it is noisy" in words(model)
    assert "cannot tell" in words(model)


def test_drift_is_undone_back_from_its_loop_closure():
    run = laser_run(1, laps=1.3)
    states = run.states.copy()
    for row in range(1, 260):
        step = between(run.states[row - 1], run.states[row])
        states[row] = compose(states[row - 1], np.add(step, [0.002, 0, 0.0005]))
    assert np.hypot(*(states - run.states)[:, :2].T).max() > 0.5
    model = train(with_states(run, states), **QUICK)
    assert error_of(model) < 0.05
    assert "it drifts, and jumps 1 time(s)" in words(model)


@pytest.mark.parametrize("origin", [(0.4, -0.3, 0.1), (-6, 9, 2.5), (300, 40, -1)])
def test_a_log_in_another_frame_is_moved_into_the_first(origin):
    other = laser_run(3, backwards=True)
    runs = [
        laser_run(1, laps=0.7),
        with_states(other, between(np.array(origin), other.states), "b"),
    ]
    model = train(runs, **QUICK)
    assert error_of(model) < 0.02
    assert "b is in another frame" in words(model)
    printed = re.search(r"at x (\S+) m, y (\S+) m, turned by (\S+) deg", words(model)).groups()
    assert np.array(printed, float) == pytest.approx([*origin[:2], np.degrees(origin[2])], abs=0.3)


def test_a_look_alike_room_elsewhere_stays_where_it_is():
    twin = laser_run(3)
    model = train([laser_run(1), with_states(twin, twin.states + np.array([40, 0, 0]))], **QUICK)
    assert "another frame" not in words(model)
    assert model.training_states[:, 0].max() > 50


def test_logs_that_contradict_each_other_are_named():
    other = laser_run(3)
    other = Run(
        other.states * [0.6, 0.6, 1], 0.6 * other.observations, t=other.t, motion=other.motion
    )
    with pytest.warns(KbrWarning, match="its scans contradict those of run"):
        train([laser_run(1), other], **QUICK)


def test_other_sensors_are_learned_at_the_corrected_poses():
    def with_radios(run, true):
        radios = np.linalg.norm(true.states[:, None, :2] - [[0, 0], [14, 0], [7, 9]], axis=2)
        return Run(run.states, np.hstack([run.observations, radios]), t=run.t, motion=run.motion)

    true = laser_run(1, laps=2)
    names = [",".join(f"r{beam}" for beam in range(180)), "a,b,c"]
    model = train(with_radios(noisy(true, 1.5), true), observation=names, **QUICK)
    blind = with_radios(true, true)[:250]
    blind.observations[:, :180] = np.nan
    assert rms(position_errors(replay(model.filter(initial=true.states[0]), blind), blind)) < 0.06


def test_a_smeared_wall_is_not_free_space():
    run = laser_run(1, laps=2)
    clean, smeared = (
        occupancy(fit_walls([FAN], each.states, run.observations)).as_grid_map()
        for each in (run, noisy(run))
    )
    shown = smeared.cells[smeared.indices(clean.points(*np.nonzero(clean.cells == OCCUPIED)))]
    assert np.mean(shown == OCCUPIED) < 0.9
    assert np.mean(shown == FREE) < 0.05


def test_map_to_odom_may_repeat_its_stamp_between_key_scans(tmp_path, recwarn):
    """As slam_toolbox sends it. The robot is slow for a while, so the key scans are far apart."""
    t, true, wheels = tour(1)
    t, message_of, key = t + 3 * np.clip(t - 20, 0, 5), scanner("base_link", HALF_CIRCLE), None
    with write_bag(tmp_path / "slam") as bag:

        def send(stamp, heard, parent, child, pose):
            parts = zip(
                ("translation", "rotation"), pose_fields(from_planar(pose)).values(), strict=True
            )
            link = {"header": bag.header(round(1e9 * (1000 + stamp)), parent)}
            link |= {"child_frame_id": child, "transform": dict(parts)}
            message = bag.message("tf2_msgs/msg/TFMessage", transforms=[link])
            bag.write("/tf", message, round(1e9 * (1000 + heard)))

        for row in range(len(t) - 1):
            if key is None or np.hypot(*(true[row] - true[key])[:2]) > 0.45:
                key = row
            stamp_ns = round(1e9 * (1000 + t[row]))
            bag.write("/scan", message_of(stamp_ns, true[row]), stamp_ns)
            for share in (0, 0.5):
                now = t[row] + share * (t[row + 1] - t[row])
                step = share * minus(wheels[row + 1], wheels[row])
                send(now, now, "odom", "base_link", wheels[row] + step)
                for again in (0.01, 0.02, 0.03):
                    correction = compose(true[key], inverse(wheels[key]))
                    send(t[key] + 0.2, now + again, "map", "odom", correction)
    specs = {"state": "tf:map:base_link", "observation": "/scan", "motion": "tf:odom:base_link"}
    model = train(tmp_path / "slam", **specs, config=Config(effort=0))
    assert not [each for each in recwarn if "frozen" in str(each.message)]
    assert model.summary["samples"] > 0.85 * len(t)
    assert error_of(model) < 0.03


def test_pauses_in_a_log_without_odometry_are_no_jumps_of_its_truth():
    run = laser_run(1, odometry=False, laps=2)
    model = train(run[np.arange(len(run)) % 37 < 25], **QUICK)
    assert model.summary["truth"]["moved"] < 0.01
    assert "jumps" not in model.describe()

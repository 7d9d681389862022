"""A laser robot in the simulated building: one pass to train, and a test the other way round."""

from functools import cache

import numpy as np
import pytest
from building import HALF_CIRCLE, PLANAR, WALLS, composed, laser_run, scans, tour
from hypothesis import given, settings
from hypothesis import strategies as st
from worlds import position_errors, replay, rms

from benchmarks.lidar import BEFORE_JUMP, blocked, carried
from kbr_filter import Config, KbrError, KbrWarning, Model, Run, train
from kbr_filter.data.maps import FREE, OCCUPIED
from kbr_filter.sensors.lidar import mapping
from kbr_filter.simulation.robot import drive

QUICK = Config(effort=0)
KINDS = ["kbr", "ekf", "ukf"]


@cache
def trained(odometry=True):
    return train(laser_run(1, odometry=odometry), **PLANAR, config=QUICK)


def errors_on(model, run, kind="kbr"):
    return position_errors(replay(model.filter(kind), run), run)


def cell_at(grid, x, y):
    column, row = ((np.array([x, y]) - grid.origin) / grid.resolution).astype(int)
    return grid.cells[row, column]


@pytest.mark.parametrize("odometry", [True, False])
@pytest.mark.parametrize("kind", KINDS)
def test_one_pass_is_enough_for_any_heading(kind, odometry):
    run = laser_run(2, backwards=True, odometry=odometry)
    estimates = replay(trained(odometry).filter(kind), run)[9:]
    assert rms(position_errors(estimates, run[9:])) < 0.02
    assert {each.status for each in estimates} == {"ok"}


def test_things_that_training_never_saw_do_little_harm():
    assert rms(errors_on(trained(), blocked(laser_run(2, backwards=True)))[9:]) < 0.03


@pytest.mark.parametrize("kind", KINDS)
def test_it_recovers_after_being_carried(kind):
    errors = errors_on(trained(), carried(laser_run(2), 0, 140), kind)[BEFORE_JUMP:]
    assert errors[0] > 2
    assert errors[10 if kind == "kbr" else 30 :].max() < 0.1


def test_a_scan_from_elsewhere_does_not_move_it():
    run = laser_run(2, laps=0.6)
    run.observations[40] = run.observations[140]
    assert errors_on(trained(), run)[35:50].max() < 0.2


def test_smoothing_fills_in_the_start_and_a_blackout():
    run = laser_run(2, laps=0.4)
    run.observations[:10] = run.observations[40:70] = np.nan
    smoothed = position_errors(trained().filter().smooth(run), run)
    assert smoothed.max() < 0.1
    assert rms(smoothed[40:70]) < 0.6 * rms(errors_on(trained(), run)[40:70])


def test_a_truth_in_an_arbitrary_frame_is_learned():
    def off(run):
        return Run(
            composed(run.states, (0.2, -0.22, 0.52)), run.observations, t=run.t, motion=run.motion
        )

    model = train(off(laser_run(1)), **PLANAR, config=QUICK)
    assert "facing -30" in model.describe()
    test = off(laser_run(2, backwards=True))
    test.observations[100:115] = np.nan
    errors = errors_on(model, test)
    assert rms(errors[9:100]) < 0.03
    assert errors[100:115].max() < 0.15


@pytest.mark.parametrize(("first", "last"), [(-135, 135), (60, -60), (0, 358)])
def test_the_beams_of_plain_columns_are_fitted(first, last):
    angles = np.radians(np.linspace(first, last, 120))
    model = train(laser_run(1, angles), **PLANAR, config=QUICK)
    (laser,) = model.kernels[1].lasers
    assert np.exp(1j * laser.angles) == pytest.approx(np.exp(1j * angles), abs=0.01)


def test_a_drivers_maximum_range_is_no_wall():
    run = laser_run(1)
    run.observations[run.observations > 6] = 6.0
    walls = train(run, **PLANAR, config=QUICK).kernels[1].walls.patches
    near = np.hypot(*(walls[:, None, :2] - trained().kernels[1].walls.patches[:, :2]).T).min(axis=0)
    assert np.mean(near < 0.1) > 0.99


def test_the_config_states_the_beams_or_turns_the_kernel_off():
    stated = {"angle_min": HALF_CIRCLE[0], "angle_increment": np.radians(1), "mount": [0, 0, 0]}
    run = laser_run(1, laps=0.5)
    model = train(run, **PLANAR, config=Config(effort=0, scans={"observation": stated}))
    assert model.kernels[1].lasers[0].angles == pytest.approx(HALF_CIRCLE)
    plain = train(run, **PLANAR, config=Config(effort=0, scans={"observation": False}))
    assert plain.occupancy() is None


@pytest.mark.parametrize(
    ("scans", "message"),
    [
        ({"laser": True}, "'laser', which is not an observation; those are: observation"),
        ({"observation": {"angle_min": -90}}, "angle_min must be a number from -6.3"),
        ({"observation": {"mount": [1, 2]}}, r"must be \[x, y, yaw\]"),
        ({"observation": {"step": 1}}, "has no setting 'step'"),
    ],
)
def test_a_bad_scan_section_is_refused(scans, message):
    with pytest.raises(KbrError, match=message):
        train(laser_run(1, laps=0.2), **PLANAR, config=Config(effort=0, scans=scans))


def test_scans_that_do_not_line_up_are_named():
    run = laser_run(1)
    run.states = run.states[::-1] * [1.7, -0.6, 3]
    with pytest.warns(KbrWarning, match="observation: its scans do not line up"):
        model = train(run, **PLANAR, config=Config(effort=0, scans={"observation": True}))
    assert model.occupancy() is None


def test_smooth_columns_that_are_not_ranges_stay_a_vector():
    t, poses, _ = tour(1)
    beacons = np.column_stack([np.linspace(0, 14, 60), np.sin(np.linspace(0, 9, 60))])
    distances = np.linalg.norm(poses[:, None, :2] - beacons, axis=2)
    assert train(Run(poses, distances, t=t), **PLANAR, config=QUICK).occupancy() is None


def test_a_person_who_walks_through_training_leaves_no_wall():
    run = laser_run(1)
    people = composed(run.states, (1.2, 0.5, 0))[:, :2]
    outline = 0.17 * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1], [-1, -1]])
    for row in range(30, 200):
        body = people[row] + np.stack([outline[:-1], outline[1:]], axis=1)
        run.observations[row] = scans(run.states[row : row + 1], walls=np.vstack([WALLS, body]))
    walls, clean = (
        each.kernels[1].walls.patches for each in (train(run, **PLANAR, config=QUICK), trained())
    )
    assert np.mean(np.hypot(*(walls[:, None, :2] - clean[:, :2]).T).min(axis=0) > 0.15) < 0.01


def test_the_map_has_the_walls_and_the_free_space():
    grid = trained().occupancy()
    assert OCCUPIED in [cell_at(grid, 4.975 + step, 1.0) for step in (0, 0.05)]
    assert [cell_at(grid, *place) for place in [(7, 2), (3, 7), (7.7, 0.3)]] == [FREE, FREE, -1]


def test_a_stray_pose_far_away_costs_little():
    run = laser_run(1)
    run.states[100, :2] = 4e5, 5e6
    model = train(run, **PLANAR, config=QUICK)
    assert len(model.kernels[1].walls.tiles) < 3 * len(trained().kernels[1].walls.tiles)
    assert model.occupancy().cells.shape == trained().occupancy().cells.shape
    assert rms(errors_on(model, laser_run(2))[9:]) < 0.03


def test_a_site_beyond_the_limit_is_refused_before_any_map_is_made(monkeypatch):
    monkeypatch.setattr(mapping, "MAX_TILES", 10)
    monkeypatch.delattr(mapping, "directory_of")
    with pytest.raises(KbrError, match="and the limit is 102 m²; check that"):
        train(laser_run(1), **PLANAR, config=QUICK)


def test_it_fuses_with_a_vector_sensor_and_outlives_either():
    def with_beacons(run):
        ranges = np.linalg.norm(run.states[:, None, :2] - [[0, 0], [14, 0], [7, 9]], axis=2)
        both = np.hstack([np.random.default_rng(0).normal(ranges, 0.1), run.observations])
        return Run(run.states[:, [2, 0, 1]], both, t=run.t, motion=run.motion)

    names = ["a,b,c", ",".join(f"r{beam}" for beam in range(180))]
    runs = [with_beacons(laser_run(seed)) for seed in (1, 3)]
    model = train(runs, state="yaw,x,y", angles="yaw", observation=names, config=QUICK)
    for silent, limit in ((slice(0), 0.03), (slice(3), 0.03), (slice(3, None), 0.3)):
        test = with_beacons(laser_run(2, laps=0.5))
        test.observations[:, silent] = np.nan
        for kind in KINDS:
            means = np.array([each.mean for each in replay(model.filter(kind), test)])
            assert rms(np.hypot(*(means - test.states)[40:, 1:].T)) < limit


def test_a_saved_model_gives_the_same_estimates(tmp_path):
    trained().save(tmp_path / "model.npz")
    run = laser_run(2, laps=0.1)
    assert np.array_equal(
        errors_on(trained(), run), errors_on(Model.load(tmp_path / "model.npz"), run)
    )


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=10)
@given(
    st.lists(
        st.tuples(
            st.sampled_from([0.0, 0.2, 6e5]),
            st.lists(st.floats() | st.floats(0, 20), min_size=6, max_size=6),
            st.none() | st.lists(st.floats(), min_size=3, max_size=3),
        ),
        max_size=8,
    )
)
def test_no_input_gives_a_nan(kind, steps):
    running = trained().filter(kind)
    for dt, ranges, motion in steps:
        running.predict(dt, motion)
        estimate = running.update(np.repeat(ranges, 30))
        assert np.isfinite([*estimate.mean, *estimate.covariance.ravel(), estimate.novelty]).all()
        assert running.sample(5).shape == (5, 3)


def test_ranges_that_agree_nearby_but_make_no_walls_are_used_as_a_vector():
    poses = drive(110, 1).poses[::2]
    angles = poses[:, 2:] + np.linspace(-2, 2, 25)
    # These are distances to a wall's tangents, and not along the beams.
    ranges = 6 + np.cos(angles) - poses[:, :1] * np.cos(angles) - poses[:, 1:2] * np.sin(angles)
    ranges += 0.5 * np.sin(2 * angles)
    run = Run(poses, ranges, t=0.1 * np.arange(len(poses)))
    config = Config(effort=0, scans={"observation": True})
    with pytest.warns(KbrWarning, match="did not locate"):
        model = train(run, state="x,y,yaw", angles="yaw", config=config)
    assert rms(position_errors(replay(model.filter(), run), run)) < 0.3


@pytest.mark.parametrize("seed", [0, 4])
def test_it_recovers_from_a_cover_that_looked_like_many_corners(seed):
    run = laser_run(2)
    run.observations[100:160] = np.random.default_rng(seed).uniform(0.3, 0.5, len(HALF_CIRCLE))
    assert errors_on(trained(), run)[170:].max() < 0.1

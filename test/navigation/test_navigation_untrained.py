"""Satellite fixes and an IMU with no training."""

import csv
import warnings
from functools import cache

import numpy as np
import pytest
from outdoors import DATUM, Rig, judged, with_truth, write_trip

from kbr_filter import Config, KbrError, KbrWarning, Model, Run, train, update
from kbr_filter.cli.main import main
from kbr_filter.geometry.geodesy import Georeference
from kbr_filter.geometry.se3 import IDENTITY
from kbr_filter.logs.bags.bag import Bag
from kbr_filter.simulation.vehicles import car, drone

CAR, DRONE, RIG = car(40, 1), drone(30, 1), Rig(imu_rate=50)
OUTAGE = RIG.but(silent=(("/fix", 22, 34),))


@cache
def untrained(motion="/imu"):
    return train(datum=DATUM, observation="/fix", motion=motion)


@pytest.fixture
def run_of(tmp_path):
    def run(trip, rig, model=None):
        return with_truth(
            write_trip(tmp_path / "trip.mcap", trip, rig), model or untrained(), trip, rig
        )

    return run


@pytest.mark.parametrize(
    "rig",
    [
        RIG,
        RIG.but(rate=1),
        RIG.but(outliers=0.1),
        RIG.but(transit=0.6),
        RIG.but(force_unit=9.80665),
    ],
    ids=["clean", "slow", "outliers", "late", "in g"],
)
def test_a_drone_finds_its_attitude_through_askew_mounts(run_of, rig):
    scores = judged(untrained(), run_of(DRONE, rig))
    assert scores["rmse"] < 0.07
    assert scores["rotation_rmse"] < 1
    assert scores["coverage95"] > 0.9
    assert scores["lost"] == 0


def test_the_imu_makes_steps_through_an_outage_which_smoothing_closes(run_of):
    run = run_of(CAR, OUTAGE)
    assert np.diff(run.t).max() < 2.6
    filtered, smoothed = (judged(untrained(), run, smooth=each) for each in (False, True))
    assert smoothed["max"] < 0.4 * filtered["max"] < 0.8
    assert min(filtered["coverage95"], smoothed["coverage95"]) > 0.9


@pytest.mark.parametrize("kind", ["ekf", "ukf"])
def test_the_baselines_have_the_same_models(run_of, kind):
    run = run_of(DRONE, RIG.but(rate=2))
    own, other = (
        judged(untrained(), run, kind=each, initial="truth")["rmse"] for each in ("kbr", kind)
    )
    assert other == pytest.approx(own, rel=0.1)


def test_wheels_that_are_too_large_do_no_harm_and_may_fall_silent(run_of):
    model, rig = (
        untrained("/odom,/imu"),
        OUTAGE.but(topics=("/fix", "/imu", "/odom"), wheel_scale=1.04),
    )
    without = judged(untrained(), run_of(CAR, rig))["rmse"]
    assert judged(model, run_of(CAR, rig, model))["rmse"] < 1.05 * without
    assert judged(model, run_of(CAR, rig.but(silent=(("/odom", 18, 28),)), model))["max"] < 0.15


def test_a_silent_imu_leaves_the_fixes(run_of):
    scores = judged(untrained(), run_of(CAR, RIG.but(silent=(("/imu", 18, 22),))))
    assert scores["max"] < 0.5
    assert scores["coverage95"] > 0.9


@pytest.mark.parametrize(("motion", "state"), [("/odom", "x,y,yaw"), (None, "x,y,z")])
def test_without_an_imu_the_state_is_smaller(run_of, motion, state):
    model, rig = untrained(motion), RIG.but(topics=("/fix", "/odom"), antenna=IDENTITY)
    assert ",".join(model.layout.space.names) == state
    assert judged(model, run_of(CAR, rig, model))["rmse"] < 0.07


def test_a_poor_fix_is_taken_at_its_word_and_is_no_reason_to_be_lost(run_of):
    run = run_of(CAR, RIG.but(sigma=3.0))
    scores = judged(untrained(), run)
    assert scores["rmse"] < 3
    assert (scores["lost"], scores["coverage95"]) == (0, 1)
    assert judged(untrained(), run, tolerance=1)["lost"] == 1


def test_the_heading_is_unknown_until_the_car_moves(run_of):
    running = untrained().filter()
    reasons = [running.step(*step[:3]).reason for step in run_of(CAR, RIG)]
    assert set(reasons[1:10]) == {"heading unknown"}
    assert set(reasons[75:]) == {""}
    velocity, covariance = running.velocity
    assert velocity[:3] == pytest.approx(
        CAR.twists[-1, :3], abs=4 * covariance[:3, :3].max() ** 0.5
    )


@pytest.mark.parametrize("metres", [50, 50_000])
def test_fixes_that_jump_for_good_are_first_doubted_and_then_followed(run_of, metres):
    run, running, shift = run_of(CAR, RIG), untrained().filter(), metres / 111_200
    estimates = []
    for t, observation, motion, _ in run:
        observation[0] += shift * (t > 20)
        estimates.append(running.step(t, observation, motion))
    assert {each.status for each in estimates[107:125]} == {"lost"}
    assert estimates[-1].status == "ok"
    assert estimates[-1].mean[1] - run.states[-1, 1] == pytest.approx(metres, rel=0.01)


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e30, 0.0])
def test_garbage_does_no_lasting_harm(run_of, value):
    run, running = run_of(DRONE, RIG), untrained().filter()
    for row, (t, observation, motion, _) in enumerate(run):
        observation[:], motion[:] = (value, value) if row == 60 else (observation, motion)
        estimate = running.step(t, observation, motion)
        assert np.isfinite(estimate.covariance).all()
    assert estimate.mean[:3] == pytest.approx(run.states[-1, :3], abs=0.15)


def test_run_gives_latitude_and_longitude(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write_trip("trip.mcap", DRONE, RIG)
    # South and west of Greenwich, where a value begins with a minus sign.
    inputs = ["--observation", "/fix", "--motion", "/imu"]
    assert main(["train", "--datum", "-33.9,-70.7,500", *inputs, "-o", "far.npz"]) == 0
    assert Model.load("far.npz").georeference.datum == (-33.9, -70.7, 500)
    assert "latitude -33.9" in capsys.readouterr().out
    untrained().save("model.npz")
    assert [
        main(["run", "model.npz", "trip.mcap", "-o", name]) for name in ("a.csv", "a.mcap")
    ] == [0, 0]
    with (tmp_path / "a.csv").open() as file:
        last = list(csv.DictReader(file))[-1]
    with Bag(tmp_path / "a.mcap") as bag:
        fix = list(bag.messages(["/kbr_filter/fix"]))[-1][1]
    true = Georeference.at(DATUM).to_geodetic(DRONE.poses[-1, :3])
    assert (float(last["latitude"]), float(last["longitude"])) == pytest.approx(true[:2], abs=1e-6)
    assert (fix.latitude, fix.altitude) == pytest.approx(
        (float(last["latitude"]), true[2]), abs=0.1
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observation": "/scan"}, "named as LaserScan"),
        ({"observation": None}, "name the NavSatFix"),
        ({"motion": "/left,/right"}, "imu=/TOPIC"),
        ({"config": Config(belief="cloud")}, "no other belief"),
    ],
)
def test_what_cannot_work_is_refused(options, message):
    with pytest.raises(KbrError, match=message):
        train(datum=DATUM, **{"observation": "/fix"} | options)


def test_an_imu_without_gravity_or_without_tf_is_named(run_of):
    with pytest.warns(KbrWarning, match="tf does not link 'imu'"):
        run_of(drone(2, 0), RIG.but(untold=("imu",)))
    with warnings.catch_warnings(), pytest.raises(KbrError, match="lacks gravity"):
        run_of(drone(3, 0), RIG.but(force_unit=1000))


def test_an_update_leaves_it_alone():
    with pytest.warns(KbrWarning, match="left alone"):
        assert update(untrained(), Run(np.zeros((3, 7)), np.zeros((3, 3)))) is untrained()


@pytest.mark.parametrize("seed", range(4))
def test_it_starts_in_the_midst_of_a_wild_flight(run_of, seed):
    scores = judged(untrained(), run_of(drone(16, seed), RIG.but(rate=10, sigma=0.01)), after=10)
    assert scores["rotation_rmse"] < 1.5

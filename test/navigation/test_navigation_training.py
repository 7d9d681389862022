"""What training learns of an IMU and of sensors that measure the state."""

import numpy as np
import pytest
from outdoors import DATUM, POSE, Rig, judged, with_truth, write_trip

from kbr_filter import Config, KbrError, KbrWarning, Model, Run, evaluate, train
from kbr_filter.geometry.geodesy import Georeference
from kbr_filter.motion import strapdown
from kbr_filter.simulation.vehicles import car, drone

QUICK, RIG = Config(effort=0), Rig(imu_rate=50)
TURNED, NORTH_EAST_DOWN = (100, 50, 3, 0, 0, np.sin(0.5), np.cos(0.5)), (3, 4, 0, 1, 0, 0, 0)


@pytest.fixture
def trained(tmp_path):
    """The model after one trip, as it is read from its file, and another trip."""

    def both(vehicle, rig, state=POSE, config=QUICK, **options):
        first = write_trip(tmp_path / "first.mcap", vehicle(45, 0), rig)
        train(first, state=state, config=config, **options).save(tmp_path / "model.npz")
        model, trip = Model.load(tmp_path / "model.npz"), vehicle(30, 1)
        return model, with_truth(
            write_trip(tmp_path / "second.mcap", trip, rig, 1), model, trip, rig
        )

    return both


def test_it_learns_a_delay_a_lever_arm_and_both_frames_that_nobody_stated(trained):
    rig = RIG.but(delay=0.1, stated=0, untold=("antenna", "imu"), world=TURNED)
    with pytest.warns(KbrWarning, match="the IMU is turned by 9"):
        model, run = trained(drone, rig, observation="/fix", motion="/imu")
    assert model.kernels[1].delay == pytest.approx(0.1, abs=0.01)
    assert "may move sideways" in model.describe()
    assert judged(model, run)["rmse"] < 0.1
    origin = model.georeference.to_geodetic(TURNED[:3])
    assert Georeference.at(DATUM).from_geodetic(*origin) == pytest.approx([0, 0, 0], abs=0.2)


def test_the_truth_s_z_may_point_down(trained):
    model, run = trained(drone, RIG.but(world=NORTH_EAST_DOWN), observation="/fix", motion="/imu")
    assert model.kbr.imu.constants[strapdown.DOWN, 2] > 9
    assert judged(model, run)["rotation_rmse"] < 1


def test_a_car_holds_where_training_never_went_and_does_not_slide(trained):
    rig = RIG.but(silent=(("/fix", 18, 26),))
    model, run = trained(car, rig, config=Config(effort=0.2), observation="/fix", motion="/imu")
    assert "does not slide" in model.describe()
    assert model.kbr.imu.means[strapdown.GYRO_BIAS :][:3].any()
    assert np.linalg.norm(model.training_states[:, :2] - run.states[-1, :2], axis=1).min() > 50
    scores = judged(model, run)
    assert scores["max"] < 0.7
    assert scores["lost"] == 0


@pytest.mark.parametrize(
    ("observation", "motion", "state"),
    [
        ("/point", "/imu", POSE),
        ("/pose", "/imu", POSE),
        ("/pose", None, POSE),
        ("/pose:x,y,yaw", None, "/truth:x,y,yaw"),
    ],
)
def test_points_and_poses_are_measurements_too(trained, observation, motion, state):
    rig = RIG.but(topics=("/point", "/pose", "/imu"))
    model, run = trained(
        drone if state == POSE else car, rig, state, observation=observation, motion=motion
    )
    scores = judged(model, run)
    assert scores["rmse"] < 0.06
    assert scores["rotation_rmse"] < 1.5


@pytest.mark.parametrize("untold", [(), ("log",)])
def test_a_submarine_reckons_by_a_doppler_log_and_its_depth(trained, untold):
    rig = RIG.but(topics=("/dvl", "/pressure", "/imu"), untold=untold)
    model, run = trained(drone, rig, observation=["/dvl", "/pressure"], motion="/imu")
    assert judged(model, run, initial="truth")["rmse"] < 0.35
    assert judged(model, run)["lost"] == 1


@pytest.mark.parametrize("method", ["paper", "local"])
def test_the_method_picks_the_update(trained, method):
    model, run = trained(drone, RIG, observation="/fix", motion="/imu", method=method)
    assert model.update.startswith("the Kernel Bayes' Rule" if method == "paper" else "a Kalman")
    assert judged(model, run)["rmse"] < 0.06


def flight(seconds, seed):
    """A row for each of an IMU's samples, with ranges to four anchors in every fifth."""
    trip, generator = drone(seconds, seed), np.random.default_rng(seed)
    anchors = 12 * np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
    ranges = generator.normal(
        np.linalg.norm(trip.poses[::8, None, :3] - anchors, axis=2) + 0.4, 0.05
    )
    ranges[np.arange(len(ranges)) % 5 > 0] = np.nan
    return Run(
        trip.poses[::8], ranges, t=trip.t[::8], motion=generator.normal(trip.imu()[::8], 0.01)
    )


def test_any_vector_sensor_gains_an_imu():
    run, later, names = flight(60, 0), flight(25, 1), {"state": POSE[7:], "config": QUICK}
    model = train(run, motion="ax,ay,az,wx,wy,wz", **names)
    alone = train(Run(run.states, run.observations, t=run.t), **names)
    without = judged(alone, Run(later.states, later.observations, t=later.t))
    assert judged(model, later)["rmse"] < min(0.5 * without["rmse"], 0.25)


def test_a_table_s_columns_may_be_a_fix_and_an_imu_in_g(tmp_path):
    run, where = flight(40, 0), Georeference.at(DATUM)
    fixes = np.array(
        [*map(where.to_geodetic, np.random.default_rng(0).normal(run.states[:, :3], 0.3))]
    )
    fixes[np.arange(len(run)) % 10 > 0] = np.nan
    table = np.column_stack([run.t, run.states, fixes, run.motion / np.repeat([9.80665, 1], 3)])
    header = f"t,{POSE[7:]},gps_lat,gps_lon,gps_alt,A,B,C,D,E,F"
    np.savetxt(path := tmp_path / "log.csv", table, "%.12g", ",", header=header, comments="")
    options = {"state": POSE[7:], "observation": "gps_*", "config": QUICK}
    model = train(path, motion="ax=A,ay=B,az=C,wx=D,wy=E,wz=F", **options)
    assert model.georeference is not None
    assert evaluate(model, path, filters="kbr").scores["kbr"]["median"] < 0.3
    with pytest.raises(KbrError, match="whole IMU"):
        train(path, motion="ax=A,ay=B,az=C", **options)
    with pytest.raises(KbrError, match="an accelerometer needs the state"):
        train(path, motion="ax=A,ay=B,az=C,wx=D,wy=E,wz=F", **options | {"state": "qx,qy,qz,qw"})


def test_an_imu_that_lacks_gravity_stays_a_gyro(trained):
    model, _ = trained(drone, RIG.but(force_unit=1000), observation="/fix", motion="/imu")
    assert model.layout.motion == "wx,wy,wz"

from dataclasses import dataclass, replace

import numpy as np
import pytest
from own_sensors import Linear
from worlds import planar_run, position_errors, replay, rms

from kbr_filter import Config, KbrError, Measurement, Model, Run, evaluate, read_log, train, update
from kbr_filter.cli.main import main
from kbr_filter.logs.bags.writer import pose_fields, write_bag

MIXING = np.array([[1.0, 0.5], [-0.3, 2.0]])


def mixed(steps, seed, shift=0.0):
    run = planar_run(steps, seed)
    states = run.states[:, :2] + shift
    return Run(states, np.random.default_rng(seed).normal(states @ MIXING, 0.05), t=run.t)


def trained(kind=Linear, key="a,b", **config):
    settings = Config(effort=0, sensors={key: kind}, **config)
    return train(mixed(300, 1), state="x,y", observation="a,b", config=settings)


@pytest.fixture(scope="module")
def model():
    return trained()


@pytest.mark.parametrize("kind", ["kbr", "ekf", "ukf"])
def test_it_holds_where_training_never_went(model, kind):
    estimates = replay(model.filter(kind, initial=(run := mixed(80, 2, 6.0)).states[0]), run)
    assert rms(position_errors(estimates, run)) < 0.1
    assert estimates[-1].status == "ok"


def test_it_is_found_from_nothing_saved_and_updated(model, tmp_path):
    model.save(tmp_path / "model.npz")
    loaded, run = Model.load(tmp_path / "model.npz"), mixed(100, 2)
    assert "a,b is modelled by Linear" in loaded.describe()
    assert b"own_sensors" not in (tmp_path / "model.npz").read_bytes()
    assert rms(position_errors(replay(update(loaded, run).filter(), run), run)[10:]) < 0.06


def test_the_fitted_factor_is_the_exact_one(model):
    kernel, reading = model.kernels[-1], Measurement(np.array([1.0, 2.0]))
    found = kernel.refine(reading, np.array([[1.0, 0.5]]), np.eye(2)[None])
    slopes = kernel.model.weights[:2] / kernel.model.sigma
    miss = (reading.value - kernel.model.expected(np.array([1.0, 0.5]))) / kernel.model.sigma
    assert found.information[0] == pytest.approx(slopes @ slopes.T)
    assert found.gradient[0] == pytest.approx(slopes @ miss)


def test_its_own_factor_and_proposals_are_used():
    @dataclass
    class Solved(Linear):
        def linearise(self, measurement, mean, covariance):
            slopes = self.weights[:2] / self.sigma
            return slopes @ (
                measurement.value - self.expected(mean)
            ) / self.sigma, slopes @ slopes.T

        def propose(self, measurement):
            return [np.linalg.solve(self.weights[:2].T, measurement.value - self.weights[2])]

    run = mixed(30, 2, 15.0)
    assert position_errors(replay(trained(Solved).filter(), run), run).max() < 0.2


def test_a_message_brings_its_stamp_frame_and_covariance(tmp_path, monkeypatch):
    run, generator = mixed(200, 1), np.random.default_rng(0)
    with write_bag(log := tmp_path / "drive") as bag:
        for row, state in enumerate(run.states):
            stamp_ns, sigma = (10 + row) * 10**8, 0.5 if row % 2 else 0.01
            header, true = bag.header(stamp_ns, "map"), pose_fields([*state, 0, 0, 0, 0, 1])
            field = dict(zip("xyz", generator.normal([*state, 0], sigma), strict=True))
            heard = {
                "magnetic_field": field,
                "magnetic_field_covariance": sigma**2 * np.eye(3).ravel(),
            }
            for topic, kind, fields in (
                ("/truth", "geometry_msgs/msg/PoseStamped", {"pose": true}),
                ("/field", "sensor_msgs/msg/MagneticField", heard),
            ):
                bag.write(topic, bag.message(kind, header=header, **fields), stamp_ns)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "c.yaml").write_text("effort: 0\nsensors: {/field: own_sensors:Linear}")
    names = "--state", "/truth:x,y", "--observation", "/field", "--config", "c.yaml"
    assert main(["train", str(log), *names, "-o", "m.npz"]) == 0
    assert main(["run", "m.npz", str(log), "--config", "c.yaml", "-o", "out.csv"]) == 0
    assert main(["compile", "m.npz", "--config", "c.yaml"]) == 0
    (second,) = [*read_log(log, model := Model.load("m.npz"))][1].observation.measurements
    assert (second.stamp_ns, second.frame) == (11 * 10**8, "map")
    assert second.covariance == pytest.approx(0.25 * np.eye(3))
    assert evaluate(model, log, filters="kbr").scores["kbr"]["rmse"] < 0.15


def test_a_missing_or_changed_class_is_named(model):
    vectors, own = model.kernels
    with pytest.raises(KbrError, match="sensor model Gone; import that class"):
        replace(model, kernels=(vectors, replace(own, name="Gone"))).filter()
    with pytest.raises(KbrError, match="Linear had the fields weights; train"):
        replace(model, kernels=(vectors, replace(own, fields=own.fields[:1]))).filter()


def test_mistakes_are_named():
    class Flat(Linear):
        def log_likelihood(self, measurement, states):
            return np.zeros((len(states), 2))

    class Unsaved(Linear):
        @classmethod
        def fit(cls, states, values):
            return cls("text", 1.0)

    for arguments, message in (
        ({"kind": Flat}, r"Flat\.log_likelihood"),
        ({"kind": Unsaved}, r"Unsaved\.weights must hold finite numbers"),
        ({"kind": dict}, "subclass of SensorModel"),
        ({"key": "a"}, "names 'a'; the observations are: a,b"),
        ({"method": "dense"}, "needs the tracker"),
    ):
        with pytest.raises(KbrError, match=message):
            trained(**arguments)

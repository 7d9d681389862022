"""With `--method paper`, no kind of sensor finds the state before the rule does."""

import numpy as np
import pytest
from building import PLANAR, laser_run
from camera_runs import filmed, fitted
from flights import POSE, Lens, flight, write_table
from own_sensors import Linear
from town_bags import write_drive
from worlds import planar_run, train_planar

from kbr_filter import Config, Run, evaluate, train
from kbr_filter.evaluation.metrics import errors_of
from kbr_filter.filters.paper.pairs import Rule

PAPER = {"config": Config(method="paper", effort=0), "jobs": 1}


def vectors(_):
    return train_planar(PAPER["config"], motion="planar"), planar_run(400, 9, motion="planar")


def vectors_on_samples(_):
    return train_planar(Config(method="paper", belief="samples", effort=0)), planar_run(200, 9)


def laser(_):
    return train(laser_run(1), **PLANAR, **PAPER), laser_run(2, laps=0.5)


def cloud(folder):
    model = train(
        write_drive(folder / "a.mcap", 6.0), state="/truth", observation="/points", **PAPER
    )
    return model, write_drive(folder / "b.mcap", 4.0, seed=2)


def frames(belief):
    return fitted(filmed(38, 0, False), method="paper", belief=belief), filmed(8, 1, False, 0.7)


def frames_on_samples(_):
    return frames("samples")


def frames_on_particles(_):
    return frames("cloud")


def points(folder):
    first, second = (
        write_table(folder / str(seed), flight(4, seed), {"image": Lens()}) for seed in (0, 1)
    )
    return train(first, state=POSE, observation="image", **PAPER), second


def own_sensor(_):
    def heard(run):
        return Run(
            places := run.states[:, :2], np.random.default_rng(0).normal(places, 0.05), t=run.t
        )

    config = Config(method="paper", effort=0, sensors={"a,b": Linear})
    model = train(heard(planar_run(300, 1)), state="x,y", observation="a,b", config=config)
    return model, heard(planar_run(100, 2))


QUICK = vectors, vectors_on_samples, laser, own_sensor
SLOW = cloud, frames_on_samples, frames_on_particles, points


@pytest.mark.parametrize(
    "case", [*QUICK, *(pytest.param(each, marks=pytest.mark.slow) for each in SLOW)]
)
def test_uniform_weights_make_the_error_grow_plainly(case, tmp_path, monkeypatch):
    model, log = case(tmp_path)

    def error():
        found = evaluate(model, log, filters="kbr", initial="truth", jobs=1)
        return errors_of(found.space, found.tracks["kbr"][0]).position.mean()

    def uniform(rule, prior, gram, similarity):
        return np.full(similarity.shape, 1 / len(prior))

    assert "Kernel Bayes' Rule on pairs" in model.update
    own = error()
    monkeypatch.setattr(Rule, "weigh", uniform)
    assert error() > 2 * own

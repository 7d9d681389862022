"""What training makes of other systems than the heater."""

import numpy as np
import pytest
from heaters import QUICK
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation

from kbr_filter import Config, Run, evaluate, train
from kbr_filter.simulation.plants import heater

PLANT = Config(effort=0, belief="plant")


def wander(steps, width, seed, kept=0.95):
    """Of unit variance."""
    noise = np.random.default_rng(seed).normal(size=(steps, width))
    return lfilter([(1 - kept**2) ** 0.5], [1, -kept], noise, axis=0)


def scores(model, run, **options):
    return evaluate(model, run, filters="kbr", **options).scores["kbr"]


def chosen(model):
    return model.summary["constants"]["kbr"]


def test_no_memory_is_kept_where_none_helps():
    states = wander(400, 1, 0, kept=0.0)
    run = Run(states, np.tanh(states) + 0.02 * wander(400, 1, 1, kept=0.0))
    assert chosen(train(run, config=PLANT))["memory"] == 0


def test_a_lag_makes_a_plant_without_being_told():
    def lagging(seed):
        inputs = wander(700, 1, seed, kept=0.5)
        return Run(lfilter([0.1], [1, -0.9], inputs, axis=0), inputs)

    model = train(lagging(0), config=Config(effort=0), jobs=1)
    assert chosen(model)["memory"] > 0
    assert scores(model, lagging(1))["median"] < 0.02


def test_an_error_that_lasts_is_not_counted_anew():
    def biased(steps, seed):
        flow = wander(steps, 1, seed, kept=0.8)
        level = lfilter([0.05], [1, -0.999], flow, axis=0)
        return Run(level, level + 0.3 * wander(steps, 1, seed + 50, kept=0.98), control=flow)

    model = train(biased(4000, 0), config=Config(effort=0, plant={"memory": 0}))
    found = scores(model, [biased(300, seed) for seed in range(1, 13)], jobs=1)
    assert found["rmse"] < 0.24
    assert 0.85 < found["coverage95"] < 0.995


def test_the_transition_takes_earlier_steps():
    def swinging(steps, seed):
        push, kicks = wander(steps, 2, seed, kept=0.0).T
        angle = lfilter([0.02], [1, -1.94, 0.98], push + 0.3 * kicks)
        return Run(angle, angle + 0.3 * wander(steps, 1, seed + 50, kept=0.0)[:, 0], control=push)

    configs = (Config(effort=0, plant={"memory": 0, "lags": lags}) for lags in (0, 2))
    without, own = (
        scores(train(swinging(1500, 0), config=each), swinging(400, 1)) for each in configs
    )
    assert own["rmse"] < 0.6 * without["rmse"]


def test_many_weak_counts_are_kept_and_pooled():
    tuning = np.random.default_rng(0).normal(0, 0.25, (2, 90))

    def spiking(steps, seed):
        hand = wander(steps, 2, seed)
        return Run(hand, np.random.default_rng(seed).poisson(0.5 * np.exp(hand @ tuning)))

    model = train(spiking(1500, 1), state="x,y", config=Config(effort=0, plant={"memory": 3}))
    assert model.summary["channels"].keys() == {"used"}
    found = scores(model, spiking(300, 2))
    assert found["rmse"] < 0.65
    assert found["lost"] < 0.05


def test_angles_and_quaternions_wrap():
    def turning(steps, seed):
        rate = wander(steps, 1, seed)[:, 0]
        angle, noise = np.cumsum(0.2 * rate), 0.05 * wander(steps, 1, seed + 50, kept=0.0)[:, 0]
        attitude = Rotation.from_euler("z", angle[:, None]).as_quat()
        return Run(np.c_[attitude, angle], np.angle(np.exp(1j * (angle + noise))), control=rate)

    names = {"state": "qx,qy,qz,qw,turn", "observation": "dial", "angles": "turn,dial"}
    model = train(turning(1200, 0), **names, config=Config(effort=0, plant={"memory": 0}))
    for initial in (None, "truth"):
        assert scores(model, turning(200, 1), initial=initial)["rotation_rmse"] < 5


@pytest.mark.parametrize("length", [25, 40])
def test_many_short_runs_and_a_sparse_truth(length):
    whole, test = heater(2000, 0), heater(300, 1)
    whole.states[np.arange(2000) % 3 > 0] = np.nan
    runs = [whole[start : start + length] for start in range(0, 2000, length)]
    assert scores(train(runs, config=QUICK), test)["median"] < 2.0


def test_the_shortest_log_trains():
    run = Run(wander(22, 1, 0), wander(22, 1, 1), control=wander(22, 1, 2))
    assert np.isfinite(scores(train(run), run)["rmse"])


def test_readings_that_say_nothing_make_a_poor_model():
    model = train(Run(wander(600, 1, 0, kept=0.5), wander(600, 1, 1)), config=PLANT)
    assert "This model is poor" in model.describe()
    assert model.filter().update([0.0]).reason == "poor model"

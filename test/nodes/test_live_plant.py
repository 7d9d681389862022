import numpy as np
from heaters import QUICK, START_NS, heater_model, write_heater_bag
from ros_harness import floats, stamped
from sensor_msgs.msg import Temperature
from std_msgs.msg import Float64

from kbr_filter import Run, train
from kbr_filter.simulation.plants import heater

TEST = heater(60, 1)


def expected(model, run):
    running = model.filter()
    return [running.step(step.t, step.observation).mean for step in run]


def test_commands_come_in_the_row_or_on_a_topic_of_their_own(start, tmp_path):
    heater_model().save(path := tmp_path / "model.npz")
    client = start(model=path, sensor_timeout=60).listen(pose=False)
    rows = [client.step(("stamped_observation", floats([t, *own]))) for t, own, *_ in TEST]
    np.testing.assert_allclose(rows, expected(heater_model(), TEST), atol=1e-6)
    client.trigger("reset")
    apart = [
        client.step(("control", floats(own[1:])), ("observation", floats(own[:1])))
        for own in TEST.observations
    ]
    np.testing.assert_allclose(apart, rows, atol=1e-6)

    training, alone = heater(500, 0), Run(TEST.states, TEST.observations[:, 1], t=TEST.t)
    model = train(
        Run(training.states, control=training.observations[:, 1], t=training.t), config=QUICK
    )
    model.save(path := tmp_path / "alone.npz")
    assert client.set(model=str(path))[0].successful
    driven = [client.step(("control", floats(own))) for own in alone.observations]
    np.testing.assert_allclose(driven, expected(model, alone), atol=1e-6)


def test_no_step_waits_for_a_command_that_comes_now_and_then(start, tmp_path):
    bag = write_heater_bag(tmp_path / "train.mcap", heater(600, 0))
    model = train(
        bag, state="/core:temperature", observation="/case", control="/power", config=QUICK
    )
    model.save(path := tmp_path / "model.npz")
    client = start(model=path, sensor_timeout=60).listen(pose=False)

    def warmed(power, offset):
        client.trigger("reset")
        client.step(("case", stamped(Temperature(temperature=50.0), offset, "")))
        client.send("power", Float64(data=power))
        for t in offset + 0.5 * np.arange(1, 8):
            state = client.step(("case", stamped(Temperature(temperature=50.0), t, "")))
        return state[0]

    assert warmed(0.9, START_NS / 1e9) > warmed(0.1, START_NS / 1e9) + 1

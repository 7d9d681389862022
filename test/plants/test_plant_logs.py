"""Commands in tables and bags."""

import warnings

import numpy as np
import pytest
from heaters import NAMES, QUICK, heater_model, write_heater_bag, write_heater_table

from kbr_filter import KbrWarning, evaluate, read_log, train
from kbr_filter.cli.main import main
from kbr_filter.simulation.plants import heater

TEST = heater(300, 1)


def rmse(model, log):
    return evaluate(model, log, filters="kbr").scores["kbr"]["rmse"]


def test_a_table_reads_as_its_arrays(tmp_path):
    training = write_heater_table(tmp_path / "train.csv", heater(2000, 0))
    test = write_heater_table(tmp_path / "test.csv", TEST)
    with warnings.catch_warnings():
        warnings.simplefilter("error", KbrWarning)
        model = train(training, **NAMES | {"observation": "*"}, config=QUICK)
    assert model.layout.observation_width == 2
    assert rmse(model, test) == pytest.approx(rmse(heater_model(), test), rel=0.02)


def test_the_command_line_takes_commands_alone(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write_heater_table(tmp_path / "log.csv", heater(400, 0))
    assert (
        main(["train", "log.csv", "--state", "core", "--control", "power", "-o", "model.npz"]) == 0
    )
    assert "observation  none" in capsys.readouterr().out
    assert main(["run", "model.npz", "log.csv", "--smooth", "-o", "out.csv"]) == 0
    assert len((tmp_path / "out.csv").read_text().splitlines()) == 401
    assert main(["train", "log.csv", "--state", "core", "-o", "model.npz"]) == 2
    assert "name the state and the observation" in capsys.readouterr().err


def test_a_command_topic_holds_between_its_messages(tmp_path):
    training = write_heater_bag(tmp_path / "train.mcap", heater(2000, 0))
    test = write_heater_bag(tmp_path / "test.mcap", TEST)
    with pytest.warns(KbrWarning, match="/power has no header stamps"):
        model = train(
            training, state="/core:temperature", observation="/case", control="/power", config=QUICK
        )
    with pytest.warns(KbrWarning, match="/power has no header stamps"):
        read = [step.observation for step in read_log(test, model)]
    with pytest.warns(KbrWarning, match="/power has no header stamps"):
        error = rmse(model, test)
    np.testing.assert_allclose(read, TEST.observations)
    assert error == pytest.approx(rmse(heater_model(), TEST), rel=0.02)


def test_a_state_that_rests_or_jumps_is_no_fault(tmp_path):
    run = heater(300, 1)
    run.states[100:150], run.states[250:] = 20.0, 30.0
    with warnings.catch_warnings():
        warnings.simplefilter("error", KbrWarning)
        found = evaluate(heater_model(), write_heater_table(tmp_path / "a.csv", run), filters="kbr")
    assert found.scores["kbr"]["steps_with_truth"] == 300

import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from diagnostic_msgs.msg import DiagnosticStatus
from lifecycle_msgs.msg import Transition
from lifecycle_msgs.srv import ChangeState, GetState
from rcl_interfaces.srv import SetParameters
from rclpy.parameter import Parameter
from room import START, beacons, scan
from ros_harness import floats, initial_pose

from kbr_filter import Model
from kbr_filter.nodes.replay.processes import node_command

BLANK_ROW = ("stamped_observation", floats([0.0] + [np.nan] * 4))


def test_initialpose_sets_the_state_and_a_bad_one_does_not(running, route):
    client, pose = running("columns_planar"), route.poses[300]
    client.send("initialpose", initial_pose(pose))
    client.wait_for_log("starting again")
    client.send("initialpose", initial_pose([0, 0, 0], frame="odom"))
    client.send("initialpose", initial_pose([np.nan, 0, 0]))
    client.wait_for_log("is not finite")
    assert "must be in 'map'" in client.node.log
    assert client.step(BLANK_ROW) == pytest.approx(pose, abs=1e-6)


def test_reset_returns_to_the_initial_state_and_relocalising_forgets_it(running, route):
    client = running("columns_planar")
    unknown = client.step(BLANK_ROW)
    client.set(initial_state=route.poses[0].tolist())
    client.step(("stamped_observation", floats([1.0, *beacons(route.poses)[10]])))
    client.trigger("reset")
    assert client.step(BLANK_ROW) == pytest.approx(route.poses[0], abs=1e-6)
    client.trigger("reinitialize_global_localization")
    assert client.step(BLANK_ROW) == pytest.approx(unknown)
    assert client.report()["level"] == DiagnosticStatus.ERROR


def test_the_old_model_runs_on_while_a_new_one_loads(running, probe, route, model_file, tmp_path):
    client, rows = running("columns"), beacons(route.poses)
    # The load lasts until the test has written the config.
    os.mkfifo(config := tmp_path / "config.yaml")
    service = probe.node.create_client(SetParameters, f"{client.node.name}/set_parameters")
    probe.wait(service.service_is_ready)
    probe.idle(0.1)
    value = Parameter("config", value=str(config)).to_parameter_msg()
    answer = service.call_async(SetParameters.Request(parameters=[value]))
    with config.open("w") as file:
        for row in rows[:10]:
            client.step(("observation", floats(row)))
        assert not answer.done()
        file.write("tolerance: 7\n")
    probe.wait(answer.done)
    assert client.report()["tolerance"] == "7"
    assert client.set(config="")[0].successful


def test_an_initial_pose_is_kept_while_the_node_is_inactive(start, probe, route, model_file):
    client, pose = start(model=model_file("columns_planar"), autostart=False), route.poses[300]

    def change(transition):
        request = Transition(id=transition)
        assert probe.call(
            f"{client.node.name}/change_state", ChangeState, transition=request
        ).success

    change(Transition.TRANSITION_CONFIGURE)
    client.send("initialpose", initial_pose(pose))
    probe.idle(0.5)
    change(Transition.TRANSITION_ACTIVATE)
    assert client.listen().step(BLANK_ROW) == pytest.approx(pose, abs=1e-6)


def test_the_model_changes_without_a_restart_unless_the_file_is_bad(
    running, route, model_file, tmp_path
):
    client, cut = running("columns"), tmp_path / "cut.npz"
    cut.write_bytes(Path(model_file("scan")).read_bytes()[:2000])
    flipped = tmp_path / "flipped.npz"
    flipped.write_bytes(Path(model_file("scan")).read_bytes().replace(b"), }", b"), |", 1))
    for path in (cut, flipped, tmp_path / "absent.npz"):
        [result] = client.set(model=str(path))
        assert not result.successful
        assert path.name in result.reason
    client.step(("observation", floats(beacons(route.poses)[0])))
    assert client.report()["model"] == model_file("columns")
    assert client.set(model=model_file("scan"))[0].successful
    client.step(("scan", scan(START, route.poses[0])))
    topic = f"{client.node.namespace}/observation"
    client.probe.wait(lambda: client.probe.node.count_subscribers(topic) == 0)


def test_parameters_take_integers_for_floats_and_refuse_nonsense(running):
    client = running("columns")
    assert client.set(sensor_timeout=500)[0].successful
    nonsense = {"max_lag": -1, "sensor_timeout": "soon", "publish_tf": 1, "initial_state": "1,2"}
    assert [result.successful for result in client.set(**nonsense)] == [False] * 4


def test_diagnostics_give_rates_step_time_and_novelty_and_say_lost(running, route):
    client = running("columns")
    for row in beacons(route.poses)[:40:2]:
        client.step(("observation", floats(row)))
    rate = f"rate_hz {client.node.namespace}/observation"
    report = client.report()
    assert (report["status"], report["message"]) == ("ok", "ok")
    assert float(report["step_time_ms"]) > 0
    assert float(report["novelty"]) < 1
    strange = floats([40, -30, 5, 5])
    client.probe.node.create_timer(0.02, lambda: client.send("observation", strange))
    report = client.report(lambda values: float(values[rate]) > 5 and values["status"] == "lost")
    assert report["level"] == DiagnosticStatus.ERROR
    report = client.report(lambda values: float(values["novelty"]) > 1)
    assert report["reason"] == "unfamiliar observations"


def test_the_tolerance_can_be_changed_while_it_runs(running, route):
    client = running("columns", tolerance=1e-4)
    for row in beacons(route.poses)[:40:2]:
        client.step(("observation", floats(row)))
    report = client.report(lambda values: values["reason"] == "too uncertain")
    assert (report["status"], report["tolerance"]) == ("lost", "0.0001")
    client.set(tolerance=0)
    client.step(("observation", floats(beacons(route.poses)[40])))
    assert client.report(lambda values: values["status"] == "ok")["reason"] == ""


def test_a_lifecycle_manager_can_run_the_node(start, probe, route, model_file):
    client = start(autostart=False, model="absent.npz").listen(pose=False)
    topic, observation = f"{client.node.namespace}/observation", floats(beacons(route.poses)[0])

    def change(label):
        transition = Transition(label=label)
        probe.call(f"{client.node.name}/change_state", ChangeState, transition=transition)
        return probe.call(f"{client.node.name}/get_state", GetState).current_state.label

    assert change("configure") == "unconfigured"
    assert "absent.npz" in client.node.log
    client.set(model=model_file("columns"))
    assert change("configure") == "inactive"
    assert probe.node.count_subscribers(topic) == 0
    assert change("activate") == "active"
    client.step(("observation", observation))
    assert change("deactivate") == "inactive"
    client.send("observation", observation)
    assert change("cleanup") == "unconfigured"
    assert len(client.states) == 1
    assert [change("configure"), change("activate")] == ["inactive", "active"]
    assert change("shutdown") == "finalized"


def test_the_config_gives_the_baselines_their_dynamics(
    start, route, model_file, tmp_path, monkeypatch
):
    (tmp_path / "drift.py").write_text("def step(state, dt):\n    return state + 3 * dt\n")
    (tmp_path / "config.yaml").write_text("dynamics: drift:step\n")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=":")
    options = {"config": tmp_path / "config.yaml", "initial_state": "1"}
    client = start("ekf_node", model=model_file("vector"), **options).listen(pose=False)
    client.step(BLANK_ROW)
    assert client.step(("stamped_observation", floats([0.1] + [np.nan] * 4))) == pytest.approx(
        [1.3]
    )


def test_the_ukf_survives_a_singular_covariance_and_wild_observations(start, route, model_file):
    client, rows = start("ukf_node", model=model_file("columns")).listen(), beacons(route.poses)
    certain = initial_pose(route.poses[0])
    certain.pose.covariance[:] = 0
    client.send("initialpose", certain)
    client.wait_for_log("starting again")
    wild = 1e12 * np.random.default_rng(0).normal(size=(5, 4))
    for row in [rows[0], *wild, *rows[12:200:2]]:
        state = client.step(("observation", floats(row)))
    assert state[:2] == pytest.approx(route.poses[198, :2], abs=0.5)
    assert np.linalg.eigvalsh(np.reshape(client.poses[-1].pose.covariance, (6, 6)))[0] > -1e-12
    assert "Traceback" not in client.node.log


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_the_node_quietly(start, route, model_file, number):
    client = start(model=model_file("columns")).listen()
    for row in beacons(route.poses)[:200]:
        client.send("observation", floats(row))
    client.node.process.send_signal(number)
    assert client.node.process.wait(60) == 0
    assert "Traceback" not in client.node.log


@pytest.mark.parametrize(
    ("parameters", "complaint"),
    [
        ({}, "model is not set"),
        ({"model": "it's absent.npz"}, "it's absent.npz"),
        ({"max_lag": -1.0}, "max_lag"),
    ],
)
def test_a_bad_start_exits_with_its_reason(ros_context, parameters, complaint):
    command = node_command("kbr_node", parameters)
    result = subprocess.run(command, capture_output=True, text=True, timeout=120, check=False)
    assert result.returncode == 2
    assert complaint in result.stderr
    assert "Traceback" not in result.stderr


def test_a_topic_that_ros_2_cannot_have_is_named_at_start_up(ros_context, model_file, tmp_path):
    model = Model.load(model_file("scan"))
    model.layout.source["observations"][0]["topic"] = "/2d_scan"
    model.save(tmp_path / "ros1.npz")
    command = node_command("kbr_node", {"model": tmp_path / "ros1.npz"})
    result = subprocess.run(command, capture_output=True, text=True, timeout=120, check=False)
    assert result.returncode == 2
    assert "/2d_scan is no valid name in ROS 2" in result.stderr


@pytest.mark.slow
def test_a_node_says_that_it_compiles_and_the_command_does_it_ahead(
    start, route, model_file, tmp_path
):
    path, environment = (
        model_file("depth"),
        {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path / "cache")},
    )
    client = start(model=path, autostart=False, environment=environment)
    client.probe.wait(lambda: client.probe.node.count_publishers("/diagnostics"))
    client.probe.call(f"{client.node.name}/get_state", GetState)
    change = client.probe.node.create_client(ChangeState, f"{client.node.name}/change_state")
    client.probe.wait(change.service_is_ready)
    configured = change.call_async(ChangeState.Request(transition=Transition(label="configure")))
    assert client.report()["reason"] == "compiling"
    client.probe.wait(configured.done)
    client.probe.call(change.srv_name, ChangeState, transition=Transition(label="activate"))
    assert float(client.report(lambda values: "steps" in values)["compile_time_s"]) > 0
    assert "kbr-filter compile" in client.node.log
    cached = {file.name.partition(".")[0] for file in (tmp_path / "cache").rglob("*.nbi")}
    assert "cells" in cached
    assert not cached & {"tracking", "bank", "places"}
    command = [sys.executable, "-m", "kbr_filter", "compile", path, "--filter", "kbr"]
    assert b"Nothing to compile" in subprocess.check_output(command, env=environment)

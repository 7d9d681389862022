import csv
import json
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import kbr_filter
from kbr_filter.logs.bags.bag import Bag


def rows_of(path):
    with Path(path).open(newline="") as file:
        return list(csv.DictReader(file))


def positions(path):
    return np.array([[row["x"], row["y"]] for row in rows_of(path)], dtype=float)


def without_times(text):
    return {name: {**each, "step_us": 0} for name, each in json.loads(text)["filters"].items()}


@pytest.fixture
def here(circuit, tmp_path, monkeypatch):
    """A working folder with copies of the circuit's files."""
    shutil.copytree(circuit, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize("kind", ["kbr", "ekf", "ukf"])
def test_run_writes_a_row_per_step_that_evaluate_agrees_with(kind, cli, here):
    assert cli("run", "model.npz", "a.csv", "--filter", kind, "-o", "out.csv").status == 0
    rows = rows_of("out.csv")
    covariances = ["x_x", "x_y", "x_yaw", "y_y", "y_yaw", "yaw_yaw"]
    assert list(rows[0]) == [
        "t",
        "x",
        "y",
        "yaw",
        *(f"cov_{n}" for n in covariances),
        "status",
        "reason",
    ]
    assert [float(row["t"]) for row in rows] == [float(row["t"]) for row in rows_of("a.csv")]
    rmse = np.sqrt(((positions("out.csv") - positions("a.csv")) ** 2).sum(axis=1).mean())
    scores = json.loads(cli("evaluate", "model.npz", "a.csv", "--json").out)["filters"][kind]
    assert scores["rmse"] == pytest.approx(rmse)
    assert rmse < 0.3
    assert {"median", "p95", "max", "rotation_rmse", "coverage95", "lost", "step_us"} <= set(scores)


def test_run_needs_no_state_and_gives_nanoseconds_back(cli, here):
    stamps = [1_700_000_000_000_000_001 + 100_000_000 * n for n in range(60)]
    names = ["v", "omega", "r_1", "r_2", "r_3"]
    cells = ([row[name] for name in names] for row in rows_of("a.csv"))
    lines = [",".join([str(stamp), *row]) for stamp, row in zip(stamps, cells, strict=True)]
    Path("ns.csv").write_text("\n".join([",".join(["t", *names]), *lines]))
    cli("run", "model.npz", "ns.csv", "-o", "ns_out.csv")
    cli("run", "model.npz", "a.csv", "-o", "out.csv")
    np.testing.assert_array_equal(positions("ns_out.csv"), positions("out.csv"))
    second = rows_of("ns_out.csv")[1]
    assert (second["t"], second["log_time"]) == ("1700000000.100000001", str(stamps[1]))


def test_an_initial_state_and_smoothing_change_the_estimates(cli, here):
    for name, words in {
        "plain": [],
        "initial": ["--initial", "-2,0,-1.5"],
        "smooth": ["--smooth"],
    }.items():
        assert cli("run", "model.npz", "a.csv", *words, "-o", f"{name}.csv").status == 0
    assert not np.allclose(positions("initial.csv")[0], positions("plain.csv")[0])
    model = kbr_filter.Model.load("model.npz")
    expected = model.filter().smooth(kbr_filter.read_log("a.csv", model))
    np.testing.assert_allclose(positions("smooth.csv"), [each.mean[:2] for each in expected])
    assert not np.allclose(positions("smooth.csv"), positions("plain.csv"))


@pytest.mark.parametrize("name", ["out", "out.mcap", "out.db3"])
def test_run_writes_bags(name, cli, here):
    assert cli("run", "model.npz", "a.csv", "-o", name).status == 0
    cli("run", "model.npz", "a.csv", "-o", "out.csv")
    with Bag(name) as bag:
        poses = [message.pose for _, message in bag.messages(["/kbr_filter/pose"])]
    written = [[each.pose.position.x, each.pose.position.y] for each in poses]
    np.testing.assert_array_equal(written, positions("out.csv"))
    assert poses[-1].covariance[35] == float(rows_of("out.csv")[-1]["cov_yaw_yaw"])


def test_evo_ape_agrees_with_evaluate(cli, here):
    command = shutil.which(
        "evo_ape", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    )
    if command is None:
        pytest.skip("evo is not installed")
    t, x, y, yaw = np.loadtxt("a.csv", delimiter=",", skiprows=1).T[:4]
    np.savetxt("truth.tum", np.transpose([t, x, y, *[0 * t] * 3, np.sin(yaw / 2), np.cos(yaw / 2)]))
    cli("run", "model.npz", "a.csv", "-o", "out.tum")
    scores = json.loads(cli("evaluate", "model.npz", "a.csv", "--json").out)["filters"]["kbr"]
    for relation, name in (("trans_part", "rmse"), ("angle_deg", "rotation_rmse")):
        words = [command, "tum", "truth.tum", "out.tum", "-r", relation]
        text = subprocess.check_output(words, text=True, env={**os.environ, "HOME": str(here)})
        assert float(text.partition("rmse")[2].split()[0]) == pytest.approx(scores[name], rel=0.01)


def test_evaluate_prints_a_table_and_writes_a_report(cli, here):
    outcome = cli("evaluate", "model.npz", "a.csv", "--initial=truth", "--report", "report.html")
    assert [line.split()[0] for line in outcome.out.splitlines()[:4]] == [
        "filter",
        "kbr",
        "ekf",
        "ukf",
    ]
    assert outcome.out.splitlines()[1].split()[1] in Path("report.html").read_text(encoding="utf-8")


def test_the_number_of_jobs_does_not_change_the_scores(cli, here, monkeypatch):
    # Workers outlive a call, so start them in another folder than the logs'.
    with monkeypatch.context() as elsewhere:
        elsewhere.chdir(here.parent)
        logs = [here / "a.csv", here / "b.csv"]
        assert cli("evaluate", here / "model.npz", *logs, "--jobs", 2).status == 0
    words = ["evaluate", "model.npz", "a.csv", "b.csv", "--json", "--jobs"]
    assert without_times(cli(*words, 1).out) == without_times(cli(*words, 2).out)


def test_ctrl_c_in_a_compiled_loop_is_an_interruption_and_no_other_error_is(cli, monkeypatch):
    def fail(_):
        raise SystemError from cause

    monkeypatch.setattr("kbr_filter.cli.inspect.run", fail)
    cause = SystemError()
    with pytest.raises(SystemError):
        cli("inspect", "a.csv")
    cause.__cause__ = KeyboardInterrupt()
    assert cli("inspect", "a.csv") == (130, "", "kbr-filter: interrupted\n")


def test_a_dask_cluster_gives_the_same_scores(cli, here):
    distributed = pytest.importorskip("distributed")
    words = ["evaluate", "model.npz", here / "a.csv", here / "b.csv", "--json"]
    local = {"host": "127.0.0.1", "protocol": "tcp", "processes": False, "n_workers": 1}
    pages = dict.fromkeys(("dashboard_address", "worker_dashboard_address"), "127.0.0.1:0")
    with distributed.LocalCluster(**local, **pages, threads_per_worker=2) as cluster:
        remote = cli(*words, "--scheduler", cluster.scheduler_address)
        assert cluster.workers[0].state.executed_count >= 2
    assert without_times(remote.out) == without_times(cli(*words, "--jobs", 1).out)


def test_inspect_suggests_a_command_that_trains(cli, here):
    facts = json.loads(cli("inspect", "train.csv", "--json").out)
    assert (facts["rows"], facts["columns"]["r_1"]["count"]) == (500, 500)
    assert facts["train"] in cli("inspect", "train.csv").out
    Path("model.npz").unlink()
    assert cli(*shlex.split(facts["train"])[1:], "--config", "quick.yaml").status == 0
    model = json.loads(cli("inspect", "model.npz", "--json").out)
    assert (model["state"], model["motion"]) == (["x", "y", "yaw"], "twist")


def test_inspect_counts_a_bag(cli, data_folder):
    bag = data_folder / "bags" / "evo_nav2_turtlebot.mcap"
    odometry = json.loads(cli("inspect", bag, "--json").out)["topics"]["/odom"]
    assert (odometry["type"], odometry["count"]) == ("nav_msgs/msg/Odometry", 2639)
    assert "--state tf:map:base_link" in cli("inspect", bag).out


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("train a.csv --state x,y --observation nope -o m.npz", "its columns are: t, x, y"),
        ("train a.csv --state x,y --observation nope -o no/m.npz", "does not exist"),
        ("train a.csv --state x,y --observation r_1 -o a.csv", "would change the input"),
        ("train . --state x,y --observation r_1 -o b.csv", "would change the input"),
        ("train a.csv --state= --observation r_1 -o m.npz", "name the state"),
        ("train absent.csv --state x --observation r_1 -o m.npz", "no such file"),
        ("run model.npz a.csv -o model.npz", "would change the input"),
        ("run model.npz a.csv -o .", "exists already"),
        ("evaluate model.npz a.csv --report .", "is a folder"),
        ("run model.npz a.csv -o out.bag", "ROS 1"),
        ("run a.csv model.npz -o out.csv", "a.csv"),
        ("run model.npz broken.csv -o b.csv", "line 62"),
        ("run model.npz a.csv --initial=1,2 -o out.csv", "x,y,yaw"),
        ("run model.npz a.csv --initial=here -o out.csv", "--initial takes numbers"),
        ("run model.npz a.csv --smooth --filter ekf -o out.csv", "only the kbr"),
        ("evaluate model.npz a.csv --report a.csv", "would change the input"),
        ("evaluate model.npz a.csv --jobs 0", "jobs"),
        ("evaluate model.npz a.csv --config absent.yaml", "absent.yaml"),
        ("inspect quick.yaml", "quick.yaml"),
    ],
)
def test_bad_input_exits_with_2_and_loses_nothing(command, cause, cli, here):
    Path("broken.csv").write_text(Path("a.csv").read_text() + "56,0,0,0,0,0,oops,0,0\n")
    before = {file: file.read_bytes() for file in here.iterdir()}
    outcome = cli(*command.split())
    assert (outcome.status, outcome.out) == (2, "")
    assert cause in outcome.err
    assert {file: file.read_bytes() for file in here.iterdir()} == before


def test_a_warning_is_one_plain_line(cli, here):
    Path("cut.csv").write_text(Path("a.csv").read_text()[:-20])
    outcome = cli("evaluate", "model.npz", "cut.csv")
    assert outcome.err == "kbr-filter: warning: cut.csv: line 61 is cut short, and is left out\n"


def test_the_module_runs_as_the_command():
    text = subprocess.check_output([sys.executable, "-m", "kbr_filter", "--version"], text=True)
    assert text.split() == ["kbr-filter", kbr_filter.__version__]


def test_a_tolerance_on_the_command_line_gives_lost_with_its_reason(cli, here):
    assert cli("run", "model.npz", "a.csv", "--tolerance", "1e-4", "-o", "out.csv").status == 0
    last = rows_of("out.csv")[-1]
    assert (last["status"], last["reason"]) == ("lost", "too uncertain")
    refused = cli("evaluate", "model.npz", "a.csv", "--tolerance", "0")
    assert (refused.status, "tolerance must be a number" in refused.err) == (2, True)

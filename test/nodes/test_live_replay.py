import re
import subprocess

import numpy as np
import pytest
from room import beacons

from kbr_filter import api
from kbr_filter.model.config import Config
from kbr_filter.nodes.replay.processes import node_command


def write_log(path, t, poses, wheels):
    rows = np.column_stack([t, poses, wheels, beacons(poses)])
    np.savetxt(path, rows, delimiter=",", header="t,x,y,yaw,ox,oy,oyaw,b1,b2,b3,b4", comments="")
    return path


def test_replay_node_scores_what_the_nodes_publish(start, route, tmp_path):
    log = write_log(tmp_path / "log.csv", route.t, route.poses, route.odometry)
    short = write_log(tmp_path / "short.csv", route.t[:99], route.poses[:99], route.odometry[:99])
    names = {"state": "x,y,yaw", "angles": "yaw", "observation": "b*", "motion": "ox,oy,oyaw"}
    model = api.train(log, **names, config=Config(effort=0), jobs=1)
    model.save(path := tmp_path / "model.npz")
    for kind in ("kbr", "ekf", "ukf"):
        start(f"{kind}_node", model=path, use_sim_time=True, namespace="/replayed")
    parameters = {"model": path, "bag": short, "report": tmp_path / "report.html", "rate": 4}
    command = [*node_command("replay_node", parameters), "-r", "__ns:=/replayed"]
    result = subprocess.run(command, capture_output=True, text=True, timeout=300, check=False)
    assert result.returncode == 0, result.stderr
    printed = dict(re.findall(r"^(\w\w\w) +([\d.]+)", result.stdout, re.M))
    for kind, scores in api.evaluate(model, short).scores.items():
        assert float(printed[kind]) == pytest.approx(scores["rmse"], rel=0.01)
    assert "short.csv" in (tmp_path / "report.html").read_text()

import csv

import numpy as np
import pytest
from ros_harness import floats
from std_msgs.msg import Float64MultiArray

from kbr_filter import api
from kbr_filter.cli.main import main
from kbr_filter.model.config import Config


def columns(path, wanted):
    with path.open() as file:
        rows = list(csv.DictReader(file))
    return np.array([[float(row[key] or "nan") for key in row if wanted(key)] for row in rows])


@pytest.mark.parametrize(
    ("method", "kinds"), [("auto", ("kbr", "ekf", "ukf")), ("paper", ("kbr",))]
)
def test_the_nodes_give_the_estimates_of_run_on_a_real_log(
    start, probe, data_folder, tmp_path, method, kinds
):
    model, log = tmp_path / "ble.npz", min((data_folder / "ble/test").glob("*.csv"))
    logs = sorted((data_folder / "ble/train").glob("*.csv"))
    config = Config(method=method, effort=0)
    api.train(logs, state="x,y", observation="rssi_*", config=config, jobs=1).save(model)
    arguments = ["-r", "observation:=/beacons"]
    clients = {
        kind: start(f"{kind}_node", model=model, arguments=arguments, sensor_timeout=60)
        for kind in kinds
    }
    for client in clients.values():
        client.listen()
    publisher = probe.connect("/beacons", Float64MultiArray, listeners=len(kinds))
    observations = columns(log, lambda key: key.startswith("rssi_"))
    for observation in observations:
        publisher.publish(floats(observation))
    probe.wait(lambda: all(len(client.states) == len(observations) for client in clients.values()))
    for kind, client in clients.items():
        output = tmp_path / f"{kind}.csv"
        assert main(["run", str(model), str(log), "--filter", kind, "-o", str(output)]) == 0
        expected = columns(output, lambda key: key in ("x", "y"))
        np.testing.assert_allclose([state.data for state in client.states], expected, atol=1e-6)
        # A position says nothing of the heading.
        assert client.poses[-1].pose.covariance[35] >= 1e6

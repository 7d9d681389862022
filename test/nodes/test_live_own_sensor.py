"""The Python page's sensor, as a module of the user's, in a node."""

import os
import subprocess
import sys

import numpy as np
import pytest
from manual import ROOT, blocks
from ros_harness import floats

PAGE = ROOT / "docs/python.md"


def test_a_node_runs_the_pages_sensor(start, tmp_path):
    examples = blocks(PAGE, "python")
    (own,) = (each for each in examples if "SensorModel" in each)
    definition, training = own.split("\nown = ")
    (tmp_path / "my_sensors.py").write_text(f"import numpy as np, kbr_filter\n{definition}")
    script = f"{examples[0]}\nfrom my_sensors import Beacons\ntest = drive(5)\nown = {training}"
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    (config := tmp_path / "config.yaml").write_text(*blocks(PAGE, "yaml"))

    path = os.pathsep.join([str(tmp_path), os.environ.get("PYTHONPATH", "")])
    environment = os.environ | {"PYTHONPATH": path}
    client = start(model=tmp_path / "beacons.npz", config=config, environment=environment).listen()
    ranges = np.linalg.norm(np.array([[-4, 0], [4, 3], [4, -3]]) - [0, 2], axis=1)
    for step in range(12):
        state = client.step(("stamped_observation", floats([100 + step / 10, *ranges])))
    assert state == pytest.approx([0, 2], abs=0.3)

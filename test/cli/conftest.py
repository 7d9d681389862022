from typing import NamedTuple

import numpy as np
import pytest

from kbr_filter.cli.main import main


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def cli(capsys):
    def call(*words):
        return Outcome(main([str(word) for word in words]), *capsys.readouterr())

    return call


def write_circuit(path, steps, seed):
    """A robot on a circle, which measures its distance from three beacons."""
    t = 0.1 * np.arange(steps)
    turned = 0.5 * t + seed
    position = 2 * np.column_stack([np.cos(turned), np.sin(turned)])
    yaw = np.angle(1j * np.exp(1j * turned))
    ranges = np.linalg.norm(position[:, None] - [[4, 0], [-3, 3], [0, -4]], axis=2)
    readings = np.column_stack([np.tile([1.0, 0.5], (steps, 1)), ranges])
    readings += np.random.default_rng(seed).normal(0, 0.05, readings.shape)
    header = "t,x,y,yaw,v,omega,r_1,r_2,r_3"
    rows = np.column_stack([50 + t, position, yaw, readings])
    np.savetxt(path, rows, "%.4f", ",", header=header, comments="")


@pytest.fixture(scope="session")
def circuit(tmp_path_factory):
    """A folder with train.csv, a.csv, b.csv, quick.yaml, and model.npz trained from them."""
    folder = tmp_path_factory.mktemp("circuit")
    for seed, (name, steps) in enumerate([("train", 500), ("a", 60), ("b", 40)]):
        write_circuit(folder / f"{name}.csv", steps, seed)
    (folder / "quick.yaml").write_text("effort: 0\n")
    specs = ["--state", "x,y,yaw", "--angles", "yaw", "--observation", "r_*", "--motion", "v,omega"]
    files = [folder / "train.csv", "--config", folder / "quick.yaml", "-o", folder / "model.npz"]
    assert main(["train", *map(str, files), *specs, "--quiet"]) == 0
    return folder

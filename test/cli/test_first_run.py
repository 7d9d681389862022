import subprocess
import sys

import pytest

from kbr_filter.cli.rehearsal import PARTS
from kbr_filter.compiled.ahead import REHEARSAL, start_helper


def test_a_helper_gets_through_every_rehearsal():
    """It is silent, so one that fails would only make the first run slow."""
    assert start_helper(REHEARSAL, *PARTS).wait() == 0


@pytest.mark.slow
def test_a_first_training_with_a_helper_gives_the_model_of_one_job(circuit, two_cores, tmp_path):
    (tmp_path / "brief.yaml").write_text("effort: 0.1\n")
    specs = ["--state", "x,y,yaw", "--angles", "yaw", "--observation", "r_*", "--motion", "v,omega"]
    words = ["train", circuit / "train.csv", *specs, "--config", tmp_path / "brief.yaml"]
    for name, more in {"first.npz": [], "later.npz": ["--jobs=1"]}.items():
        done = subprocess.run(
            [sys.executable, "-m", "kbr_filter", *words, *more, "-o", tmp_path / name],
            env=two_cores | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")},
            capture_output=True,
            text=True,
            check=False,
        )
        assert done.returncode == 0, done.stderr
        assert "Traceback" not in done.stderr
    assert (tmp_path / "first.npz").read_bytes() == (tmp_path / "later.npz").read_bytes()

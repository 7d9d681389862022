"""The first run on a machine, where nothing is compiled yet."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from building import PLANAR, laser_run, saved_map

import kbr_filter
from kbr_filter import Config, train

STEPS = """
import json, sys
import numpy as np
from kbr_filter import Model, Run
from kbr_filter.compiled.meanwhile import standing_in
from kbr_filter.sensors.lidar import tracking

with standing_in() as stand_ins:
    running = Model.load("model.npz").filter()
means = [running.step(*each[:3]).mean.tolist() for each in Run(**np.load("run.npz"))]
print(json.dumps([means, stand_ins.are_in_use, len(tracking.evidence.dispatcher.signatures)]))
"""
WRAP = """
from kbr_filter.geometry.manifold import wrap
from kbr_filter.compiled.progress import watch_compiler
with watch_compiler(lambda _: None) as compiling:
    print(round(wrap(7.0), 3), compiling.functions)
"""


def test_a_laser_gives_the_same_poses_before_it_is_compiled(tmp_path):
    model = train(laser_run(1), **PLANAR, config=Config(effort=0))
    model.save(tmp_path / "model.npz")
    run = laser_run(2)[:12]
    np.savez(
        tmp_path / "run.npz",
        **{name: getattr(run, name) for name in ("states", "observations", "t", "motion")},
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    printed = subprocess.check_output([sys.executable, "-c", STEPS], cwd=tmp_path, env=environment)
    means, is_compiling, compiled = json.loads(printed)
    running = model.filter()
    np.testing.assert_allclose(means, [running.step(*each[:3]).mean for each in run], atol=1e-6)
    assert is_compiling or compiled


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
@pytest.mark.parametrize("share", [0, 0.5])
def test_a_cache_that_a_power_cut_damaged_is_made_anew(tmp_path, pattern, share):
    def printed():
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        return subprocess.check_output([sys.executable, "-c", WRAP], env=environment).split()

    first = printed()
    for path in tmp_path.rglob(pattern):
        os.truncate(path, int(share * path.stat().st_size))
    assert printed() == first
    assert printed() == [first[0], b"0"]


def test_a_read_only_install_uses_what_its_owner_compiled_or_a_temporary_folder(tmp_path):
    source, scratch = Path(kbr_filter.__file__).parent, tmp_path / "tmp"
    shutil.copytree(source, tmp_path / source.name, ignore=shutil.ignore_patterns("__pycache__"))
    scratch.mkdir()
    (no_home := tmp_path / "file").touch()
    environment = {name: each for name, each in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    environment |= {"TMPDIR": str(scratch), "HOME": str(no_home), "XDG_CACHE_HOME": str(no_home)}
    # Permissions do not bind root, so the install is made to refuse files in another way.
    refusal = f"""
import tempfile
usual = tempfile.TemporaryFile
def guarded(dir):
    return usual(dir=dir if dir.startswith({str(scratch)!r}) else {str(no_home)!r})
tempfile.TemporaryFile = guarded
"""

    def compiles(script):
        command = [sys.executable, "-c", script]
        value, count = subprocess.check_output(command, cwd=tmp_path, env=environment).split()
        assert float(value) == pytest.approx(7 - 2 * np.pi, abs=1e-3)
        return int(count) > 0

    assert compiles(refusal + WRAP)
    assert not list(tmp_path.rglob("*.nbi"))
    ahead = refusal + "from kbr_filter.cli.main import main\nraise SystemExit(main())"
    command = [sys.executable, "-c", ahead, "compile", saved_map(tmp_path)]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, check=False)
    assert (done.returncode, b"set NUMBA_CACHE_DIR" in done.stderr) == (2, True), (
        done.stderr.decode()
    )
    assert compiles(WRAP)
    assert not compiles(refusal + WRAP)
    assert not list(scratch.iterdir())

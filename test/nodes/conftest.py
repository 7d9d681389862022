import ctypes
import fcntl
import importlib.util
import os
import shutil
import subprocess
import sys
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from kbr_filter import api
from kbr_filter.data.runs import Run
from kbr_filter.inference.spaces import wrap
from kbr_filter.model.config import Config
from kbr_filter.nodes.replay.processes import child_process, node_command, private_network
from kbr_filter.simulation.robot import drive

if importlib.util.find_spec("rclpy") is None:
    collect_ignore_glob = ["test_live_*.py"]

QUICK = {"config": Config(effort=0), "jobs": 1}
# The room's ranges make no walls, which training need not find out.
RANGES = {"observation": ["/scan"], "config": Config(effort=0, scans={"/scan": False})}
BAG_MODELS = {
    "scan": RANGES,
    "rover": {**RANGES, "motion": "/odom"},
    "gyro": {**RANGES, "motion": ["/odom", "/imu"]},
    "depth": {"observation": ["/depth", "/depth/compressed"]},
}


@pytest.fixture(scope="session")
def route():
    """The start of the training drive: these tests are about the node, not about accuracy."""
    return drive(40, 1)


@pytest.fixture(scope="session")
def model_file(tmp_path_factory):
    """Trains the named small model once, and gives its path."""
    from room import beacons, write_room_bag

    folder, training = tmp_path_factory.mktemp("models"), drive(110, 1)
    t, poses, wheels = training.t[::2], training.poses[::2], training.odometry[::2]
    steps = np.diff(wheels, axis=0, prepend=wheels[:1])
    twists = 10 * np.column_stack([np.hypot(*steps[:, :2].T), wrap(steps[:, 2])])
    motions = {"columns": None, "columns_planar": wheels, "columns_twist": twists}
    bag = cache(lambda: write_room_bag(folder / "bag", training))

    @cache
    def train(name):
        if name in BAG_MODELS:
            model = api.train([bag()], state="/truth", **QUICK | BAG_MODELS[name])
        elif name == "vector":
            run = Run(poses[:, :1], beacons(poses), t=t)
            model = api.train([run], state="level", config=Config(effort=0, belief="samples"))
        else:
            run = Run(poses, beacons(poses), t=t, motion=motions[name])
            model = api.train([run], state="x,y,yaw", angles="yaw", **QUICK)
        model.save(folder / f"{name}.npz")
        return str(folder / f"{name}.npz")

    return train


@pytest.fixture(scope="session")
def ros_context():
    rclpy = pytest.importorskip("rclpy")
    with private_network():
        context = rclpy.Context()
        rclpy.init(args=[], context=context)
        yield context
        rclpy.shutdown(context=context)


@pytest.fixture
def probe(ros_context):
    from ros_harness import Probe

    probe = Probe(ros_context)
    yield probe
    probe.close()


def _start(stack, folder, executable, arguments=(), environment=None, namespace=None, **parameters):
    from ros_harness import NodeProcess, unique

    # On a busy machine, a test must not lose messages to the node's haste.
    namespace, parameters = namespace or unique("/robot"), {"max_lag": 600} | parameters
    parameters = {name: value for name, value in parameters.items() if value is not None}
    command = [*node_command(executable, parameters), "-r", f"__ns:={namespace}", *arguments]
    log = folder / f"{namespace[1:]}.{executable}.log"
    process = stack.enter_context(child_process(command, log, environment))
    return NodeProcess(process, log, namespace, executable)


@pytest.fixture
def start(probe, tmp_path):
    """Starts a node in a namespace of its own, and gives a client of it."""
    from ros_harness import Client

    def start_node(executable="kbr_node", **options):
        probe.watched.append(_start(stack, tmp_path, executable, **options))
        return Client(probe, probe.watched[-1])

    with ExitStack() as stack:
        yield start_node


@pytest.fixture(scope="session")
def shared_node(ros_context, model_file, tmp_path_factory):
    """One process for most tests, because starting one takes seconds."""
    with ExitStack() as stack:
        yield _start(
            stack, tmp_path_factory.mktemp("node"), "kbr_node", model=model_file("columns")
        )


@pytest.fixture
def running(probe, shared_node, model_file):
    """Gives a client of the shared node, which has just loaded the named model."""
    from ros_harness import Client

    def load(name, **changes):
        probe.watched.append(shared_node)
        client = Client(probe, shared_node)
        defaults = {
            "use_sim_time": False,
            "sensor_timeout": 600,
            "max_lag": 600,
            "tolerance": 0,
            "initial_state": "",
        }
        results = client.set(**{**defaults, **changes}, model=model_file(name))
        assert all(result.successful for result in results), results
        shared_node.clear_log()
        return client.listen(pose=name != "vector")

    return load


@pytest.fixture(scope="session")
def tf_environment(tmp_path_factory):
    return _with_interface("tf2_msgs", tmp_path_factory, {})


@pytest.fixture(scope="session")
def nav2_environment(tmp_path_factory, tf_environment):
    return _with_interface("nav2_msgs", tmp_path_factory, tf_environment)


@pytest.fixture(scope="session")
def gnss_environment(tmp_path_factory, tf_environment):
    return _with_interface("robot_localization", tmp_path_factory, tf_environment)


@pytest.fixture
def start_for_nav2(start, nav2_environment, tmp_path):
    arguments = ["-r", "/tf:=tf", "-r", "/tf_static:=tf_static"]
    options = {"nav2": True, "sensor_timeout": 600}
    environment = {**os.environ, **nav2_environment, "ROS_HOME": str(tmp_path)}
    return lambda **more: start(arguments=arguments, environment=environment, **options, **more)


def _build(name, folder):
    environment = {**os.environ, "AMENT_PREFIX_PATH": sys.prefix, "CMAKE_PREFIX_PATH": sys.prefix}
    options = [f"-DCMAKE_INSTALL_PREFIX={folder}", f"-DPython3_EXECUTABLE={sys.executable}"]
    for arguments in (
        ["-S", Path(__file__).with_name("interfaces") / name, "-B", folder / "build", *options],
        ["--build", folder / "build", "--parallel", "2", "--target", "install"],
    ):
        subprocess.run(
            ["cmake", *arguments], env=environment, stdout=subprocess.DEVNULL, check=True
        )


def _with_interface(name, tmp_path_factory, others):
    """Makes a package importable here, and gives the environment in which a node finds it too."""
    if importlib.util.find_spec(name):
        return others
    if not shutil.which("cmake") or not importlib.util.find_spec("ament_package"):
        pytest.skip(f"building {name} needs cmake and requirements/colcon.txt")
    # The workers of one run share the build.
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / name
    with folder.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (folder / "build/install_manifest.txt").exists():
            _build(name, folder)
    # This process's library path is fixed by now. Each pass loads what the last made loadable.
    libraries = sorted(folder.glob("lib/*.so"))
    for library in libraries * len(libraries):
        with suppress(OSError):
            ctypes.CDLL(str(library))
    packages = str(next(folder.glob("lib/python*/*-packages")))
    sys.path.append(packages)
    paths = {"PYTHONPATH": packages, "LD_LIBRARY_PATH": str(folder / "lib")}
    return {
        name: os.pathsep.join(filter(None, [path, (os.environ | others).get(name)]))
        for name, path in paths.items()
    }

import ast
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path
from xml.etree import ElementTree

import pytest

import kbr_filter

ROOT = Path(__file__).resolve().parents[1]
SOURCES = sorted((ROOT / "kbr_filter").rglob("*.py"))
NODES = {"kbr_node", "ekf_node", "ukf_node", "replay_node"}
SHARED = [*(ROOT / "launch").glob("*.*"), *(ROOT / "config").glob("*.*"), ROOT / "package.xml"]
# Each layer may import itself and those after it.
LAYERS = [
    {"__main__"},
    {"cli"},
    {"nodes"},
    {"__init__", "api"},
    {"updating"},
    {"evaluation", "simulation"},
    {"training"},
    {"logs"},
    {"model"},
    {"filters"},
    {"sensors"},
    {"motion", "registration", "messages"},
    {"geometry", "data"},
    {"compiled"},
    {"inference"},
    {"parallel"},
    {"base"},
]
RANKS = {name: rank for rank, layer in enumerate(LAYERS) for name in layer}
ROSDEP_KEYS = {
    "cv2": "python3-opencv",
    "filterpy": "python3-filterpy-pip",
    "rosbags": "python3-rosbags-pip",
}
OPTIONAL = {"dask", "distributed", "robot_localization", "threadpoolctl"}
COME_WITH_OTHERS = {"backports", "compression", "lz4", "llvmlite"}  # with rosbags and numba


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def layer_of(path):
    return Path(path.relative_to(ROOT / "kbr_filter").parts[0]).stem


def libraries(paths):
    names = {name.partition(".")[0] for path in paths for name in imports(path)}
    return names - set(sys.stdlib_module_names) - {"kbr_filter"}


@pytest.fixture
def checkout(tmp_path):
    """A copy of the project in a workspace, so that builds leave the real one clean."""
    ignored = shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "build", "install", "log")
    return shutil.copytree(ROOT, tmp_path / "src" / "kbr_filter", ignore=ignored)


def output_of(command, **options):
    result = subprocess.run(command, capture_output=True, text=True, check=False, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def test_imports_point_towards_inference():
    upward = [
        (str(path.relative_to(ROOT)), name)
        for path in SOURCES
        for name in imports(path)
        if name.startswith("kbr_filter.")
        and name != "kbr_filter.__version__"
        and RANKS.get(name.split(".")[1], RANKS["api"]) < RANKS[layer_of(path)]
    ]
    assert upward == []


def test_the_filters_import_no_kind_of_sensor():
    sensors = ROOT / "kbr_filter" / "sensors"
    kinds = {"kinds", *(path.parent.name for path in sensors.glob("*/kernel.py"))}
    names = {name for path in SOURCES if layer_of(path) == "filters" for name in imports(path)}
    used = {name.split(".")[2] for name in names if name.startswith("kbr_filter.sensors.")}
    assert {"lidar", "camera", "vectors"} < kinds
    assert "kernel" in used
    assert not used & kinds


def test_few_files_outside_the_sensors_import_a_kind_of_sensor():
    kinds = tuple(f"kbr_filter.sensors.{kind}." for kind in ("lidar", "cloud", "camera", "vectors"))
    outside = (path for path in SOURCES if layer_of(path) != "sensors")
    knowing = [path for path in outside if any(name.startswith(kinds) for name in imports(path))]
    assert 0 < len(knowing) <= 5, knowing


def test_only_the_nodes_import_ros():
    outside = libraries(path for path in SOURCES if layer_of(path) != "nodes")
    assert [name for name in outside if name.startswith("rcl") or name.endswith("_msgs")] == []


def test_a_filter_node_loads_none_of_the_trainer():
    pytest.importorskip("rclpy")
    script = "import sys, kbr_filter.nodes.filter.node; print(*sys.modules)"
    loaded = output_of([sys.executable, "-c", script]).split()
    assert "kbr_filter.model.model" in loaded
    assert [name for name in loaded if name.startswith("kbr_filter.training")] == []


def test_inference_needs_only_numpy_and_scipy():
    assert libraries(path for path in SOURCES if layer_of(path) == "inference") <= {
        "numpy",
        "scipy",
    }


def test_the_manifest_names_every_library_that_is_not_optional():
    manifest = ElementTree.parse(ROOT / "package.xml")
    declared = {element.text for element in manifest.iter("exec_depend")}
    undeclared = {
        name
        for name in libraries(SOURCES)
        if declared.isdisjoint({name, f"python3-{name}", ROSDEP_KEYS.get(name)})
    }
    assert undeclared <= OPTIONAL | COME_WITH_OTHERS
    assert manifest.findtext("version") == kbr_filter.__version__


def test_rosdep_takes_pip_and_its_keys_after_all_of_apts():
    keys = [
        each.text for each in ElementTree.parse(ROOT / "package.xml").iter() if "depend" in each.tag
    ]
    from_pip = [key for key in keys if key.endswith("-pip") and key != "python3-pip"]
    assert keys[-len(from_pip) - 1 :] == ["python3-pip", *from_pip]


def test_the_wheel_holds_the_package_and_its_shared_files(checkout, tmp_path):
    output_of([sys.executable, "-m", "pip", "wheel", "--no-deps", "-w", tmp_path, checkout])
    stem = f"kbr_filter-{kbr_filter.__version__}"
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        names = set(wheel.namelist())
        entry_points = wheel.read(f"{stem}.dist-info/entry_points.txt").decode()
    package = (path for path in (checkout / "kbr_filter").rglob("*.*") if path.suffix != ".pyc")
    assert {name for name in names if not name.startswith(stem)} == {
        str(path.relative_to(checkout)) for path in package
    }
    assert {name for name in names if name.startswith(f"{stem}.data")} == {
        f"{stem}.data/data/share/ament_index/resource_index/packages/kbr_filter",
        *(f"{stem}.data/data/share/kbr_filter/{path.relative_to(ROOT)}" for path in SHARED),
        *(f"{stem}.data/data/lib/kbr_filter/{name}" for name in NODES),
    }
    assert all(f"{name} = " in entry_points for name in (*NODES, "kbr-filter"))

    prefix, pip = tmp_path / "prefix", [sys.executable, "-m", "pip", "install", "--no-deps"]
    output_of(
        [*pip, "--ignore-installed", "--no-compile", "--prefix", prefix, *tmp_path.glob("*.whl")]
    )
    for name in NODES:
        (prefix / "bin" / name).write_text('#!/bin/sh\necho "${0##*/}" "$@"')
        assert output_of([prefix / "lib/kbr_filter" / name, "-p"]).split() == [name, "-p"]


def test_colcon_builds_the_nodes_and_puts_the_command_on_the_path(checkout, tmp_path):
    pytest.importorskip("colcon_ros")
    colcon = [sys.executable, "-m", "colcon"]
    prefixes = {"AMENT_PREFIX_PATH": sys.prefix, "CMAKE_PREFIX_PATH": sys.prefix}
    options = {"cwd": tmp_path, "env": {**prefixes, **os.environ}}
    output_of([*colcon, "build"], **options)
    prefix = tmp_path / "install" / "kbr_filter"
    assert [path for path in prefix.parent.iterdir() if path.is_dir()] == [prefix]
    assert all(os.access(prefix / "lib" / "kbr_filter" / name, os.X_OK) for name in NODES)
    assert all((prefix / "share/kbr_filter" / path.relative_to(ROOT)).is_file() for path in SHARED)
    script = "source install/setup.bash && command -v kbr-filter && kbr-filter --help"
    found, *usage = output_of(["bash", "-c", script], **options).splitlines()
    assert Path(found) == prefix / "bin" / "kbr-filter"
    assert any("train" in line for line in usage)

"""One description for colcon and pip. Name, version and maintainer come from package.xml."""

import sys
from pathlib import Path
from xml.etree import ElementTree

from setuptools import find_packages, setup

MANIFEST = ElementTree.parse("package.xml")
NAME = MANIFEST.findtext("name")
SHARE = f"share/{NAME}"


def files(folder: str) -> list[str]:
    return sorted(str(path) for path in Path(folder).glob("[!._]*"))


data_files = [
    ("share/ament_index/resource_index/packages", [f"resource/{NAME}"]),
    (SHARE, ["package.xml"]),
    (f"{SHARE}/launch", files("launch")),
    (f"{SHARE}/config", files("config")),
]
# pip puts entry points on the PATH. colcon puts them all in lib/kbr_filter (see setup.cfg).
if {"bdist_wheel", "editable_wheel"}.isdisjoint(sys.argv):
    data_files.append(("bin", ["scripts/kbr-filter"]))
else:
    data_files.append((f"lib/{NAME}", files("scripts/nodes")))

setup(
    name=NAME,
    version=MANIFEST.findtext("version"),
    description=MANIFEST.findtext("description"),
    maintainer=MANIFEST.findtext("maintainer"),
    maintainer_email=MANIFEST.find("maintainer").get("email"),
    license=MANIFEST.findtext("license"),
    packages=find_packages(include=[NAME, f"{NAME}.*"]),
    package_data={"": ["py.typed", "*.html", "*.css"]},
    data_files=data_files,
    zip_safe=False,
    python_requires=">=3.10",
    install_requires=[
        "filterpy>=1.4.5",
        "joblib",
        "llvmlite",
        "matplotlib>=3.5",
        "numba>=0.55.1",
        "numpy>=1.21.5",
        "opencv-python-headless>=4.5.4",
        "pyproj>=3.3",
        "PyYAML",
        "rosbags>=0.11",
        "scipy>=1.8",
        "threadpoolctl",
        "tqdm",
    ],
    extras_require={
        # Community builds of ROS 2 Kilted, for machines without ROS. Never over a sourced ROS.
        "ros": [
            "ros-rclpy[fastrtps]==9.1.2",
            "ros-diagnostic-msgs==5.5.1",
            "ros-geometry-msgs==5.5.1",
            "ros-nav-msgs==5.5.1",
            "ros-sensor-msgs==5.5.1",
            "ros-std-srvs==5.5.1",
        ],
        "dask": ["dask[distributed]"],
        "benchmark": ["small_gicp"],
        "test": ["evo", "hypothesis", "pytest", "pytest-xdist"],
    },
    entry_points={
        "console_scripts": [
            "kbr-filter = kbr_filter.cli.main:main",
            "kbr_node = kbr_filter.nodes.main:kbr_node",
            "ekf_node = kbr_filter.nodes.main:ekf_node",
            "ukf_node = kbr_filter.nodes.main:ukf_node",
            "replay_node = kbr_filter.nodes.main:replay_node",
        ]
    },
)

"""kbr-filter map."""

import argparse
from pathlib import Path

from kbr_filter.base.errors import KbrError
from kbr_filter.base.files import SIGNATURE
from kbr_filter.cli import options
from kbr_filter.logs.maps.clouds import is_cloud_file, write_cloud
from kbr_filter.logs.maps.nav2 import image_path, is_map_file, write_map
from kbr_filter.model.model import Model

HEAD_BYTES = 100


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="a model that was trained with a lidar")
    add("-o", "--output", required=True, metavar="MAP", help="MAP.yaml for nav2, or a .pcd or .ply")


def _require_output(path: Path, model: str) -> None:
    """Only this command's own maps are replaced. Any other may be the one that was surveyed."""
    options.require_output(str(path), [model])
    if path.is_file():
        with path.open("rb") as file:
            head = file.read(HEAD_BYTES)
        if head and SIGNATURE.encode() not in head:
            raise KbrError(f"{path}: is a file that would be lost; name another output, or move it")


def _write_cloud(path: Path, model: str) -> None:
    _require_output(path, model)
    if (points := Model.load(model).point_cloud()) is None:
        raise KbrError(f"{model}: has no 3-D map; train with a point cloud, or write a .yaml")
    write_cloud(path, points)
    print(f"Wrote {path}, with {len(points):,} points")


def _write_grid(path: Path, model: str) -> None:
    if not is_map_file(path):
        raise KbrError(f"{path}: a map is a .yaml file with its image beside it, a .pcd or a .ply")
    for output in (path, image_path(path)):
        _require_output(output, model)
    if (grid := Model.load(model).grid_map()) is None:
        raise KbrError(
            f"{model}: has learned no walls; train with a LaserScan or a PointCloud2 "
            "as an observation, and a pose as the state"
        )
    write_map(path, grid)
    print(f"Wrote {path} and {image_path(path)}")


def run(arguments: argparse.Namespace) -> int:
    path = Path(arguments.output)
    (_write_cloud if is_cloud_file(path) else _write_grid)(path, arguments.model)
    return 0

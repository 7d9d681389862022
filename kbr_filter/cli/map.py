"""kbr-filter map."""

import argparse
from pathlib import Path

from kbr_filter.cli import options
from kbr_filter.errors import KbrError
from kbr_filter.logs.maps.nav2 import image_path, write_map
from kbr_filter.model.model import Model


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="a model that was trained with a lidar")
    add("-o", "--output", required=True, metavar="MAP.yaml", help="MAP.pgm is written beside it")


def run(arguments: argparse.Namespace) -> int:
    path = Path(arguments.output)
    if path.suffix.lower() not in (".yaml", ".yml"):
        raise KbrError(f"{path}: a map is a .yaml file, with its image beside it")
    for output in (path, image_path(path)):
        options.require_output(str(output), [arguments.model])
    if (grid := Model.load(arguments.model).grid_map()) is None:
        raise KbrError(
            f"{arguments.model}: has learned no walls; train with a LaserScan or a PointCloud2 "
            "as an observation, and x,y,yaw as the state"
        )
    write_map(path, grid)
    print(f"Wrote {path} and {image_path(path)}")
    return 0

"""An occupancy grid as the two files of nav2's map server: a description in YAML, and an image."""

import math
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import yaml

from kbr_filter.base import opencv as cv2
from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrError, KbrWarning
from kbr_filter.base.files import SIGNATURE, PathLike, atomic_write, read_yaml
from kbr_filter.data.maps import EVEN, FREE, OCCUPIED, UNKNOWN, GridMap, SavedMap

# The map saver's greys. Unknown is 0.196 occupied, just above its free threshold.
FREE_GREY, UNKNOWN_GREY, OCCUPIED_GREY = 254, 205, 0
SAVED = {"negate": 0, "occupied_thresh": 0.65, "free_thresh": 0.196}
ROWS_AT_ONCE = 256
MODES = ("trinary", "scale", "raw")
EXAMPLE = "a map is a .yaml file that names an image, as nav2's map_saver_cli writes it"


def is_map_file(path: PathLike) -> bool:
    return Path(path).suffix.lower() in (".yaml", ".yml")


class BadDescriptionError(KbrError):
    """The YAML file is at fault, and not the image. nav2's load_map tells the two apart."""


class _Description(NamedTuple):
    image: Path
    mode: str
    resolution: float
    origin: tuple[float, ...]
    negate: bool
    occupied_thresh: float
    free_thresh: float


def _number(name: str, value: Any) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number):
        raise KbrError(f"{name} must be a number, with a point for decimals, not {value!r:.40}")
    return number


def _described(path: Path, given: Any) -> _Description:
    if not isinstance(given, dict):
        raise KbrError(f"is not lines of 'name: value'; {EXAMPLE}")
    given = SAVED | {"mode": MODES[0]} | {str(key).lower(): each for key, each in given.items()}
    if missing := [name for name in _Description._fields if given.get(name) in (None, "")]:
        raise KbrError(f"has no {missing[0]}; {EXAMPLE}")
    if (mode := str(given["mode"]).lower()) not in MODES:
        raise KbrError(f"mode is one of {', '.join(MODES)}, not {given['mode']!r:.40}")
    if not isinstance(origin := given["origin"], list):
        raise KbrError(f"the origin must be [x, y, yaw], not {origin!r:.40}")
    occupied, free = (_number(name, given[name]) for name in ("occupied_thresh", "free_thresh"))
    if mode != "raw" and not 0 <= free <= occupied <= 1:
        raise KbrError(
            f"free_thresh ({free:g}) and occupied_thresh ({occupied:g}) must rise from 0 to 1"
        )
    resolution = _number("resolution", given["resolution"])
    corner = tuple(_number("the origin", each) for each in origin)
    GridMap(np.zeros((1, 1), np.int8), corner, resolution)  # refuses these before the image is read
    if "\0" in str(given["image"]):
        raise KbrError(f"the image's name {given['image']!r:.60} holds a NUL character")
    image, negate = path.parent / str(given["image"]), bool(_number("negate", given["negate"]))
    return _Description(image, mode, resolution, corner, negate, occupied, free)


def _values(description: _Description) -> Array:
    """The cell's value for each of the 256 shades."""
    shades = np.arange(256)
    if description.mode == "raw":
        return np.where(shades <= OCCUPIED, shades, UNKNOWN).astype(np.int8)
    darkness = shades / 255 if description.negate else 1 - shades / 255
    low, high = description.free_thresh, description.occupied_thresh
    scaled = np.rint(OCCUPIED * (darkness - low) / max(high - low, 1e-9))
    between = scaled if description.mode == "scale" else UNKNOWN
    return np.select([darkness <= low, darkness >= high], [FREE, OCCUPIED], between).astype(np.int8)


def _read_description(path: Path) -> _Description:
    try:
        if path.suffix.lower() in (".pgm", ".png"):
            raise KbrError(f"{path}: is an image; {EXAMPLE}")
        given = read_yaml(path)
        try:
            return _described(path, given)
        except KbrError as error:
            raise KbrError(f"{path}: {error}") from error
    except KbrError as error:
        raise BadDescriptionError(str(error)) from error


def image_of(path: Path) -> Path:
    return _read_description(path).image


def upright_origin(name: PathLike, origin: Sequence[float]) -> tuple[float, ...]:
    """Without its yaw. amcl and nav2's costmaps ignore that, and a pose must agree with them."""
    if abs(origin[2]) > 1e-9:
        text = f"{name}: the origin's yaw of {origin[2]:g} is ignored, as nav2 ignores it"
        warnings.warn(text, KbrWarning, stacklevel=2)
    return origin[0], origin[1], 0.0


def read_map(path: PathLike) -> SavedMap:
    from kbr_filter.logs.maps.images import read_shades

    description = _read_description(Path(path).expanduser())
    shades, transparent = read_shades(description.image)
    values, grey = _values(description), 255 - UNKNOWN_GREY if description.negate else UNKNOWN_GREY
    cells, seen = np.empty(shades.shape, np.int8), []
    # A large map has room for few copies.
    for start in range(0, len(cells), ROWS_AT_ONCE):
        rows = slice(start, start + ROWS_AT_ONCE)
        cells[rows] = cv2.LUT(own := np.ascontiguousarray(shades[::-1][rows]), values)
        if transparent is not None and description.mode != "raw":
            cells[rows][transparent[::-1][rows]] = UNKNOWN
        seen.append(np.packbits((cells[rows] >= FREE) & (cells[rows] < EVEN) & (own != grey), 1))
    grid = GridMap(cells, upright_origin(path, description.origin), description.resolution)
    free = np.vstack(seen)
    return SavedMap(str(path), grid, free) if free.any() else SavedMap.of(str(path), grid)


def image_path(path: Path) -> Path:
    return path.with_suffix(".pgm")


def write_map(path: Path, grid: GridMap) -> None:
    """A grid that holds percentages is written in the raw mode, which keeps them."""
    is_raw = ((grid.cells > FREE) & (grid.cells < OCCUPIED)).any()
    greys = np.full(grid.cells.shape, UNKNOWN_GREY, np.uint8)
    greys[grid.cells == FREE], greys[grid.cells == OCCUPIED] = FREE_GREY, OCCUPIED_GREY
    description = {
        "image": image_path(path).name,
        "mode": "raw" if is_raw else "trinary",
        "resolution": grid.resolution,
        "origin": list(grid.origin),
        **SAVED,
    }
    rows, columns = grid.cells.shape
    with atomic_write(path) as text, atomic_write(image_path(path)) as image:
        pixels = (grid.cells if is_raw else greys)[::-1].tobytes()
        image.write_bytes(f"P5\n# {SIGNATURE}\n{columns} {rows}\n255\n".encode() + pixels)
        lines = yaml.safe_dump(description, sort_keys=False, default_flow_style=None)
        text.write_text(f"# {SIGNATURE}\n{lines}")

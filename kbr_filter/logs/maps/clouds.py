"""Point cloud files: PCD and PLY."""

import warnings
from pathlib import Path

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrError, KbrWarning
from kbr_filter.base.files import SIGNATURE, PathLike, atomic_write
from kbr_filter.base.limits import MAX_MAP_POINTS
from kbr_filter.data.maps import SavedCloud
from kbr_filter.logs.maps.pcd import pcd_header, read_pcd
from kbr_filter.logs.maps.ply import ply_header, read_ply

SUFFIXES = ".pcd", ".ply"
# Up to so many metres from the origin, four bytes hold a coordinate to 4 mm.
SINGLE_REACH = 2.0**17


def is_cloud_file(path: PathLike) -> bool:
    return Path(path).suffix.lower() in SUFFIXES


def is_cloud(path: PathLike) -> bool:
    """A file, or a folder of tiles."""
    return is_cloud_file(path) or Path(path).expanduser().is_dir()


def tiles_in(folder: Path) -> list[Path]:
    """They may lie in a folder of their own, as Autoware's do. Hidden files are none."""
    found = (each for pattern in ("[!.]*", "[!.]*/[!.]*") for each in folder.glob(pattern))
    return sorted(each for each in found if is_cloud_file(each) and each.is_file())


def cloud_files(path: PathLike) -> list[Path]:
    if not (folder := Path(path).expanduser()).is_dir():
        return [Path(path)]
    if not (tiles := tiles_in(folder)):
        raise KbrError(f"{path}: a folder as the map must hold PCD or PLY tiles, and it has none")
    return tiles


def read_cloud(path: PathLike) -> SavedCloud:
    """All of its tiles are in one frame."""
    parts, count = [], 0
    for file in cloud_files(path):
        parts.append(_read_points(file))
        if (count := count + len(parts[-1])) > MAX_MAP_POINTS:
            raise KbrError(f"{path}: has over {MAX_MAP_POINTS:,} points; thin it, or take a part")
    return SavedCloud(str(path), np.concatenate(parts) if parts[1:] else parts[0])


def _read_points(path: Path) -> Array:
    """Those that are not finite are left out."""
    try:
        with path.expanduser().open("rb") as file:
            is_ply = file.peek(8)[:8].lower().removeprefix(b"\xef\xbb\xbf").startswith(b"ply")
            points = read_ply(file) if is_ply else read_pcd(file)
    except OSError as error:
        raise KbrError(f"{path}: cannot be read: {error.strerror}") from error
    except KbrError as error:
        raise KbrError(f"{path}: {error}") from error
    except (LookupError, ValueError, TypeError, OverflowError) as error:
        raise KbrError(f"{path}: is no valid PCD or PLY file ({error!r:.120})") from error
    with np.errstate(invalid="ignore"):
        is_valid = (np.abs(points) < 1e9).all(axis=1)
    return points if is_valid.all() else points[is_valid]


def write_cloud(path: PathLike, points: Array) -> None:
    """As binary PCD, or PLY if that is its suffix."""
    size = 4 if np.abs(points).max() < SINGLE_REACH else 8
    if size == 8:
        text = (
            f"{path}: its points lie over {SINGLE_REACH / 1000:.0f} km from the origin, so they "
            "are written as doubles, which PCL reads only from version 1.15 on"
        )
        warnings.warn(text, KbrWarning, stacklevel=2)
    header = ply_header if Path(path).suffix.lower() == ".ply" else pcd_header
    with atomic_write(path) as temporary, Path(temporary).open("wb") as file:
        file.write("\n".join([*header(len(points), size, SIGNATURE), ""]).encode())
        file.write(np.ascontiguousarray(points, f"<f{size}").data)

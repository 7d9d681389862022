"""Made-up faults of real sites, through `train` and `run`. See docs/accuracy.md.

python -m benchmarks.sites DATA [--cases tunnel,gap_in_map]
"""

import argparse
import contextlib
import io
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from kbr_filter.base.arrays import Array
from kbr_filter.cli.main import main as kbr_filter

# Of 95% in two dimensions.
ELLIPSE = 5.991


class Site(NamedTuple):
    """Paths are within the `folder`. `starts` is a test log's first pose, or a file of such.

    `limits` are the right result: the most metres, degrees and share of lost steps.
    """

    folder: str
    training: str
    limits: tuple[float, float, float]
    starts: str = "test"
    wrong_beyond: float = 0.5
    left_out: int = 10


_LASER = "--observation /scan --motion /odom"
_DRIVE = "train --state /truth:x,y,z,qx,qy,qz,qw --observation"
_CLOUD = "--map site.pcd --observation /points"
_WHEELED, _CAMERA = f"{_DRIVE} /points --motion /odom", f"{_DRIVE} /camera/image_raw/compressed"
SITES = {
    Path(each.folder).name: each
    for each in (
        Site("field/flat_cloud", f"train --state /truth {_LASER}", (0.06, 1.3, 0.1)),
        Site("sites/upper_floor", f"{_DRIVE} /points", (0.01, 0.1, 0.2)),
        Site("sites/upper_floor_map", _CLOUD, (0.01, 0.1, 0.2)),
        Site("sites/pan_tilt", _CAMERA, (0.08, 2.5, 0.1), wrong_beyond=0.3),
        Site("sites/other_lens", _CAMERA, (0.08, 2.5, 0.1), wrong_beyond=0.3),
        Site(
            "sites/second_lidar_askew", f"{_DRIVE} /front --observation /rear", (0.012, 0.15, 0.1)
        ),
        Site("sites/lidar_clock", _WHEELED, (0.01, 0.15, 0.1)),
        Site("sites/deskewed_twice", _WHEELED, (0.01, 0.15, 0.1)),
        Site(
            "sites/tunnel",
            _WHEELED,
            (0.6, 0.15, 0.7),
            "test --initial=-22,-0.496,0,0,0,0.0035,1",
            1,
        ),
        Site("sites/other_cars", _WHEELED, (0.015, 0.1, 0.1)),
        Site("sites/tilted_imu", f"{_DRIVE} /points --motion /imu", (0.03, 0.25, 0.1)),
        Site("sites/glass_walls", f"--map map.yaml {_LASER}", (0.01, 0.1, 0.1)),
        Site(
            "sites/flipped_start",
            f"../../fr079/train/rooms --state /truth {_LASER}",
            (0.06, 1.3, 0.3),
            "initial.txt",
            left_out=3,
        ),
        Site(
            "sites/poor_gnss",
            f"train --state /truth {_LASER} --observation /fix",
            (0.005, 0.1, 0.1),
        ),
        Site("sites/tilted_map", _CLOUD, (0.012, 0.1, 0.1)),
        Site("sites/tiled_map", "--map site --observation /points", (0.012, 0.1, 0.1)),
    )
}


class Scores(NamedTuple):
    """The first three are of the steps that are not lost, and the others of all."""

    metres: float
    degrees: float
    wrong: float
    lost: float
    in_ellipse: float
    expected: float


def _command(folder: Path, name: str, line: str, *more: object) -> None:
    words = [
        str(folder / each) if (folder / each).exists() and each[0] != "/" else each
        for each in line.split()
    ]
    with contextlib.redirect_stdout(io.StringIO()):
        if kbr_filter([name, *map(str, more[:1]), *words, *map(str, more[1:])]):
            raise SystemExit(f"{folder}: {name} {line} failed")


def _table(path: Path) -> Array:
    return np.genfromtxt(path, delimiter=",", names=True, dtype=None, encoding="utf-8")


def _turns(table: Array) -> Rotation:
    if "yaw" in table.dtype.names:
        return Rotation.from_euler("z", table["yaw"][:, None])
    return Rotation.from_quat(np.column_stack([table[f"q{axis}"] for axis in "xyzw"]))


def _errors(found: Array, truth: Array) -> Array:
    """For each step: metres, degrees, whether it is lost, its Mahalanobis distance and variance."""
    true = truth[np.abs(truth["t"] - found["t"][:, None]).argmin(axis=1)]
    axes = [each for each in "xyz" if each in found.dtype.names and each in true.dtype.names]
    offsets = np.column_stack([found[axis] - true[axis] for axis in axes])
    (x, y), (xx, xy, yy) = offsets.T[:2], (found[f"cov_{each}"] for each in ("x_x", "x_y", "y_y"))
    distances = (yy * x**2 - 2 * xy * x * y + xx * y**2) / (xx * yy - xy**2)
    degrees = np.degrees((_turns(true).inv() * _turns(found)).magnitude())
    is_lost = found["status"] == "lost"
    return np.column_stack([np.linalg.norm(offsets, axis=1), degrees, is_lost, distances, xx + yy])


def site_scores(site: Site, data: Path) -> Scores:
    folder, parts = data / site.folder, []
    is_list = site.starts.endswith(".txt")
    with tempfile.TemporaryDirectory() as scratch:
        model, out, quick = (Path(scratch, name) for name in ("m.npz", "out.csv", "quick.yaml"))
        quick.write_text("effort: 0")
        _command(folder, "train", site.training, f"--config={quick}", "-o", model)
        for line in (folder / site.starts).read_text().splitlines() if is_list else [site.starts]:
            _command(folder, "run", line, model, "-o", out)
            parts.append(_errors(_table(out), _table(folder / "truth.csv"))[site.left_out :])
    metres, degrees, lost, distances, variances = np.vstack(parts).T
    trusted = lost == 0
    return Scores(
        *(
            np.sqrt(np.mean(each[trusted] ** 2)) if trusted.any() else np.nan
            for each in (metres, degrees)
        ),
        np.mean(trusted & (metres > site.wrong_beyond)),
        lost.mean(),
        np.mean(distances <= ELLIPSE),
        np.sqrt(variances.mean()),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder with a folder for each set")
    parser.add_argument("--cases", default=",".join(SITES))
    arguments = parser.parse_args()
    if unknown := set(cases := arguments.cases.split(",")) - set(SITES):
        parser.error(f"no case {unknown.pop()!r}; there are {parser.get_default('cases')}")
    print("| site | RMSE | degrees | wrong | lost | in ellipse |\n|---|---|---|---|---|---|")
    for case in cases:
        metres, degrees, *shares, _ = site_scores(SITES[case], arguments.data)
        cells = f"`{case}`", f"{metres:.3f}", f"{degrees:.2f}", *(f"{each:.1%}" for each in shares)
        print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()

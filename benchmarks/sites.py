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
    """Paths are within the `folder`. `starts` is a test log's first pose, or a file of such."""

    folder: str
    training: str
    starts: str = "test"
    truth: str = "truth.csv"
    wrong_beyond: float = 0.5
    left_out: int = 10


_LASER = "--observation /scan --motion /odom"
SITES = {
    "flat_cloud": Site(
        "field/flat_cloud", "train --state /truth --observation /scan --motion /odom"
    ),
    "flipped_start": Site(
        "sites/flipped_start",
        f"../../fr079/train/rooms --state /truth {_LASER}",
        "initial.txt",
        left_out=3,
    ),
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
            parts.append(_errors(_table(out), _table(folder / site.truth))[site.left_out :])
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

"""3-D lidars against small_gicp, where that is installed. See docs/accuracy.md and performance.md.

python -m benchmarks.clouds DATA [--cases nclt,balm,message,site] [--paper]
"""

import argparse
import importlib.util
import resource
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

import kbr_filter
from benchmarks import town
from benchmarks.datasets import WRONG_BEYOND
from benchmarks.speed import apart
from kbr_filter import Config, Model, Run
from kbr_filter.base.arrays import Array
from kbr_filter.evaluation.metrics import Errors, errors_of
from kbr_filter.geometry.states import SPATIAL, pose_space
from kbr_filter.logs.bags.bag import Bag
from kbr_filter.logs.bags.writer import build_header, build_message
from kbr_filter.logs.formats import find_logs
from kbr_filter.logs.maps.clouds import write_cloud
from kbr_filter.logs.reader import read_runs
from kbr_filter.messages.clouds import timed_points
from kbr_filter.sensors.alignment.aligner import Aligner
from kbr_filter.training.trainer import fit

FIRST_SCORED, REPLAYS = 4, 3
# The peer's voxels; and for each set the reach of a match that suits it best, in metres.
PEER_VOXEL, PEER_REACH = 0.25, {"nclt": 2.5, "balm": 3.5}
STATES = {"nclt": "/truth", "nclt, planar": "/truth:x,y,yaw", "balm": "/truth"}
OTHER = {"nclt": "balm", "balm": "nclt"}
HAS_PEER = importlib.util.find_spec("small_gicp") is not None


class Peer(NamedTuple):
    """Its tangent errors (n, 6), and its median seconds for a scan."""

    errors: Array
    seconds: float


def _drives(folder: Path, model: Model) -> Iterator[tuple[Array, list[Array]]]:
    """Each log's full true poses, and its whole clouds."""
    layout = model.layout
    layout = type(layout)(pose_space(SPATIAL), layout.sensors, layout.motion, layout.source)
    for path in find_logs([folder]):
        with Bag(path) as bag:
            clouds = [timed_points(each, 10**7, 0, 1e3)[0] for _, each in bag.messages(["/scan"])]
        yield read_runs(path, layout)[0].run.states, clouds


def _matrix(pose: Array) -> Array:
    return np.block([[Rotation.from_quat(pose[3:]).as_matrix(), pose[:3, None]], [0, 0, 0, 1]])


def peer_map(folder: Path, model: Model) -> tuple[Any, Any]:
    """The training scans at their true poses, and their tree."""
    import small_gicp

    drives = _drives(folder / "train", model)
    scans = (each for poses, clouds in drives for each in zip(poses, clouds, strict=True))
    points = np.vstack([Rotation.from_quat(at[3:]).apply(own) + at[:3] for at, own in scans])
    return small_gicp.preprocess_points(points, PEER_VOXEL, num_threads=1)


def peer_on(folder: Path, model: Model, target: Any, tree: Any, is_helped: bool = False) -> Peer:
    """GICP against that map, from the first true pose, repeating its last step.

    If it `is_helped`, each match starts at the true pose.
    """
    import small_gicp

    options = {"max_correspondence_distance": PEER_REACH[folder.name], "num_threads": 1}
    errors, seconds = [], []
    for poses, clouds in _drives(folder / "test", model):
        last, step, found = _matrix(poses[0]), np.eye(4), []
        for pose, cloud in zip(poses, clouds, strict=True):
            guess, started = _matrix(pose) if is_helped else last @ step, time.process_time()
            source, _ = small_gicp.preprocess_points(cloud, PEER_VOXEL, num_threads=1)
            now = small_gicp.align(target, source, tree, guess, **options).T_target_source
            seconds.append(time.process_time() - started)
            last, step = now, np.linalg.inv(last) @ now
            found.append([*now[:3, 3], *Rotation.from_matrix(now[:3, :3].copy()).as_quat()])
        errors.append(pose_space(SPATIAL).minus(np.array(found), poses)[FIRST_SCORED:])
    return Peer(np.vstack(errors), float(np.median(seconds)))


def scores(model: Model, logs: Any, kind: str = "kbr", smooth: bool = False) -> dict[str, float]:
    """From nothing, and from the 5th scan of each log on."""
    evaluation = kbr_filter.evaluate(model, logs, filters=kind, smooth=smooth, jobs=1)
    parts = zip(
        *(errors_of(evaluation.space, each) for each in evaluation.tracks[kind]), strict=True
    )
    errors = Errors(*(np.concatenate([each[FIRST_SCORED:] for each in part]) for part in parts))
    is_wrong = errors.position > WRONG_BEYOND["nclt"]
    return {
        "RMSE": np.sqrt(np.nanmean(errors.position**2)),
        "rotation": np.sqrt(np.nanmean(errors.rotation**2)),
        "lost": errors.lost.mean(),
        "unannounced": np.mean(is_wrong & (errors.covered != 1) & ~errors.lost),
        "in ellipse": np.nanmean(errors.covered),
    }


def _timed(steps: Callable[[], Iterator[Any]]) -> Array:
    """Each step's best time of a few replays."""
    times = [
        np.diff([time.process_time(), *(time.process_time() for _ in steps())])
        for _ in range(REPLAYS)
    ]
    return np.min(times, axis=0)


def step_times(model: Model, runs: list[Run]) -> Array:
    running = model.filter()

    def steps() -> Iterator[Any]:
        for run in runs:
            running.reset()
            yield from (running.step(*step[:3]) for step in run)

    return _timed(steps)


def real_row(case: str, data: Path, with_paper: bool) -> tuple[dict[str, str], Peer | None]:
    folder, started = data / case.partition(",")[0], time.process_time()
    specs: dict[str, Any] = {"state": STATES[case], "observation": "/scan", "jobs": 1}
    model = kbr_filter.train(folder / "train", **specs)
    row, own = (
        {"training": f"{time.process_time() - started:.0f} s"},
        scores(model, folder / "test"),
    )
    row |= {"KBR": f"{own.pop('RMSE'):.3f}", "rotation": f"{own.pop('rotation'):.2f}°"}
    own["lost elsewhere"] = scores(model, data / OTHER[folder.name] / "test")["lost"]
    row |= {name: f"{share:.1%}" for name, share in own.items()}
    others = {kind.upper(): (model, kind, False) for kind in ("ekf", "ukf")}
    others["smoothed"] = model, "kbr", True
    if with_paper:
        others["paper"] = kbr_filter.train(folder / "train", **specs, method="paper"), "kbr", False
    for name, (each, *how) in others.items():
        row[name] = f"{scores(each, folder / 'test', *how)['RMSE']:.3f}"
    runs = [read_runs(path, model.layout)[0].run for path in find_logs([folder / "test"])]
    times = step_times(model, runs)
    row["step"], row["slowest"] = (
        f"{1e3 * each:.1f} ms" for each in (np.median(times), times.max())
    )
    if not HAS_PEER:
        return row, None
    setting = folder, model, *peer_map(folder, model)
    peer = peer_on(*setting)
    for name, each in {"small_gicp": peer, "helped": peer_on(*setting, True)}.items():
        errors = each.errors[:, : len(model.layout.space.position)]
        row[name] = f"{np.sqrt(np.mean(np.sum(errors**2, axis=1))):.3f}"
    row["its step"] = f"{1e3 * peer.seconds:.1f} ms"
    return row | {"ratio": f"{np.median(times) / peer.seconds:.2f}"}, peer


def message_seconds() -> tuple[float, float]:
    """The median and the longest, to decode and filter an Ouster's message of 131,072 points."""
    with tempfile.TemporaryDirectory() as folder:
        points = fit(town.streets(120), town.LIDAR, Config(effort=0), jobs=1).point_cloud()
        write_cloud(path := Path(folder) / "town.pcd", points)
        model = kbr_filter.train(map=path, observation="/points")
    beams, messages = town.spinning(128, 1024), []
    times = np.repeat(np.linspace(0, 0.1, 1024, False), 128)
    cloud = np.zeros(len(beams), [("xyz", "<f4", 3), ("t", "<u4"), ("rest", "u1", 32)])
    fields = [
        {"name": name, "offset": 4 * at, "datatype": 7 - at // 3, "count": 1}
        for at, name in enumerate("xyzt")
    ]
    for number in range(30):
        x = 20 + 5 * (times + number / 10)
        cloud["xyz"], cloud["t"] = (
            town.seen(town.on_the_ground(x, 40 + 0 * x, 0 * x), beams),
            1e9 * times,
        )
        header = build_header((1000 + number) * 10**8, "base_link")
        sizes = {"height": 1, "width": len(cloud), "point_step": cloud.itemsize}
        data = cloud.view(np.uint8).copy()
        messages.append(
            build_message(
                "sensor_msgs/msg/PointCloud2", header=header, fields=fields, data=data, **sizes
            )
        )
    running, aligner = model.filter(), Aligner(model.layout, warn=lambda _: None)

    def steps() -> Iterator[Any]:
        running.reset()
        aligner.reset()
        for number, message in enumerate(messages):
            yield [
                running.step(*tick.step[:3]) for tick in aligner.push("/points", message, number)
            ]

    seconds = _timed(steps)
    return float(np.median(seconds)), float(seconds.max())


def _peak() -> str:
    return f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB"


def _train_site(side: float, path: Path) -> str:
    runs, started = town.streets(side), time.process_time()
    (model := fit(runs, town.LIDAR, Config(effort=0), jobs=1)).save(path)
    took = (
        f"{time.process_time() - started:.0f} s, {_peak()}, {path.stat().st_size / 1e6:.0f} MB file"
    )
    return (
        f"{side} m: {sum(map(len, runs))} scans, {len(model.maps[0].site.voxels):,} voxels, {took}"
    )


def _run_sites(paths: list[Path]) -> str:
    run, found = town.streets(120, 1, 2, 0.8)[1], []
    for path in paths:
        running = (model := Model.load(path)).filter()
        model.grid_map()
        first = next(at for at, step in enumerate(run) if running.step(*step[:3]).status == "ok")
        times = step_times(model, [run])
        usual, slowest = 1e3 * np.median(times[first + 10 :]), 1e3 * times.max()
        found.append(f"step {usual:.2f} ms, slowest {slowest:.0f} ms, found at scan {first + 1}")
    return f"{'; '.join(found)}; {_peak()}"


def large_site() -> Iterator[str]:
    """Each part has a process of its own, for its peak memory."""
    with tempfile.TemporaryDirectory() as folder:
        paths = {side: Path(folder) / f"{side}.npz" for side in (120, 1000)}
        for side, path in paths.items():
            yield apart(_train_site, side, path)
        yield apart(_run_sites, [*paths.values()])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder with a folder for each set")
    parser.add_argument("--cases", default="nclt,balm,message,site")
    parser.add_argument("--paper", action="store_true", help="train with --method paper too")
    arguments, peers = parser.parse_args(), {}
    cases = arguments.cases.split(",")
    print("" if HAS_PEER else "small_gicp is not installed, so it is left out")
    for case in (each for each in STATES if each.partition(",")[0] in cases):
        row, peers[case] = real_row(case, arguments.data, arguments.paper)
        print(f"{case}: {row}", flush=True)
    if "message" in cases:
        for name, seconds in zip(("median", "longest"), message_seconds(), strict=True):
            ratio = (
                f", {seconds / peer.seconds:.2f} of small_gicp on nclt"
                if (peer := peers.get("nclt"))
                else ""
            )
            print(f"a message of 131,072 points, {name}: {1e3 * seconds:.1f} ms{ratio}", flush=True)
    for line in large_site() if "site" in cases else ():
        print(line, flush=True)


if __name__ == "__main__":
    main()

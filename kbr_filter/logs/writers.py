"""Estimates to a CSV file, a TUM trajectory or a ROS 2 bag, a step at a time."""

import csv
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from kbr_filter.base.errors import KbrError
from kbr_filter.base.files import atomic_write
from kbr_filter.data.layout import Layout
from kbr_filter.filters.filter import Estimate
from kbr_filter.filters.status import LOST
from kbr_filter.geometry.geodesy import GEODETIC, Georeference
from kbr_filter.geometry.states import to_pose, to_pose_covariance
from kbr_filter.messages.fixes import fix_fields
from kbr_filter.sensors.alignment.ticks import SECOND, Tick, seconds_text
from kbr_filter.sensors.decoders import FIX
from kbr_filter.sensors.source import state_frames

Results = Iterable[tuple[Tick, Estimate]]
SUFFIXES = {".tum": "tum", ".txt": "tum", ".mcap": "bag", ".db3": "bag"}


def _as_text(name: str) -> str:
    """Keep a spreadsheet from taking a name for a formula."""
    return f"'{name}" if name.startswith(("=", "+", "-", "@")) else name


def _write_csv(
    path: Path, layout: Layout, results: Results, where: Georeference | None = None
) -> None:
    tangent = layout.space.tangent_names
    upper = np.triu_indices(len(tangent))
    flat = upper[0] * len(tangent) + upper[1]
    covariances = [f"cov_{tangent[a]}_{tangent[b]}" for a, b in zip(*upper, strict=True)]
    names = ["t", *map(_as_text, layout.space.names), *covariances, "status"]
    with atomic_write(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        for count, (tick, estimate) in enumerate(results):
            label = [tick.label] if tick.label else []
            if count == 0:
                writer.writerow(
                    names + ["log_time"] * len(label) + [*GEODETIC] * bool(where) + ["reason"]
                )
            values = [*estimate.mean.tolist(), *estimate.covariance.take(flat).tolist()]
            fix = where.to_geodetic(estimate.mean[layout.space.position]).tolist() if where else []
            writer.writerow(
                [
                    seconds_text(tick.stamp_ns),
                    *values,
                    estimate.status,
                    *label,
                    *fix,
                    estimate.reason,
                ]
            )


def _write_tum(
    path: Path, layout: Layout, results: Results, where: Georeference | None = None
) -> None:
    space = layout.space
    if not (space.quaternion or space.has_position or 2 <= len(space.position) <= 3):
        raise KbrError(
            f"{path}: a TUM trajectory holds poses, but the state is {','.join(space.names)}; "
            "write a .csv file"
        )
    with atomic_write(path) as temporary, temporary.open("w", encoding="utf-8") as file:
        for tick, estimate in results:
            print(seconds_text(tick.stamp_ns), *to_pose(space, estimate.mean).tolist(), file=file)


def _write_bag(
    path: Path, layout: Layout, results: Results, where: Georeference | None = None
) -> None:
    from kbr_filter.logs.bags.writer import pose_fields, write_bag

    space, frame = layout.space, state_frames(layout)[0] or "map"
    with write_bag(path) as bag:
        for tick, (mean, covariance, status, _) in results:
            if not 0 <= tick.stamp_ns < 2**31 * SECOND:
                raise KbrError(
                    f"{path}: a bag cannot hold the time {seconds_text(tick.stamp_ns)} s"
                )
            messages = {
                "state": bag.message("std_msgs/msg/Float64MultiArray", data=mean),
                "status": bag.message("std_msgs/msg/String", data=status),
            }
            if space.has_position:
                messages["pose"] = bag.message(
                    "geometry_msgs/msg/PoseWithCovarianceStamped",
                    header=bag.header(tick.stamp_ns, frame),
                    pose={
                        "pose": pose_fields(to_pose(space, mean).tolist()),
                        "covariance": to_pose_covariance(space, covariance),
                    },
                )
            if where:
                header = bag.header(tick.stamp_ns, state_frames(layout)[1] or "base_link")
                messages["fix"] = bag.message(
                    FIX, header=header, **fix_fields(where, space, mean, covariance, status == LOST)
                )
            for name, message in messages.items():
                bag.write(f"/kbr_filter/{name}", message, tick.stamp_ns)


WRITERS = {"csv": _write_csv, "tum": _write_tum, "bag": _write_bag}


def format_for(name: str) -> str:
    """The format that an output's name asks for. A name without a suffix is a bag's folder."""
    path = Path(name)
    suffix = path.suffix.lower()
    if suffix == ".bag":
        raise KbrError(f"{name}: ROS 1 bags are not written; name a .mcap file, or a folder")
    # /dev/stdout has no suffix either.
    is_folder = not suffix and (path.is_dir() or not path.exists())
    return "bag" if is_folder or name.endswith("/") else SUFFIXES.get(suffix, "csv")

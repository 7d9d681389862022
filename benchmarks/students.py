"""The simulated camera robot with a laser and ranges too, where the laser teaches the others."""

from pathlib import Path
from typing import Any

import numpy as np

import kbr_filter
from benchmarks.large_worlds import ANGLES, scan_of
from kbr_filter import Config
from kbr_filter.base.arrays import Array
from kbr_filter.logs.bags.writer import build_header, build_message
from kbr_filter.simulation.recording import IMAGE_TOPIC, ODOMETRY_TOPIC, TRUTH_TOPIC, record
from kbr_filter.simulation.robot import LAP_SECONDS, drive

# The room, with furniture that tells its corners apart.
CORNERS = np.array(
    [-4.5 - 3.5j, 4.5 - 3.5j, 4.5 + 2.5j, 3 + 2.5j, 3 + 3.5j, -1 + 3.5j, -4.5 + 2.6j]
)
WALLS = np.column_stack([CORNERS, np.roll(CORNERS, 1)])
ANCHORS = np.array([[-4, -3], [4, -3], [4, 3], [-4, 3]])
STUDENTS = {"camera": IMAGE_TOPIC, "ranges": "/ranges"}
SPECS = {"state": f"{TRUTH_TOPIC}:x,y,yaw", "motion": ODOMETRY_TOPIC}


def _scan(stamp_ns: int, pose: Array) -> Any:
    return build_message(
        "sensor_msgs/msg/LaserScan",
        header=build_header(stamp_ns, "base_link"),
        angle_min=ANGLES[0],
        angle_increment=ANGLES[1] - ANGLES[0],
        range_max=30.0,
        ranges=np.random.default_rng(stamp_ns).normal(
            scan_of(complex(*pose[:2]), pose[2], WALLS), 0.01
        ),
    )


def _ranges(stamp_ns: int, pose: Array) -> Any:
    ranges = np.random.default_rng(stamp_ns).normal(np.linalg.norm(ANCHORS - pose[:2], axis=1), 0.1)
    return build_message("std_msgs/msg/Float64MultiArray", data=ranges)


def recorded(path: Path, laps: float, seed: int) -> Path:
    record(drive(laps * LAP_SECONDS, seed), path, sensors={"/scan": _scan, "/ranges": _ranges})
    return path


def student_errors(
    folder: Path, config: Config, laps: float = 2.0
) -> dict[str, tuple[float, float]]:
    """Each student's RMSE when it was given the truth, and when it was given the teacher."""
    survey, lesson, test = (
        recorded(folder / f"{seed}.mcap", length, seed) for seed, length in enumerate([1, laps, 1])
    )
    teacher = kbr_filter.train(survey, observation="/scan", **SPECS, config=config, jobs=1)

    def rmse(topic: str, **specs: Any) -> float:
        model = kbr_filter.train(lesson, observation=topic, **specs, config=config, jobs=1)
        evaluation = kbr_filter.evaluate(model, test, filters="kbr", initial="truth", jobs=1)
        return float(evaluation.scores["kbr"]["rmse"])

    return {
        f"{name}: RMSE": (rmse(topic, **SPECS), rmse(topic, teacher=teacher, motion=ODOMETRY_TOPIC))
        for name, topic in STUDENTS.items()
    }

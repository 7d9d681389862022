"""The kinds of sensor. A new kind is a folder with a kernel and a learner, and two entries here."""

from collections.abc import Sequence
from typing import Any, Protocol

from kbr_filter.data.layout import Layout
from kbr_filter.sensors.camera.kernel import CameraKernel
from kbr_filter.sensors.camera.points.kernel import PointKernel
from kbr_filter.sensors.cloud.kernel import CloudKernel
from kbr_filter.sensors.kernel import Drives, Learner
from kbr_filter.sensors.lidar.kernel import LidarKernel
from kbr_filter.sensors.vectors.kernel import VectorKernel

# A model file chooses among these types, and no others.
AnyKernel = VectorKernel | LidarKernel | CloudKernel | CameraKernel | PointKernel
# Those that hold a map.
MapKernel = LidarKernel | CloudKernel


class Settings(Protocol):
    """What the learners take from the config."""

    @property
    def belief(self) -> str: ...
    @property
    def headroom(self) -> float: ...
    @property
    def scans(self) -> dict[str, Any]: ...
    @property
    def cameras(self) -> dict[str, Any]: ...


def find_learners(
    layout: Layout, drives: Drives, config: Settings, drawn: MapKernel | None
) -> Sequence[Learner]:
    """One for each kernel that the config's belief can use. Sensors that none takes are vectors.

    `drawn` is the kernel of the user's map, if there is one.
    """
    # A node needs the kernels, but none of their fitting.
    from kbr_filter.sensors.camera.learner import camera_learners
    from kbr_filter.sensors.camera.points.learner import with_points
    from kbr_filter.sensors.cloud.learner import cloud_learner
    from kbr_filter.sensors.lidar.learner import lidar_learner

    saved, walls = (drawn, None) if isinstance(drawn, CloudKernel) else (None, drawn)
    cloud = cloud_learner(layout, drives, config.headroom, saved)
    drives, is_tracked = _corrected(drives, cloud), config.belief in ("auto", "tracker")
    lidar = lidar_learner(layout, drives, config.scans, walls) if is_tracked else None
    cameras = camera_learners(layout, drives.observations)
    if config.belief != "samples":
        cameras = with_points(cameras, layout, _corrected(drives, lidar), config.cameras)
    if config.belief == "tracker" and not (lidar or cloud):
        cameras = [each for each in cameras if each.reaches_far]
    # Kernels are asked from the last to the first, so the most exact one leads.
    cameras.sort(key=lambda each: each.reaches_far)
    return [*cameras, *filter(None, [lidar, cloud])]


def _corrected(drives: Drives, learner: Learner | None) -> Drives:
    correction = learner and learner.correction
    return drives._replace(states=correction.states) if correction else drives


def needs_own_kernel(layout: Layout) -> bool:
    """Whether a scanner or a camera is to give a pose, which it does poorly as a plain vector."""
    space = layout.space
    is_pose = space.is_planar_pose or space.is_spatial_pose
    return is_pose and any(sensor.geometry.get("kind") for sensor in layout.sensors)

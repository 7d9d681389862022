"""The kinds of sensor. A new kind is a folder with a kernel and a learner, and two entries here."""

from collections.abc import Sequence
from typing import Any, Protocol

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrError
from kbr_filter.data.layout import COMMAND_KIND, Layout
from kbr_filter.data.maps import AnyMap, SavedCloud
from kbr_filter.sensors.camera.kernel import CameraKernel
from kbr_filter.sensors.camera.points.kernel import PointKernel
from kbr_filter.sensors.cloud.kernel import CloudKernel
from kbr_filter.sensors.direct.kernel import DirectKernel
from kbr_filter.sensors.direct.untrained import untrained_kernel
from kbr_filter.sensors.learner import Drives, Learner
from kbr_filter.sensors.lidar.kernel import LidarKernel
from kbr_filter.sensors.map_kernel import MapKernel
from kbr_filter.sensors.own.kernel import OwnKernel
from kbr_filter.sensors.own.learner import own_learners
from kbr_filter.sensors.vectors.encoder import Encoder
from kbr_filter.sensors.vectors.kernel import VectorKernel

# A model file chooses among these types, and no others.
AnyKernel = (
    VectorKernel | LidarKernel | CloudKernel | CameraKernel | PointKernel | OwnKernel | DirectKernel
)
# That of the sensors which have no kernel of their own.
PlainKernel = VectorKernel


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
    @property
    def sensors(self) -> dict[str, Any]: ...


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
    from kbr_filter.sensors.direct.learner import direct_learners
    from kbr_filter.sensors.lidar.learner import lidar_learner

    saved = drawn if isinstance(drawn, CloudKernel) else None
    walls = drawn if isinstance(drawn, LidarKernel) else None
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
    found = [*own_learners(layout, config.sensors), *cameras, *filter(None, [lidar, cloud])]
    # Beside a camera that only repeats a route, a fix too is a sign of the places on it.
    if found and is_tracked and found[-1].reaches_far:
        return [*direct_learners(layout, _corrected(drives, lidar)), *found]
    return found


def no_vectors(layout: Layout) -> PlainKernel:
    return VectorKernel(Encoder.of_nothing(layout.observation_width))


def fix_kernels(layout: Layout, datum: Sequence[float]) -> list[DirectKernel]:
    """Of sensors that are all satellite fixes, and of which there is no log."""
    return [untrained_kernel(layout, at, datum) for at in range(len(layout.sensors))]


def map_kernel(saved: AnyMap, layout: Layout, observations: Array, config: Settings) -> MapKernel:
    """Of the user's map, with the lidars where the log and the config say that they are."""
    from kbr_filter.sensors.cloud.saved import saved_kernel
    from kbr_filter.sensors.lidar.drawn import drawn_kernel
    from kbr_filter.sensors.lidar.scanners import planar_axes, possible_scanners

    if isinstance(saved, SavedCloud):
        return saved_kernel(saved, layout, config.headroom)
    if not (found := possible_scanners(layout, observations, config.scans)):
        raise KbrError(
            "a map needs a scanner among the observations, and x,y,yaw as the state; "
            "to say that columns are a scan, name them under `scans` in the config"
        )
    lasers = tuple(laser for each in found for laser in each.lasers)
    return drawn_kernel(saved, lasers, planar_axes(layout))


def _corrected(drives: Drives, learner: Learner | None) -> Drives:
    correction = learner and learner.correction
    return drives._replace(states=correction.states) if correction else drives


def needs_own_kernel(layout: Layout) -> bool:
    """Whether a scanner or a camera is to give a pose, which it does poorly as a plain vector."""
    space = layout.space
    is_pose = space.is_planar_pose or space.is_spatial_pose
    return is_pose and any(sensor.kind not in ("", COMMAND_KIND) for sensor in layout.sensors)

"""The kinds of sensor. A new kind is a folder with a kernel and a learner, and two entries here."""

from collections.abc import Sequence
from typing import Any

from kbr_filter.data import Layout
from kbr_filter.sensors.camera.kernel import CameraKernel
from kbr_filter.sensors.cloud.kernel import CloudKernel
from kbr_filter.sensors.kernel import Drives, Learner
from kbr_filter.sensors.lidar.kernel import LidarKernel
from kbr_filter.sensors.vectors.kernel import VectorKernel

# A model file chooses among these types, and no others.
AnyKernel = VectorKernel | LidarKernel | CloudKernel | CameraKernel
# Those that hold a map.
MapKernel = LidarKernel | CloudKernel


def find_learners(
    layout: Layout,
    drives: Drives,
    scans: dict[str, Any],
    belief: str,
    headroom: float,
    drawn: MapKernel | None,
) -> Sequence[Learner]:
    """One for each kernel that the `belief` can use. The sensors that none takes are vectors.

    `drawn` is the kernel of the user's map, if there is one.
    """
    # A node needs the kernels, but none of their fitting.
    from kbr_filter.sensors.camera.learner import camera_learners
    from kbr_filter.sensors.cloud.learner import cloud_learner
    from kbr_filter.sensors.lidar.learner import lidar_learner

    saved, walls = (drawn, None) if isinstance(drawn, CloudKernel) else (None, drawn)
    if (cloud := cloud_learner(layout, drives, headroom, saved)) and cloud.correction:
        drives = drives._replace(states=cloud.correction.states)
    lidar = lidar_learner(layout, drives, scans, walls) if belief in ("auto", "tracker") else None
    has_cameras = lidar or cloud or belief != "tracker"
    cameras = camera_learners(layout, drives.observations) if has_cameras else []
    # Kernels are asked from the last to the first, so the most exact one leads.
    return [*cameras, *filter(None, [lidar, cloud])]


def needs_own_kernel(layout: Layout) -> bool:
    """Whether a scanner or a camera is to give a pose, which it does poorly as a plain vector."""
    space = layout.space
    is_pose = space.is_planar_pose or space.is_spatial_pose
    return is_pose and any(sensor.geometry.get("kind") for sensor in layout.sensors)

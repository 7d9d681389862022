"""Refuses runs that do not fit their layout, and odometry that is not what it was taken for."""

import warnings
from collections.abc import Sequence

import numpy as np

from kbr_filter.base.arrays import require_shape
from kbr_filter.base.errors import KbrError, KbrWarning
from kbr_filter.base.functions import import_function
from kbr_filter.base.limits import MAX_SAMPLES
from kbr_filter.data.layout import CAMERA_KIND, Layout
from kbr_filter.data.measurements import NEEDS_MEASUREMENTS, Observations
from kbr_filter.data.runs import Run
from kbr_filter.logs.motion_fit import require_pose, values_in_degrees
from kbr_filter.model.config import Config
from kbr_filter.motion.inertial import suits_an_imu
from kbr_filter.sensors.kinds import needs_own_kernel

NO_COMMANDS = (
    "--control and the belief `plant` do not go with odometry, a map, or a lidar or a camera that "
    "gives a pose; name commanded speeds as --motion"
)


def require_plant(layout: Layout, config: Config) -> None:
    """Commands drive a plant's transition, and no other."""
    if layout.motion != "none" or needs_own_kernel(layout):
        raise KbrError(NO_COMMANDS)
    if config.belief not in ("auto", "plant") or config.sensors or not config.uses_own_kernels:
        raise KbrError(
            "commands and memory need the belief `plant`, the default or paper method, and no "
            "model under `sensors`"
        )


def _require_suited_state(layout: Layout) -> None:
    space, form = layout.space, layout.motion_form
    has_camera = layout.of_kind(CAMERA_KIND)
    names = ",".join(space.names)
    if form.is_inertial and not suits_an_imu(space):
        raise KbrError(
            f"an accelerometer needs the state x,y,z,qx,qy,qz,qw, and not {names}; name the gyro "
            "alone"
        )
    if form.has_speed and not (space.heading is not None or space.is_spatial_pose or has_camera):
        remedy = "add the heading to --state and name it in --angles, or leave out --motion"
        if space.quaternion:
            remedy = "name a gyro's values as --motion wx=A,wy=B,wz=C"
        raise KbrError(f"odometry needs a state with a heading, and {names} has none; {remedy}")
    if not form.has_speed and not (space.angular or space.quaternion):
        raise KbrError(f"a turn rate needs a state with an angle or a quaternion, not {names}")


def _check_motion(runs: Sequence[Run], layout: Layout) -> None:
    if layout.motion == "none":
        return
    _require_suited_state(layout)
    in_degrees = values_in_degrees(runs, layout)
    if in_degrees and min(in_degrees) < layout.motion_form.pose:
        raise KbrError("the odometry's heading is in degrees; convert it to radians")
    require_pose(runs, layout)
    if in_degrees:
        text = "the turn rate is in degrees; the model learns its scale, and needs the same live"
        warnings.warn(text, KbrWarning, stacklevel=2)


def require_shapes(runs: Sequence[Run], layout: Layout, may_be_placed: bool = False) -> None:
    space, rows = layout.space, sum(len(run) for run in runs)
    widths = [sensor.width for sensor in layout.sensors]
    if not 0 < rows <= MAX_SAMPLES:
        raise KbrError(f"training takes 1 to {MAX_SAMPLES:,} rows, and the logs have {rows:,}")
    for run in runs:
        require_shape(f"{run.name}: states", run.states, None, space.dim)
        if not (may_be_placed and run.observations.shape[1] == layout.placed_width):
            width = layout.observation_width
            require_shape(f"{run.name}: observations", run.observations, None, width)
        if not (isinstance(run.observations, Observations) or all(widths)):
            raise KbrError(f"{run.name}: {NEEDS_MEASUREMENTS}")
        motion = np.empty((0, 0)) if run.motion is None else run.motion
        if motion.shape[1] not in layout.motion_form.widths:
            require_shape(f"{run.name}: motion", motion, None, layout.motion_width)


def check_runs(runs: Sequence[Run], layout: Layout, config: Config) -> None:
    require_shapes(runs, layout)
    _check_motion(runs, layout)
    if config.dynamics is not None:
        import_function(config.dynamics)

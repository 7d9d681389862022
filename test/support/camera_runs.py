"""The simulated robot's drives as runs of camera descriptors."""

from functools import cache

import numpy as np

from kbr_filter import Config, Run
from kbr_filter.data.layout import Layout, Sensor
from kbr_filter.inference.spaces import StateSpace
from kbr_filter.messages.pictures import Picture
from kbr_filter.sensors.camera.cells import CAMERA_KIND, WIDTH
from kbr_filter.sensors.camera.gradients import gradient_cells
from kbr_filter.simulation.robot import TICKS_PER_FRAME, drive
from kbr_filter.training.trainer import fit

POSE = StateSpace(("x", "y", "yaw"), ("yaw",))
CAMERA = Sensor("camera", WIDTH, geometry={"kind": CAMERA_KIND})


@cache
def _filmed(seconds, seed, brightness):
    driven = drive(seconds, seed)
    frames = [gradient_cells(Picture(pixels, "rgb")) for _, pixels in driven.frames(brightness)]
    return driven, np.array(frames)


def filmed(seconds, seed, odometry=True, brightness=1.0):
    driven, frames = _filmed(seconds, seed, brightness)
    ticks = slice(None, None, TICKS_PER_FRAME)
    motion = driven.odometry[ticks] if odometry else None
    return Run(driven.poses[ticks], frames.copy(), t=driven.t[ticks], motion=motion)


def fitted(run, sensors=(CAMERA,), space=POSE, **config):
    layout = Layout(space, sensors, "none" if run.motion is None else "planar")
    return fit([run], layout, Config(effort=0, **config), jobs=1)

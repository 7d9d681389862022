"""The simulated robot's drives as runs of camera descriptors."""

from functools import cache

import numpy as np

from benchmarks.typed import cells_of, frames_of, observations_of
from kbr_filter import Config, Run
from kbr_filter.data.layout import CAMERA_KIND, Layout, Sensor
from kbr_filter.inference.spaces import StateSpace
from kbr_filter.messages.pictures import Picture
from kbr_filter.sensors.camera.cells import WIDTH
from kbr_filter.sensors.camera.gradients import gradient_cells
from kbr_filter.simulation.robot import TICKS_PER_FRAME, drive
from kbr_filter.training.trainer import fit

POSE = StateSpace(("x", "y", "yaw"), ("yaw",))
CAMERA = Sensor("camera", 0, geometry={"kind": CAMERA_KIND})


@cache
def _filmed(seconds, seed, brightness):
    driven = drive(seconds, seed)
    frames = [gradient_cells(Picture(pixels, "rgb")) for _, pixels in driven.frames(brightness)]
    return driven, np.array(frames)


def filmed(seconds, seed, odometry=True, brightness=1.0):
    driven, frames = _filmed(seconds, seed, brightness)
    ticks = slice(None, None, TICKS_PER_FRAME)
    motion = driven.odometry[ticks] if odometry else None
    return Run(
        driven.poses[ticks], observations_of(frames_of(frames)), t=driven.t[ticks], motion=motion
    )


def seeing(run, *sensors):
    """The run with other readings. An array as wide as a frame is a camera's."""
    own = (frames_of(each) if each.shape[1] == WIDTH else each for each in sensors)
    return Run(run.states, observations_of(*own), t=run.t, motion=run.motion)


def edited(run, rows, cells):
    own = cells_of(run.observations)
    own[rows] = cells
    return seeing(run, own)


def fitted(run, sensors=(CAMERA,), space=POSE, **config):
    layout = Layout(space, sensors, "none" if run.motion is None else "planar")
    return fit([run], layout, Config(effort=0, **config), jobs=1)

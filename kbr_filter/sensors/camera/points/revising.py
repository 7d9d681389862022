"""A camera's views after more drives. Training's own never change, and hold the frame."""

from dataclasses import replace

import numpy as np

from kbr_filter.data.layout import Layout
from kbr_filter.sensors.camera.learner import CameraLearner
from kbr_filter.sensors.camera.points.kernel import PointKernel
from kbr_filter.sensors.camera.points.keyframes import Keyframes
from kbr_filter.sensors.camera.points.rig import Rig
from kbr_filter.sensors.camera.points.surveying import parts_with
from kbr_filter.sensors.camera.points.views import Views
from kbr_filter.sensors.learner import Drives

# A keyframe in which this share of the patches is found shows nothing new.
KNOWN_SHARE = 0.7
# Without truth, the states are exact enough only if points gave this share of them.
PLACED_SHARE = 0.3
# Later views are at most this many times as many as those of training.
MOST_LOOKS = 3


def with_more_views(
    kernel: PointKernel, layout: Layout, drives: Drives, has_truth: bool
) -> tuple[PointKernel, int]:
    """And how many came. The oldest of the later ones make way."""
    keyframes = Keyframes(layout, CameraLearner((kernel.sensor,), (), kernel.space), drives)
    shares = np.array(
        [kernel.share_at(drives.observations[at], drives.states[at]) for at in keyframes.rows]
    )
    novel = keyframes.rows[shares < KNOWN_SHARE]
    if not len(novel) or (not has_truth and np.mean(shares > 0) < PLACED_SHARE):
        return kernel, 0
    old, body = kernel.views, kernel.body
    rig = Rig(old.optics, body.shift, body.turn, kernel.lag * keyframes.period, kernel.readout)
    parts = [
        (part.views, np.isin(part.rows, novel))
        for part in parts_with(rig, keyframes, keyframes.rows)
    ]
    views = Views.join([old, *(own.take(is_new) for own, is_new in parts if is_new.any())])
    views.looks[len(old) :] = old.looks.max() + 1
    room = MOST_LOOKS * np.sum(old.looks == 0)
    is_kept = (views.looks == 0) | (np.arange(len(views)) >= len(views) - room)
    return replace(kernel, views=views.take(is_kept)), int(is_kept[len(old) :].sum())

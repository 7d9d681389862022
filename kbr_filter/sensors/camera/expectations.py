"""How far a camera's estimates are off on another day, which no held-out frame of this one shows.

Frames of one day match far better than another's will, whose errors follow their spacing. So these
figures are in spacings, and a turn's in the kernel's scale for it.
"""

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.inference.spaces import StateSpace
from kbr_filter.sensors.answers import Expectation

TOLERATED = 7.0
# The gain on the covariance after one pass, the error at a novelty of 1, and the error at any:
# along a route; in an area; and in an area where the estimate must stay on the path.
ON_ROUTE, IN_AREA, ON_PATH = (0.6, 0.6, 0.5), (0.8, 0.6, 0.75), (1.0, 2.2, 1.5)
# A Kalman filter follows a wrong match, so its error at a novelty of 1 is this.
BASELINE = 5.0
# The error of a turn on the path, and half of it for a belief that is free.
TURNED = 0.6


def expectation(space: StateSpace, scales: Array, is_free: bool) -> Expectation:
    """The belief `is_free` if it can leave the path."""
    gain, unsure, blur = ON_ROUTE if len(space.position) <= 1 else IN_AREA if is_free else ON_PATH
    axes = np.arange(len(scales))
    is_scored = np.isin(axes, space.error_axes)
    is_turn = ~np.isin(axes, space.to_tangent(space.plain)) & bool(space.plain)
    return Expectation(
        tolerance=TOLERATED * float(scales[space.error_axes].max()),
        gain=gain,
        blur=(scales * np.where(is_turn, TURNED / (1 + is_free), blur)) ** 2,
        unsure=scales * np.where(is_scored, unsure, ON_ROUTE[1]),
        baseline_unsure=scales * np.where(is_scored, BASELINE, ON_ROUTE[1]),
    )

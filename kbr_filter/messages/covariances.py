"""The covariance that a message states for its own values."""

from operator import attrgetter
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from kbr_filter.base.arrays import Array

# Each type's fields. A part that is absent begins with −1, and one that is unknown is all zero.
FIELDS = {
    "NavSatFix": ("position_covariance",),
    "Imu": ("angular_velocity_covariance", "linear_acceleration_covariance"),
    "MagneticField": ("magnetic_field_covariance",),
    "Odometry": ("pose.covariance",),
    "PoseWithCovariance": ("covariance",),
    "PoseWithCovarianceStamped": ("pose.covariance",),
    "TwistWithCovariance": ("covariance",),
    "TwistWithCovarianceStamped": ("twist.covariance",),
    **dict.fromkeys(("FluidPressure", "Illuminance", "Temperature"), ("variance",)),
}


def stated_covariance(message: Any, message_type: str) -> Array | None:
    """Along the message's own axes; for a fix those are east, north and up."""
    if (fields := FIELDS.get(message_type.rpartition("/")[2])) is None:
        return None
    blocks = []
    for field in fields:
        values = np.array(attrgetter(field)(message), float)
        blocks.append(values.reshape(round(values.size**0.5), -1))
    is_known = all(each[0, 0] > 0 and np.isfinite(each).all() for each in blocks)
    if not (is_known and getattr(message, "position_covariance_type", True)):
        return None
    return block_diag(*blocks) if blocks[1:] else blocks[0]


def stated_variances(message: Any) -> Array | None:
    """Of the six axes of a pose or a fix, and then of a twist's; 0 for one that is unknown."""
    variances = np.zeros(12)
    if getattr(message, "position_covariance_type", 0):
        variances[:3] = message.position_covariance[::4]
    for start, name in ((0, "pose"), (6, "twist")):
        for part in (message, getattr(message, name, None)):
            if part is not None and hasattr(part, name) and hasattr(part, "covariance"):
                variances[start : start + 6] = part.covariance[::7]
    variances[~((variances > 0) & (variances < np.inf))] = 0.0
    return variances if variances.any() else None

"""Which way is up in a cloud that a SLAM saved in the frame of its first scan."""

import math

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.sensors.cloud.icp import residuals
from kbr_filter.sensors.cloud.planes import Planes
from kbr_filter.sensors.cloud.scans import tilting

SAMPLED, TRIED = 3000, 100
# Normals within this angle are of parallel planes. A smaller tilt than the second is left alone.
PARALLEL, LEVEL = math.radians(12), math.radians(4)
# Less than this share of the planes is no ground.
LEAST_GROUND = 0.05
# A site is flat if it is so many times as wide as it is high.
FLAT = 2.0
_Z, _STILL = np.array([0.0, 0.0, 1.0]), np.array([0.0, 0, 0, 0, 0, 0, 1])


def map_levelling(planes: Planes, centres: Array) -> Array:
    """The turn (3, 3) that makes the ground level. The site may then be upside down."""
    some = np.ascontiguousarray(centres[:: len(centres) // SAMPLED + 1])
    normals = residuals(planes, some, _STILL, 1)[:, :3]

    def support(way: Array) -> int:
        return int(np.sum(np.abs(normals @ way) > math.cos(PARALLEL)))

    spreads, axes = np.linalg.eigh(np.cov(some.T) if len(some) > 1 else np.eye(3))
    commonest = max(normals[:: len(normals) // TRIED + 1], key=support)
    up = _Z if 2 * support(_Z) >= support(commonest) else commonest
    if spreads[1] > FLAT**2 * spreads[0]:
        # Walls may outnumber the ground, or a map may lack it. Only a tall slab misleads.
        thinnest = axes[:, 0]
        is_upright = abs(thinnest[2]) > math.cos(PARALLEL)
        up = thinnest if is_upright or support(thinnest) >= support(_Z) else _Z
    for _ in range(3):
        cosines = normals @ up
        if (is_parallel := np.abs(cosines) > math.cos(PARALLEL)).mean() > LEAST_GROUND:
            up = np.sign(cosines[is_parallel]) @ normals[is_parallel]
            up /= np.linalg.norm(up)
    return np.eye(3) if abs(up[2]) > math.cos(LEVEL) else tilting(up * math.copysign(1, up[2]))

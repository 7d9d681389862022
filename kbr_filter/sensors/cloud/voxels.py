"""What lidars hit, as the mean and the spread of the points in each cube of a grid."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from kbr_filter.base.arrays import Array, require_shape
from kbr_filter.base.errors import KbrError
from kbr_filter.base.limits import MAX_VOXELS
from kbr_filter.compiled.jit import compiled
from kbr_filter.sensors.cloud.table import HALF, Numbering, cells_of, keys_at

# A voxel's sums over its points, which are measured in voxels from its centre: of 1; of x, y and z;
# and of xx, xy, xz, yy, yz and zz.
SUMS = 10
_PRODUCTS = [4, 5, 6, 5, 7, 8, 6, 8, 9]


@dataclass(frozen=True)
class Voxels:
    """Cubes of `size` metres, which are counted from `origin`, with their `keys` and `sums`."""

    origin: Array
    size: float
    keys: Array
    sums: Array

    def __post_init__(self) -> None:
        require_shape("the voxels' origin", self.origin, 3)
        require_shape("the voxels", self.sums, len(self.keys), SUMS)
        types = self.keys.dtype.name, self.keys.ndim, self.sums.dtype.name
        if types != ("int64", 1, "float32") or not self.size > 0 or (self.counts <= 0).any():
            raise KbrError("the voxels have no size, no points, or numbers of the wrong type")

    def __len__(self) -> int:
        return len(self.keys)

    def __getitem__(self, rows: Array | slice) -> "Voxels":
        return replace(self, keys=self.keys[rows], sums=self.sums[rows])

    @property
    def counts(self) -> Array:
        return self.sums[:, 0]

    @property
    def centres(self) -> Array:
        """The means of their points (n, 3), in voxels from the origin."""
        return cells_of(self.keys) + 0.5 + self.sums[:, 1:4] / self.sums[:, :1]

    @property
    def means(self) -> Array:
        """The same in the world."""
        return self.origin + self.size * self.centres

    def points(self, side: int) -> Array:
        """For each voxel, `side` by `side` points with its mean and its two main spreads.

        A voxel that has too few points to show a plane gives only their mean.
        """
        is_point, rich = self.counts < 3, self[self.counts >= 3]
        moments = rich.sums / rich.sums[:, :1]
        spreads = moments[:, _PRODUCTS].reshape(-1, 3, 3)
        values, axes = np.linalg.eigh(spreads - moments[:, 1:4, None] * moments[:, None, 1:4])
        steps = np.arange(side) - (side - 1) / 2
        lattice = np.reshape(np.meshgrid(steps, steps), (2, -1)) / steps.std()
        offsets = (axes * np.sqrt(np.maximum(values, 0))[:, None])[..., 1:] @ lattice
        spread = rich.means[:, None] + self.size * offsets.transpose(0, 2, 1)
        return np.vstack([self[is_point].means, spread.reshape(-1, 3)])


@compiled
def _add(sums: Array, rows: Array, points: Array) -> None:
    for n in range(len(rows)):
        own = sums[rows[n]]
        x = points[n, 0] - np.floor(points[n, 0]) - 0.5
        y = points[n, 1] - np.floor(points[n, 1]) - 0.5
        z = points[n, 2] - np.floor(points[n, 2]) - 0.5
        for at, value in enumerate((1.0, x, y, z, x * x, x * y, x * z, y * y, y * z, z * z)):
            own[at] += value


def voxels_of(clouds: Iterable[Array], size: float, origin: Array) -> Voxels:
    """Of points (n, 3) in the world."""
    numbering, sums = Numbering(), np.zeros((0, SUMS), np.float32)
    for cloud in clouds:
        points = (cloud - origin) / size
        if len(points) and np.abs(points).max() > HALF - 64:
            raise KbrError(f"the site reaches over {HALF * size / 1000:.0f} km from its middle")
        rows = numbering.add(keys_at(points))
        if numbering.count > MAX_VOXELS:
            raise KbrError(f"the site has over {MAX_VOXELS:,} voxels; make a model for each part")
        if numbering.count > len(sums):
            sums.resize((numbering.count * 5 // 4, SUMS), refcheck=False)
        _add(sums, rows, points)
    sums.resize((numbering.count, SUMS), refcheck=False)
    return Voxels(origin, size, numbering.keys, sums)

"""Sizes beyond which input is refused at once. All are far above real use."""

from kbr_filter.base.errors import KbrError

MAX_SAMPLES = 10_000_000
MAX_STATE_WIDTH = 64
MAX_OBSERVATION_WIDTH = 65_536
MAX_FEATURES = 2_048
# The channels of one source of commands.
MAX_COMMANDS = 40
MAX_IMAGE_PIXELS = 64_000_000
MAX_MODEL_BYTES = 8 * 2**30
MAX_DENSE_SAMPLES = 5_000
# Of a lidar's map, 3.2 m square each.
MAX_TILES = 40_000
# Of a 3-D lidar's map: its voxels, and the square metres that they cover.
MAX_VOXELS, MAX_SITE_AREA = 16_000_000, 4_000_000
# Of a saved map's image, and of a saved cloud.
MAX_MAP_CELLS, MAX_MAP_POINTS = 256_000_000, 100_000_000
# Beyond this many metres from the origin, a tile's two numbers would not fit one key.
EXTENT = 1e9
# Of one camera, in all the training logs.
MAX_FRAMES = 200_000


def require_few_frames(name: str, count: int) -> None:
    if count > MAX_FRAMES:
        raise KbrError(
            f"{name} has {count:,} frames, and training takes {MAX_FRAMES:,}; lower the camera's "
            "rate (topic_tools throttle), or train a model for each part of the route"
        )

"""A kernel that holds a map of surfaces, as the lidars' do: what nodes and updates ask of it."""

from abc import abstractmethod
from typing import NamedTuple

from kbr_filter.base.arrays import Array
from kbr_filter.data.layout import Layout
from kbr_filter.data.maps import AnyMap, Occupancy
from kbr_filter.sensors.kernel import SensorKernel
from kbr_filter.sensors.learner import Drives
from kbr_filter.sensors.revision import Change


class Extent(NamedTuple):
    """Some `states` all over a map, its `sigma` (d,), and its sides and cells in metres."""

    states: Array
    sigma: Array
    size: Array
    resolution: float


class MapKernel(SensorKernel):
    # What the user calls the map's content, and whether that is in a plane.
    part: str
    is_flat: bool

    novelty_limit = 1.0
    is_bounded = False

    @property
    @abstractmethod
    def pose_axes(self) -> Array:
        """For each of the state's tangent coordinates, its place in a step of the map's poses."""

    @abstractmethod
    def extent(self, places: int) -> Extent:
        """Of a map that the user gave, with about so many states."""

    @abstractmethod
    def occupancy(self) -> Occupancy: ...

    def point_cloud(self, most: int) -> Array | None:
        return None

    @abstractmethod
    def in_map(self, saved: AnyMap, layout: Layout) -> "MapKernel | None":
        """The same sensors and mounts in that map, if they can use it."""

    @abstractmethod
    def located(self, drive: Drives, truth: Array | None) -> Array:
        """The drive's states where its scans fit, with the gaps bridged, or else the `truth`."""

    @abstractmethod
    def revised(self, drives: Drives, redraws: bool) -> "tuple[MapKernel, Change] | None":
        """After more drives; None if they show nothing. Drawn walls go only if it `redraws`."""

    @abstractmethod
    def compile_deskewing(self, has_speed: bool) -> None:
        """Ahead of the first sweep, for a robot whose odometry `has_speed` or not."""

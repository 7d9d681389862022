"""What the filters ask of a sensor. Its kernel answers, as a frozen dataclass of arrays.

Bayes' rule needs no sensor model, only a measure of how well a reading suits a state. A kernel is
that measure, fitted to pairs of states and readings. There are four questions: `score`, `refine`,
`draw` and `propose`. All else that a filter needs to know is data. A sensor that measures the state
`is_direct`, and answers by its `rows` alone.
"""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.data.layout import Layout
from kbr_filter.motion.interface import Gaussians, Rows
from kbr_filter.sensors.answers import Evidence, Scores


class SensorKernel(ABC):
    # The novelty above which the robot is lost. None leaves it to the held-out steps. A kernel
    # that searches must scale its novelty so that a misfit is above 1.
    novelty_limit: float | None = None
    # False if no state is too far from training's.
    is_bounded = True
    is_direct = False
    # From the first log likelihood on, places that look alike cannot be ranked by small
    # differences in it. The second is that of a perfect fit.
    alike_fits = math.inf, math.inf

    @abstractmethod
    def require_sizes(self, layout: Layout, samples: int) -> None:
        """Refuse a model whose other parts do not fit, as compiled code checks no bounds."""

    @abstractmethod
    def read(self, observation: Array, previous: Any) -> Any:
        """This sensor's part of an observation, ready to use; None if it measured nothing.

        `previous` is its last reading since the filter started, as `learned`, or None.
        """

    def score(self, reading: Any, states: Array) -> Scores:
        """How likely is this reading at these states (n, dim)?"""
        raise NotImplementedError

    def refine(self, reading: Any, means: Array, covariances: Array) -> Evidence:
        """What does it say near these Gaussians? Each covariance starts with the state's."""
        raise NotImplementedError

    def draw(self, reading: Any, states: Array, noise: Array) -> Array:
        """What would be read at these states? Less the real reading, as (channels, n).

        `noise` has a row of standard normal numbers for each channel that there may be.
        """
        raise NotImplementedError

    def propose(self, reading: Any, turn: int) -> Array:
        """Where might it have been taken? States (n, dim), best first, if it has `search_turns`."""
        raise NotImplementedError

    def rows(
        self, reading: Any, gaussians: Gaussians, axes: Array, gravity: Array, first: int
    ) -> Rows:
        """The reading as scalar measurements. Its `drifts` are in the hidden part from `first` on.

        `axes` are the state's `pose_axes`, and `gravity` is the motion model's.
        """
        raise NotImplementedError

    @property
    def drifts(self) -> Array:
        """The time constant of each slow error that a filter estimates for it, in seconds."""
        return np.empty(0)

    @property
    def learns(self) -> bool:
        """Whether a filter asks what it has `learned`."""
        return False

    def learned(self, reading: Any, state: Array) -> Any:
        """From a reading at a state that is trusted: the `previous` for the next `read`."""
        return reading

    def rules_out(self, reading: Any, state: Array) -> bool:
        """Whether it proves the state wrong. A view that is blocked, or not mapped, does not."""
        return False

    def may_ride(self, reading: Any) -> bool:
        """Whether it is of a lift's cabin, on a site that has storeys."""
        return False

    @property
    def search_turns(self) -> int:
        """How many calls of `propose` try every place; 0 if the kernel does not search."""
        return 0

    @property
    def radii(self) -> Array:
        """A proposal's standard deviations (d,)."""
        raise NotImplementedError

    @property
    def resolution(self) -> Array | None:
        """How well (d,) a reading gives the state, if the rule needs more rounds to get there."""
        return None

    @property
    def refinement(self) -> str:
        """What `refine` does, in a few plain words."""
        return "a Kalman update"

    def example(self, layout: Layout) -> dict[int, Any]:
        """By sensor, a value that a filter can rehearse on, where the channels' means are none."""
        return {}

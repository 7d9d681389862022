"""The fitted models that the EKF and the UKF share."""

from dataclasses import dataclass

from kbr_filter.base.arrays import Array, require_shape
from kbr_filter.filters.baselines.dynamics import Dynamics, FittedFlow, Kinematics
from kbr_filter.filters.baselines.smooth_map import SmoothMap
from kbr_filter.motion.inertial import Imu
from kbr_filter.motion.model import Motion


@dataclass(frozen=True)
class BaselineModel:
    """The observation function with its `noise`, and the motion.

    The motion is the `flow` if there is one, else `motion` and any `imu`.
    An update takes `caution` times the
    noise, and a `bounded` filter stays in the box of the training states.
    `alpha` spreads the UKF's sigma points.
    `transitions` (n, 2, dim) are where a filter may start, and give known dynamics a noise.
    """

    observation: SmoothMap
    noise: Array
    caution: float
    motion: Motion
    alpha: float
    bounded: bool
    with_velocity: bool
    flow: SmoothMap | None
    flow_noise: Array
    period: float
    transitions: Array
    imu: Imu | None = None

    def __post_init__(self) -> None:
        space, width = self.motion.space, len(self.observation.wraps)
        require_shape("the observation noise", self.noise, width, width)
        require_shape("the process noise", self.flow_noise, space.tangent_dim, space.tangent_dim)
        require_shape("the transitions", self.transitions, None, 2, space.dim)

    @property
    def dynamics(self) -> Dynamics:
        if self.flow is None:
            return Kinematics(self.motion, self.with_velocity)
        return FittedFlow(self.flow, self.flow_noise, self.period)

"""The topics that every model has: one array for each step."""

from array import array

import numpy as np
from rclpy.node import Node
from std_msgs.msg import Float64MultiArray, MultiArrayDimension

from kbr_filter.base.arrays import Array
from kbr_filter.filters.filter import Estimate
from kbr_filter.filters.status import COASTING, LOST, OK
from kbr_filter.inference.spaces import StateSpace
from kbr_filter.sensors.alignment.ticks import SECOND

STATUSES = (OK, COASTING, LOST)
DEPTH = 1000


def pack(stamp_ns: int, estimate: Estimate, step_us: float) -> list[float]:
    """The layout of `~/estimate`: time, state, covariance by rows, status, novelty, step time."""
    mean, covariance, status, novelty = estimate
    moments = [*mean.tolist(), *covariance.ravel().tolist()]
    return [stamp_ns / SECOND, *moments, STATUSES.index(status), novelty, step_us]


def unpack(space: StateSpace, values: Array) -> tuple[float, Estimate, float]:
    mean, covariance = np.split(values[1:-3], [space.dim])
    covariance = covariance.reshape(space.tangent_dim, space.tangent_dim)
    status_code, novelty, step_us = values[-3:]
    return values[0], Estimate(mean, covariance, STATUSES[int(status_code)], novelty), step_us


class StateOutputs:
    def __init__(self, node: Node) -> None:
        self._states = node.create_publisher(Float64MultiArray, "~/state", DEPTH)
        self._estimates = node.create_publisher(Float64MultiArray, "~/estimate", DEPTH)
        self._state, self._estimate = Float64MultiArray(), Float64MultiArray()

    def describe(self, space: StateSpace) -> None:
        label, size = ",".join(space.names), space.dim
        self._state.layout.dim = [MultiArrayDimension(label=label, size=size, stride=size)]

    def publish(self, stamp_ns: int, estimate: Estimate, step_us: float) -> None:
        if self._states.get_subscription_count():
            self._state.data = array("d", estimate.mean.tolist())
            self._states.publish(self._state)
        if self._estimates.get_subscription_count():
            self._estimate.data = array("d", pack(stamp_ns, estimate, step_us))
            self._estimates.publish(self._estimate)

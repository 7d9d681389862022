"""Between a state and the camera's pose. A state may leave out some of a pose's six axes."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.transform import Rotation

from kbr_filter.base.arrays import Array, require_shape
from kbr_filter.base.errors import KbrError
from kbr_filter.geometry import se3
from kbr_filter.geometry.manifold import rotation_matrix
from kbr_filter.geometry.states import to_pose
from kbr_filter.inference.spaces import StateSpace
from kbr_filter.sensors.camera.decoder import is_pose
from kbr_filter.sensors.camera.points.geometry import Pose


def stated_axes(space: StateSpace) -> Array:
    """For each of a canonical state's tangent coordinates, its place in a pose's step."""
    scalars = [space.position.index(at) if at in space.position else 5 for at in space.scalars]
    return np.array(scalars + [3, 4, 5] * bool(space.quaternion))


def places_and_turns(space: StateSpace, states: Array) -> tuple[Array, Array]:
    """What the states leave out is zero."""
    places = np.zeros((len(states), 3))
    places[:, : len(space.position)] = states[:, space.position]
    if space.quaternion:
        return places, Rotation.from_quat(states[:, -4:]).as_matrix()
    return places, Rotation.from_rotvec(np.outer(states[:, space.heading], [0, 0, 1])).as_matrix()


@dataclass(frozen=True)
class Body:
    """The camera's optical frame is at `shift` (3,) and `turn` (3, 3) in the state's frame."""

    space: StateSpace
    shift: Array
    turn: Array

    def __post_init__(self) -> None:
        require_shape("the camera's shift", self.shift, 3)
        require_shape("the camera's turn", self.turn, 3, 3)
        if not is_pose(self.space):
            raise KbrError("the camera has points, but the state is no pose")

    @cached_property
    def stated(self) -> Array:
        return stated_axes(self.space)

    def moved(self, move: Array) -> "Body":
        """After that move (7,) of the camera, in the state's frame."""
        return Body(self.space, se3.apply(move, self.shift), se3.matrix(move) @ self.turn)

    def pose(self, state: Array) -> Pose:
        body = to_pose(self.space, state)
        place, turn = body[:3], rotation_matrix(tuple(body[3:].tolist()))
        return Pose(place + turn @ self.shift, turn @ self.turn)

    def lever(self, pose: Pose) -> Array:
        """From the state's origin to a camera at that pose, in the world."""
        return pose.turn @ self.turn.T @ self.shift

    def state(self, pose: Pose, covariance: Array) -> tuple[Array, Array]:
        """With the `covariance` (6, 6) of the pose as the state's."""
        space, turn, state = self.space, pose.turn @ self.turn.T, np.empty(self.space.dim)
        lever, slopes = self.lever(pose), np.eye(6)
        state[space.position] = (pose.place - lever)[: len(space.position)]
        if space.quaternion:
            state[-4:] = se3.from_matrix(turn)[3:]
        else:
            state[space.heading] = math.atan2(turn[1, 0], turn[0, 0])
        slopes[:3, 3:] = se3.skew(lever)
        return state, slopes[self.stated] @ covariance @ slopes[self.stated].T

"""The topics of a model whose state is a place. Messages are reused, as building them is slow."""

import time

import numpy as np
from geometry_msgs.msg import Pose, PoseArray, PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from rclpy.node import Node

from kbr_filter.base.arrays import Array
from kbr_filter.geometry import se3
from kbr_filter.geometry.se3 import Floats
from kbr_filter.geometry.states import to_pose
from kbr_filter.nodes.filter.estimator import Estimator, Output
from kbr_filter.nodes.filter.frames import frames_of
from kbr_filter.nodes.filter.geodetic import GeodeticOutputs
from kbr_filter.nodes.filter.messages import PoseAxes, set_pose, set_stamp, set_vector
from kbr_filter.nodes.filter.nav2 import Nav2
from kbr_filter.nodes.filter.transforms import Transforms
from kbr_filter.nodes.filter.velocity import Speedometer
from kbr_filter.sensors.alignment.tf_tree import TfTree

DEPTH = 1000
VELOCITY_SECONDS = 0.5
CLOUD_SIZE, CLOUD_SECONDS = 200, 0.1


class PoseOutputs:
    def __init__(self, node: Node, estimator: Estimator, tree: TfTree, nav2: Nav2 | None) -> None:
        self._node, self._nav2 = node, nav2
        self._geodetic: GeodeticOutputs | None = None
        self._poses = node.create_publisher(PoseWithCovarianceStamped, "~/pose", DEPTH)
        self._odometries = node.create_publisher(Odometry, "~/odometry", DEPTH)
        self._clouds = node.create_publisher(PoseArray, "~/particle_cloud", 1)
        self._transforms = Transforms(node, tree, estimator)
        self._pose = PoseWithCovarianceStamped()
        self._odometry = Odometry(header=self._pose.header, pose=self._pose.pose)
        self._cloud = PoseArray(header=self._pose.header, poses=[Pose() for _ in range(CLOUD_SIZE)])
        self._next_cloud = 0.0
        self.follow(estimator)

    def follow(self, estimator: Estimator) -> None:
        """Publish for this estimator, which has just started or been reset."""
        self._estimator = estimator
        self.axes = PoseAxes(estimator.layout.space)
        self._speedometer = Speedometer(VELOCITY_SECONDS)
        self._transforms.follow(estimator)
        if estimator.model.georeference:
            self._geodetic = self._geodetic or GeodeticOutputs(self._node, estimator)
        if self._geodetic:
            self._geodetic.estimator = estimator
            self._geodetic.serve()

    def publish(self, output: Output) -> None:
        estimator = self._estimator
        if output.tick and output.tick.restart:
            self.follow(estimator)
        frames = frames_of(estimator)
        pose = to_pose(estimator.layout.space, output.estimate.mean).tolist()
        covariance = self.axes.covariance(output.estimate)
        self._pose.header.frame_id = frames.map
        # A first stamp of zero may start a simulation, but listeners would read it as no stamp.
        stamp_ns = output.stamp_ns or (output.tick.receive_ns if output.tick else 0)
        set_stamp(self._pose.header.stamp, stamp_ns)
        set_pose(self._pose.pose.pose.position, self._pose.pose.pose.orientation, pose)
        self._pose.pose.covariance[:] = covariance.ravel()
        self._poses.publish(self._pose)
        if self._nav2 and output.tick:
            self._nav2.publish(self._pose)

        if self._geodetic:
            self._geodetic.publish(output)

        self._speedometer.add(output.stamp_ns, pose)
        if self._odometries.get_subscription_count():
            self._odometry.child_frame_id = frames.base_link
            self._publish_odometry(pose, covariance, output)
        if estimator.settings.publish_tf:
            self._transforms.publish(output, pose)
        if output.tick and self._clouds.get_subscription_count():
            self._publish_cloud()

    def refresh_transform(self) -> None:
        if self._estimator.settings.publish_tf:
            self._transforms.refresh()

    def _publish_odometry(self, pose: Floats, covariance: Array, output: Output) -> None:
        odometry, twist = self._estimator.latest_odometry, self._odometry.twist
        if output.velocity and self._estimator.layout.motion_form.is_inertial:
            velocity, stated = output.velocity[0].tolist(), output.velocity[1].ravel()
        else:
            velocity = self._speedometer.twist
            velocity = odometry.twist(velocity) if odometry else velocity
            own = odometry.twist_covariance if odometry else None
            stated = self._difference_noise(pose, covariance) if own is None else own
        set_vector(twist.twist.linear, velocity[:3])
        set_vector(twist.twist.angular, velocity[3:])
        twist.covariance[:] = stated
        self._odometries.publish(self._odometry)

    def _difference_noise(self, pose: Floats, covariance: Array) -> Array:
        """The body-frame covariance of a velocity from two such poses, were they independent."""
        to_body = se3.rotations(np.array([pose]))[0].T
        seconds = max(self._speedometer.seconds, 1e-3)
        return (2 / seconds**2 * to_body @ covariance @ to_body.T).ravel()

    def _publish_cloud(self) -> None:
        if (now := time.monotonic()) < self._next_cloud:
            return
        self._next_cloud = now + CLOUD_SECONDS
        states = self._estimator.filter.sample(CLOUD_SIZE)
        for message, state in zip(self._cloud.poses, states, strict=True):
            pose = to_pose(self._estimator.layout.space, state).tolist()
            set_pose(message.position, message.orientation, pose)
        self._clouds.publish(self._cloud)

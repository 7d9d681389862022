"""A test's end of the network: real node processes, and a probe that talks to them over DDS."""

import itertools
import time
from collections import defaultdict

import numpy as np
import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import PoseWithCovarianceStamped, TransformStamped
from nav_msgs.msg import Odometry
from rcl_interfaces.srv import GetParameters, SetParameters
from rclpy.executors import SingleThreadedExecutor
from rclpy.parameter import Parameter
from rclpy.qos import QoSProfile, ReliabilityPolicy
from rosgraph_msgs.msg import Clock
from std_msgs.msg import Float64MultiArray
from std_srvs.srv import Empty

from kbr_filter.geometry.se3 import from_planar
from kbr_filter.nodes.filter.inbox import message_class
from kbr_filter.nodes.filter.messages import set_pose
from kbr_filter.nodes.filter.nav2 import LATCHED

PATIENCE = 120.0
SECOND = 10**9
_numbers = itertools.count()


def unique(prefix):
    return f"{prefix}_{next(_numbers)}"


def stamp_of(message):
    return message.header.stamp.sec * SECOND + message.header.stamp.nanosec


def stamped(message, seconds, frame):
    message.header.stamp.sec, message.header.stamp.nanosec = divmod(round(seconds * SECOND), SECOND)
    message.header.frame_id = frame
    return message


def with_pose(message, pose, sign=1.0):
    target = message.pose.pose
    target.position.x, target.position.y = float(pose[0]), float(pose[1])
    target.orientation.z = sign * float(np.sin(pose[2] / 2))
    target.orientation.w = sign * float(np.cos(pose[2] / 2))
    return message


def planar(position, orientation):
    return np.array([position.x, position.y, 2 * np.arctan2(orientation.z, orientation.w)])


def pose_of(message):
    return planar(message.pose.pose.position, message.pose.pose.orientation)


def floats(values):
    return Float64MultiArray(data=[float(value) for value in values])


def odometry(seconds, pose, sign=1.0):
    return with_pose(stamped(Odometry(child_frame_id="base_link"), seconds, "odom"), pose, sign)


def initial_pose(pose, frame="map"):
    message = with_pose(stamped(PoseWithCovarianceStamped(), 0, frame), pose)
    message.pose.covariance[[0, 7, 35]] = 0.01
    return message


def tf_message(seconds, parent, child, pose):
    link = stamped(TransformStamped(child_frame_id=child), seconds, parent)
    set_pose(link.transform.translation, link.transform.rotation, from_planar(pose))
    return message_class("tf2_msgs/msg/TFMessage")(transforms=[link])


def latched(client, topic, kind):
    messages = []
    client.probe.node.create_subscription(
        kind, f"{client.node.namespace}/{topic}", messages.append, LATCHED
    )
    return messages


class Probe:
    """A node in the test's process. It spins only while the test waits."""

    def __init__(self, context):
        self.node = rclpy.create_node(unique("probe"), context=context)
        self.watched = []
        self._executor = SingleThreadedExecutor(context=context)
        self._executor.add_node(self.node)
        self._publishers = {}

    def close(self):
        self._executor.shutdown()
        self.node.destroy_node()

    def wait(self, condition, patience=PATIENCE):
        deadline = time.monotonic() + patience
        while not (result := condition()):
            logs = "\n".join(node.log for node in self.watched)
            assert all(node.process.poll() is None for node in self.watched), logs
            assert time.monotonic() < deadline, f"timed out\n{logs}"
            self._executor.spin_once(0.02)
        return result

    def idle(self, seconds):
        end = time.monotonic() + seconds
        self.wait(lambda: time.monotonic() > end)

    def collect(self, topic, message_type):
        """A list that fills with the topic's messages."""
        messages = []
        self.node.create_subscription(message_type, topic, messages.append, 2000)
        self.wait(lambda: self.node.count_publishers(topic))
        return messages

    def connect(self, topic, message_type, listeners=1, reliable=True):
        if topic not in self._publishers:
            policy = ReliabilityPolicy.RELIABLE if reliable else ReliabilityPolicy.BEST_EFFORT
            qos = QoSProfile(depth=2000, reliability=policy)
            publisher = self.node.create_publisher(message_type, topic, qos)
            self._publishers[topic] = publisher
            self.wait(lambda: publisher.get_subscription_count() >= listeners)
            # The other side learns of the match a moment later.
            self.idle(0.1)
        return self._publishers[topic]

    def forget(self, topic):
        """The topic's publisher, in whose place `connect` will make another."""
        return self._publishers.pop(topic)

    def send(self, topic, message):
        self.connect(topic, type(message)).publish(message)

    def set_clock(self, seconds):
        """/clock is best effort, and only the newest message counts."""
        clock = Clock()
        clock.clock.sec, clock.clock.nanosec = divmod(round(seconds * SECOND), SECOND)
        for _ in range(3):
            self.send("/clock", clock)
            self.idle(0.03)

    def greet(self, node):
        """Readers are announced in order, so a node that reaches a new one knows the others."""
        client = self.node.create_client(GetParameters, f"{node}/get_parameters")
        self.wait(client.service_is_ready)
        asked = []

        def has_answered():
            if not any(each.done() for each in asked):
                asked.append(client.call_async(GetParameters.Request()))
                self._executor.spin_until_future_complete(asked[-1], 0.5)
            return any(each.done() for each in asked)

        self.wait(has_answered)
        self.node.destroy_client(client)

    def call(self, name, service_type, **fields):
        client = self.node.create_client(service_type, name)
        self.wait(client.service_is_ready)
        self.idle(0.05)
        future = client.call_async(service_type.Request(**fields))
        self.wait(future.done)
        self.node.destroy_client(client)
        return future.result()


class NodeProcess:
    def __init__(self, process, log_path, namespace, name):
        self.process, self.namespace, self.name = process, namespace, f"{namespace}/{name}"
        self._log_path, self._log_start = log_path, 0

    @property
    def log(self):
        return self._log_path.read_bytes()[self._log_start :].decode()

    def clear_log(self):
        self._log_start = self._log_path.stat().st_size


class Client:
    """One node, as a probe sees it."""

    def __init__(self, probe, node):
        self.probe, self.node = probe, node
        self._reports = defaultdict(list)
        probe.node.create_subscription(DiagnosticArray, "/diagnostics", self._keep_report, 100)

    def _keep_report(self, message):
        for status in message.status:
            self._reports[status.hardware_id].append(status)

    def listen(self, pose=True):
        self.states = self.collect("state", Float64MultiArray)
        if pose:
            self.poses = self.collect("pose", PoseWithCovarianceStamped)
            self.odometries = self.collect("odometry", Odometry)
        self.probe.greet(self.node.name)
        return self

    def collect(self, name, message_type):
        return self.probe.collect(f"{self.node.name}/{name}", message_type)

    def send(self, topic, message):
        self.probe.send(f"{self.node.namespace}/{topic}", message)

    def step(self, *messages):
        """Send (topic, message) pairs that make one step, and return its state."""
        count = len(self.states)
        for topic, message in messages:
            self.send(topic, message)
        self.probe.wait(lambda: len(self.states) > count)
        return np.array(self.states[-1].data)

    def set(self, **values):
        parameters = [
            Parameter(key, value=value).to_parameter_msg() for key, value in values.items()
        ]
        name = f"{self.node.name}/set_parameters"
        return self.probe.call(name, SetParameters, parameters=parameters).results

    def trigger(self, service):
        self.probe.call(f"{self.node.name}/{service}", Empty)

    def report(self, condition=lambda values: True):
        """The values of the next diagnostics that meet the condition."""
        reports = self._reports[self.node.name]
        reports.clear()

        def match():
            for status in reports:
                values = {pair.key: pair.value for pair in status.values}
                if condition(values):
                    return {**values, "level": status.level, "message": status.message}
            return None

        return self.probe.wait(match)

    def wait_for_log(self, text):
        self.probe.wait(lambda: text in self.node.log)

"""The way of a message through an active node: inbox, backlog, estimator, outputs."""

import time
import traceback
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any

from geometry_msgs.msg import PoseWithCovarianceStamped
from rclpy.node import Node

from kbr_filter.base.errors import KbrError
from kbr_filter.filters.status import COASTING, LATE, OK
from kbr_filter.messages.specs import TF, TF_STATIC
from kbr_filter.nodes.filter.backlog import LEAST_LAG, Arrival, Backlog
from kbr_filter.nodes.filter.diagnostics import Diagnostics
from kbr_filter.nodes.filter.estimator import Estimator, Output
from kbr_filter.nodes.filter.frames import frames_of
from kbr_filter.nodes.filter.inbox import Inbox, message_class, require_valid_name
from kbr_filter.nodes.filter.last_pose import LastPose
from kbr_filter.nodes.filter.loading import absolute_topics
from kbr_filter.nodes.filter.nav2 import Nav2, is_unset
from kbr_filter.nodes.filter.pose_outputs import PoseOutputs
from kbr_filter.nodes.filter.state_outputs import StateOutputs
from kbr_filter.nodes.filter.tf_odometry import odometry_in
from kbr_filter.nodes.filter.transforms import tf_class
from kbr_filter.nodes.filter.waiting import NodeTime, Waiter
from kbr_filter.nodes.throttling import ThrottledWarnings
from kbr_filter.sensors.alignment.tf_tree import TfTree
from kbr_filter.sensors.source import header_frame

INITIAL_POSE = "initialpose"
POLL_SECONDS, LEEWAY = 0.1, 0.01
# However busy the filter is, services and polls get a turn this often.
TURN_SECONDS = 0.02
# While the executor waits for something else, the inbox is emptied this often.
GLANCE_SECONDS = 0.005


def input_classes(estimator: Estimator) -> dict[str, Any]:
    for topic in estimator.aligner.topics:
        require_valid_name(topic)
    classes = {topic: message_class(name) for topic, name in estimator.aligner.topics.items()}
    if estimator.layout.space.has_position:
        classes[INITIAL_POSE] = PoseWithCovarianceStamped
    return classes


class Pipeline:
    def __init__(self, node: Node, for_nav2: bool) -> None:
        self._node = node
        self._estimator: Estimator | None = None
        self._warn = ThrottledWarnings(node.get_logger().warning)
        self._clock, self.tree = NodeTime(node), TfTree()
        self._inbox = Inbox(node, self._clock)
        self._nav2 = Nav2(node, self.tree, self._set_pose, self.reset) if for_nav2 else None
        self._backlog, self._unheard = Backlog(), ""
        self._kept_pose: PoseWithCovarianceStamped | None = None
        # When the node was last seen running; and, by its own clock, when it last stood still.
        self._running_at, self._stalled_ns = time.monotonic(), 0
        self._states = StateOutputs(node)
        self._poses: PoseOutputs | None = None
        self.diagnostics = Diagnostics(node, self._inbox)
        self.last_pose = LastPose(f"{node.get_namespace()}/{node.get_name()}", self._warn)
        self._waiter, self._polled_at = Waiter(node), 0.0

    @property
    def is_running(self) -> bool:
        return self._estimator is not None

    def start(self, estimator: Estimator) -> None:
        """Run this estimator, in place of any other."""
        self._estimator = estimator
        self._states.describe(estimator.layout.space)
        if estimator.layout.space.has_position:
            self._poses = self._poses or PoseOutputs(self._node, estimator, self.tree, self._nav2)
            self._poses.follow(estimator)
        self._backlog.clear()
        self._backlog.cheap = [*estimator.aligner.motion_topics, TF]
        self._backlog.sensors = estimator.aligner.topics.keys() - {TF}
        self.diagnostics.restart()
        if self._nav2:
            self._nav2.start(estimator)
        inputs, kind = input_classes(estimator), tf_class()
        tf = dict.fromkeys((TF, TF_STATIC), kind) if kind and INITIAL_POSE in inputs else {}
        # Without a model the odometry's topic is a guess, and tf stands in until it is heard.
        is_guess = estimator.settings.map and not estimator.settings.model and TF not in inputs
        self._unheard = next(iter(estimator.aligner.motion_topics), "") if is_guess else ""
        described = estimator.aligner.side_topics
        sides = {topic: message_class(name) for topic, name in described.items()}
        quiet = (tf | sides).keys() - inputs.keys() - ({TF} if self._unheard else set())
        self._inbox.listen(tf | sides | inputs, quiet, absolute_topics(estimator.settings))
        self._running_at, pose, self._kept_pose = time.monotonic(), self._kept_pose, None
        if pose is not None and INITIAL_POSE in inputs:
            self._set_pose(pose)

    def stop(self, waiting: Estimator | None = None) -> None:
        """An initial pose for one that is `waiting` to start is kept until then, as by amcl."""
        if self._estimator is not None:
            self.last_pose.save(self._estimator, is_final=True)
        self._estimator = None
        is_place = waiting is not None and waiting.layout.space.has_position
        self._inbox.listen({INITIAL_POSE: PoseWithCovarianceStamped} if is_place else {})
        self._backlog.clear()

    def run_until(self, future: Future[Any]) -> None:
        """In the executor's place, from within one of its callbacks."""
        while not wait([future], GLANCE_SECONDS).done:
            self._turn()

    def spin_once(self) -> None:
        """Polls ride on the messages where they can, since waking costs more than they do."""
        seconds = self._polled_at + POLL_SECONDS + LEEWAY - time.monotonic()
        self._waiter.wait(self._inbox.awaited, 0.0 if self._backlog else seconds)
        self._turn()

    def _turn(self) -> None:
        # What has arrived comes first: a stall of this process is not a silent sensor.
        self._work()
        # A steady clock, so that diagnostics go on while a simulator is paused.
        if (now := time.monotonic()) > self._polled_at + POLL_SECONDS - LEEWAY:
            self._polled_at = now
            self._poll()

    def reset(self, state: Any = None) -> None:
        if self._estimator is not None:
            self._estimator.start(state)
            if self._poses and self._estimator.layout.space.has_position:
                self._poses.follow(self._estimator)

    def _work(self) -> None:
        if (estimator := self._estimator) is None:
            for kept in self._inbox.take():
                self._survive(lambda own=kept: self._set_pose(self._inbox.message_of(own)))
            return
        self._note_running(estimator)
        deadline = time.monotonic() + TURN_SECONDS
        self._backlog.extend(self._inbox.take())
        while self._backlog:
            if (now := time.monotonic()) > deadline:
                return
            if arrival := self._backlog.pop(now, estimator.settings.max_lag):
                self._survive(self._use, estimator, arrival)
            if self._backlog:
                self._backlog.extend(self._inbox.take())
        self._survive(self._follow_odometry, estimator)

    def _poll(self) -> None:
        now_ns = self._clock.now_ns()
        if (estimator := self._estimator) is None:
            return
        if not self._backlog:
            self._survive(self._publish_all, estimator, estimator.poll, now_ns)
            if self._poses and estimator.layout.space.has_position:
                self._survive(self._poses.refresh_transform)
        self.last_pose.save(estimator)
        self.diagnostics.update(estimator, self._backlog.skipped, now_ns)

    def _survive(self, action: Callable[..., None], *arguments: Any) -> None:
        try:
            action(*arguments)
        except KbrError as error:
            self.diagnostics.bad_messages += 1
            self._warn(f"skipped a message: {error}")
        except Exception:  # noqa: BLE001 (a robot is better served by a reset than by no node)
            self.diagnostics.bad_messages += 1
            self._warn(f"the filter failed and starts again: {traceback.format_exc()}")
            self.reset()

    def _use(self, estimator: Estimator, arrival: Arrival) -> None:
        (topic, _, receive_ns, _), message = arrival, self._inbox.message_of(arrival)
        if topic in (TF, TF_STATIC):
            self.tree.add(
                message.transforms, topic == TF_STATIC, frames_of(estimator).map.strip("/")
            )
        if topic in estimator.aligner.side_topics:
            estimator.aligner.describe(topic, message)
        if topic == INITIAL_POSE:
            self._start_from(estimator, message)
        elif topic in estimator.aligner.topics:
            self._unheard = "" if topic == self._unheard else self._unheard
            self._publish_all(estimator, estimator.push, topic, message, receive_ns)
        elif topic == TF and self._unheard:
            _, odom, base = frames_of(estimator)
            for each in odometry_in(message.transforms, odom, base):
                self._inbox.counts[self._unheard] += 1
                self._publish_all(estimator, estimator.push, self._unheard, each, receive_ns)

    def _follow_odometry(self, estimator: Estimator) -> None:
        if estimator.latest_odometry:
            self._publish_all(estimator, estimator.follow_odometry, self._clock.now_ns())

    def _publish_all(
        self, estimator: Estimator, compute: Callable[..., list[Output]], *arguments: Any
    ) -> None:
        started = time.perf_counter()
        outputs = compute(*arguments)
        step_us = 1e6 * (time.perf_counter() - started) / max(len(outputs), 1)
        self._note_running(estimator)
        for output in map(self._unless_late, outputs):
            if self._poses and estimator.layout.space.has_position:
                self._poses.publish(output)
            if output.tick:
                self._states.publish(output.stamp_ns, output.estimate, step_us)
                self.diagnostics.note_step(step_us)

    def _note_running(self, estimator: Estimator) -> None:
        before, self._running_at = self._running_at, time.monotonic()
        if self._running_at - before > max(estimator.settings.max_lag, POLL_SECONDS + LEAST_LAG):
            self._stalled_ns = self._clock.now_ns()

    def _unless_late(self, output: Output) -> Output:
        """A step that was under way when the node stalled is too old to drive on."""
        tick, estimate = output.tick, output.estimate
        if tick and estimate.status == OK and tick.receive_ns < self._stalled_ns:
            if self._stalled_ns <= self._clock.now_ns():
                return output._replace(estimate=estimate._replace(status=COASTING, reason=LATE))
            self._stalled_ns = 0
        return output

    def _set_pose(self, pose: PoseWithCovarianceStamped) -> None:
        if self._estimator is None:
            self._kept_pose = pose
        else:
            self._survive(self._start_from, self._estimator, pose)

    def _start_from(self, estimator: Estimator, pose: PoseWithCovarianceStamped) -> None:
        frame, wanted = header_frame(pose), frames_of(estimator).map
        if frame not in ("", wanted.strip("/")):
            raise KbrError(f"{INITIAL_POSE} is in the frame {frame!r}, but must be in {wanted!r}")
        if self._nav2 and is_unset(pose) and estimator.is_localised:
            self._warn(f"{INITIAL_POSE} is nav2's default, and is ignored: the robot is localised")
        elif self._poses:
            pose = self._nav2.of_the_state(pose) if self._nav2 else pose
            estimator.hint(*self._poses.axes.prior(pose, estimator.latest))
            self._poses.follow(estimator)
            self._node.get_logger().info(f"starting again from {INITIAL_POSE}")

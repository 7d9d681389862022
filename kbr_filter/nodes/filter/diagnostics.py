"""`/diagnostics`, and the warning about an input that stays silent."""

import time
from collections import Counter, deque

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.node import Node

from kbr_filter.compiled.progress import Compiling
from kbr_filter.filters.status import COASTING, LOST, OK
from kbr_filter.nodes.filter.columns import CONTROL, OBSERVATION, ROW
from kbr_filter.nodes.filter.estimator import Estimator
from kbr_filter.nodes.filter.inbox import Inbox

LEVELS = {OK: DiagnosticStatus.OK, COASTING: DiagnosticStatus.WARN, LOST: DiagnosticStatus.ERROR}
COMPILING = "compiling"
REPORT_SECONDS = 1.0
SILENCE_SECONDS = 3.0


class Diagnostics:
    """Reports once a second of real time, and at once when the status changes."""

    def __init__(self, node: Node, inbox: Inbox) -> None:
        self._steps = self.bad_messages = 0
        self.compile_seconds, self._next_notice = 0.0, 0.0
        self._node = node
        self._inbox = inbox
        self._publisher = node.create_publisher(DiagnosticArray, "/diagnostics", 10)
        self._step_us: deque[float] = deque(maxlen=100)
        self.restart()

    def restart(self) -> None:
        self._status = self._reason = ""
        self._measured = time.monotonic()
        self._counts = self._inbox.counts.copy()
        self._rates: dict[str, float] = {}
        self._silences: Counter[str] = Counter()

    def note_step(self, step_us: float) -> None:
        self._steps += 1
        self._step_us.append(step_us)

    def note_compiling(self, compiling: Compiling) -> None:
        """The executor stands still meanwhile, so the compiler itself calls this."""
        if compiling.functions == 1:
            self._node.get_logger().info(
                "compiling what this model needs, once for this machine; "
                "`kbr-filter compile MODEL` does it ahead of time"
            )
        if (now := time.monotonic()) >= self._next_notice:
            self._next_notice = now + REPORT_SECONDS
            self._publish(LOST, {"status": LOST, "reason": COMPILING})

    def update(self, estimator: Estimator, skipped: int, now_ns: int) -> None:
        status, self._reason = estimator.status(now_ns)
        elapsed = time.monotonic() - self._measured
        if elapsed >= REPORT_SECONDS:
            self._measure_rates(estimator, elapsed)
        elif status == self._status:
            return
        self._status = status
        self._publish(status, self._values(estimator, skipped))

    def _publish(self, status: str, values: dict[str, object]) -> None:
        name = f"{self._node.get_namespace().rstrip('/')}/{self._node.get_name()}"
        report = DiagnosticStatus(
            level=LEVELS[status],
            name=f"{name.lstrip('/')}: filter",
            message=status,
            hardware_id=name,
            values=[KeyValue(key=key, value=str(value)) for key, value in values.items()],
        )
        message = DiagnosticArray(status=[report])
        message.header.stamp = self._node.get_clock().now().to_msg()
        self._publisher.publish(message)

    def _values(self, estimator: Estimator, skipped: int) -> dict[str, object]:
        step_us = sum(self._step_us) / max(len(self._step_us), 1)
        names = self._inbox.names
        return {
            "status": self._status,
            "reason": self._reason,
            "tolerance": f"{estimator.filter.tolerance:.3g}",
            "model": estimator.settings.map or estimator.settings.model,
            "novelty": f"{estimator.latest.novelty:.3f}",
            "steps": self._steps,
            "step_time_ms": f"{step_us / 1e3:.3f}",
            "compile_time_s": f"{self.compile_seconds:.1f}",
            "compiling": estimator.is_compiling,
            "skipped": skipped,
            "dropped_stamps": estimator.aligner.dropped,
            "bad_messages": self.bad_messages,
            "clock_jumps": estimator.aligner.jumps,
            **{
                f"rate_hz {names[topic]}": f"{self._rates.get(topic, 0.0):.1f}"
                for topic in estimator.aligner.topics
            },
        }

    def _measure_rates(self, estimator: Estimator, elapsed: float) -> None:
        counts, topics = self._inbox.counts, estimator.aligner.topics
        self._rates = {topic: (counts[topic] - self._counts[topic]) / elapsed for topic in topics}
        self._counts, self._measured = counts.copy(), self._measured + elapsed
        # A row stands for an observation and its odometry together.
        expected = [ROW] if counts[ROW] and not counts[OBSERVATION] else set(topics) - {ROW}
        # Commands hold, and may also come with the observations.
        is_driven = CONTROL in topics and not estimator.layout.reading_width and counts[CONTROL]
        expected = [CONTROL] if is_driven else [each for each in expected if each != CONTROL]
        patience = round(max(SILENCE_SECONDS, estimator.timeout) / REPORT_SECONDS)
        for topic in expected:
            self._silences[topic] = 0 if self._rates.get(topic) else self._silences[topic] + 1
            if self._silences[topic] == patience:
                self._warn_of_silence(self._inbox.names[topic], topics[topic], patience)

    def _warn_of_silence(self, name: str, kind: str, seconds: int) -> None:
        others = {each.topic_type for each in self._node.get_publishers_info_by_topic(name)}
        cause = "check that it is published, or remap it"
        if others and kind not in others:
            cause = f"it is published as {min(others)}, which the model does not read there"
        self._node.get_logger().warning(f"no message on {name} ({kind}) for {seconds} s; {cause}")

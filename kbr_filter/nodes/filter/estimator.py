"""A filter that runs on live messages. It knows messages and times, but not rclpy.

Observations step the filter exactly as `kbr-filter run` does. Between them a fork of the filter
moves on with odometry or with the clock, and the next observation throws that fork away.
"""

from collections.abc import Callable
from contextlib import nullcontext
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.compiled.meanwhile import standing_in
from kbr_filter.data.maps import GridMap
from kbr_filter.filters.filter import Estimate, Filter
from kbr_filter.filters.status import COASTING, LOST, NO_OBSERVATION, OK
from kbr_filter.geometry.geodesy import GEODETIC, Georeference, origin_of
from kbr_filter.messages.paths import Lookup
from kbr_filter.model.from_datum import at_datum
from kbr_filter.nodes.filter.columns import ColumnAligner
from kbr_filter.nodes.filter.hints import is_overruled
from kbr_filter.nodes.filter.loading import load
from kbr_filter.nodes.filter.odometry import LatestOdometry
from kbr_filter.nodes.filter.settings import Settings
from kbr_filter.sensors.alignment.aligner import Aligner
from kbr_filter.sensors.alignment.tf_tree import TfTree
from kbr_filter.sensors.alignment.ticks import SECOND, Tick
from kbr_filter.sensors.decoders import FIX
from kbr_filter.sensors.source import state_frames

TIMEOUT_PERIODS, SHORTEST_TIMEOUT = 5, 1.0
# Under nav2, tf goes stale after at least so many seconds without a step that is ok.
STALE_SECONDS = 3.0
SHOWN_POINTS = 500_000


class Output(NamedTuple):
    """An estimate to publish. `tick` is its step, or None between steps."""

    stamp_ns: int
    estimate: Estimate
    motion: Array | None
    tick: Tick | None = None
    velocity: tuple[Array, Array] | None = None


class Estimator:
    """`is_simulated()` says whether the clock that gives the receive times is a simulator's."""

    def __init__(
        self,
        kind: str,
        settings: Settings,
        is_simulated: Callable[[], bool],
        warn: Callable[[str], None],
        tree: TfTree | None = None,
    ) -> None:
        model, config = load(settings)
        self.model, self.layout, self._kind = model, model.layout, kind
        self._awaits_datum = not (settings.model or settings.map or settings.datum)
        # Only a 2-D laser's own step is light enough to run before it is compiled.
        is_alone = len(model.kernels) == 2 and not model.vectors.encoder.width
        is_light = is_alone and any(each.is_flat for each in model.maps)
        with standing_in() if is_light and model.method == "local" else nullcontext() as stand_ins:
            self.filter = model.filter(kind, dynamics=None if kind == "kbr" else config.dynamics)
        self._stand_ins = stand_ins
        self._default_tolerance = config.tolerance or self.filter.tolerance
        self._period = model.period
        self._is_simulated, self._warn = is_simulated, warn
        # The last state that was ok, and the filter that tries a hint.
        self.trusted_state: Array | None = None
        self._hinted: Filter | None = None
        # The last step's estimate and receive time, and the stamp that estimates have reached.
        self._stepped, self._stepped_ns, self._ahead_ns = self.filter.estimate, 0, 0
        # The stamp and receive time of the last input, from which silence is counted.
        self._heard = 0, 0
        self.aligner: Aligner | ColumnAligner = Aligner(
            self.layout, config.features, check_frames=settings.check_frames, warn=warn, tree=tree
        )
        if not self.aligner.topics:
            self.aligner = ColumnAligner(self.layout, model.period, self._is_regular, warn)
        types = [self.aligner.topics[topic] for topic in self.aligner.motion_topics]
        self.latest_odometry = LatestOdometry(self.layout.motion_form, types[0]) if types else None
        self.use(settings)
        self.start(settings.initial_state or None)

    @property
    def is_compiling(self) -> bool:
        """In the background, so that the steps are slow."""
        return self._stand_ins is not None and self._stand_ins.are_in_use

    @cached_property
    def grid_map(self) -> GridMap | None:
        return self.model.grid_map()

    @cached_property
    def map_points(self) -> Array | None:
        return self.model.point_cloud(SHOWN_POINTS)

    @property
    def georeference(self) -> Georeference | None:
        return None if self._awaits_datum else self.model.georeference

    @property
    def timeout(self) -> float:
        return self.settings.sensor_timeout or max(TIMEOUT_PERIODS * self._period, SHORTEST_TIMEOUT)

    def use(self, settings: Settings) -> None:
        self.settings = settings
        self.filter.tolerance = settings.tolerance or self._default_tolerance
        if isinstance(self.aligner, Aligner):
            self.aligner.mounts.base = settings.base_link_frame or state_frames(self.layout)[1]

    def start(self, state: Any = None) -> None:
        """Forget the past, and take the `state` as a hint. Any stamp is accepted next."""
        running = self.filter.fork()
        running.reset(state)  # refuses a bad one before anything is forgotten
        self.filter.reset()
        self._try(None if state is None else running)

    def hint(self, state: Any, covariance: Any = None) -> None:
        """Go on from there, unless the next observation plainly contradicts it."""
        running = self.filter.fork()
        running.reset(state, covariance)
        self._try(running)

    @property
    def is_localised(self) -> bool:
        return self.filter.estimate.status != LOST

    def is_stale(self, stamp_ns: int) -> bool:
        """Whether the robot has been lost or blind for too long to drive on."""
        usual = max(STALE_SECONDS, TIMEOUT_PERIODS * self._period) * self.settings.nav2
        seconds = self.settings.transform_timeout or usual
        return bool(seconds) and stamp_ns - (self._trusted_ns or stamp_ns) > seconds * SECOND

    def _try(self, hinted: Filter | None) -> None:
        self._hinted = hinted
        self.aligner.reset()
        self._forget_time()
        self.latest = (hinted or self.filter).estimate

    def push(self, topic: str, message: Any, receive_ns: int) -> list[Output]:
        """The steps that a message completes. A bad one raises KbrError."""
        if self._awaits_datum and self.aligner.topics[topic] == FIX:
            self._take_datum(message)
        jumps, dropped = self.aligner.jumps, self.aligner.dropped
        ticks = self.aligner.push(topic, message, receive_ns)
        outputs = self._steps(ticks, receive_ns)
        if self.aligner.jumps > jumps:
            self._warn(f"the clock of {topic} has jumped, so the filter starts again from nothing")
            if not any(tick.restart for tick in ticks):
                self._forget_time()
        is_odometry = topic in self.aligner.motion_topics[:1] and self.aligner.dropped <= dropped
        if is_odometry and self.latest_odometry and (odometry := self.aligner.odometry):
            self.latest_odometry.note_message(odometry, message)
        return outputs

    def follow_odometry(self, now_ns: int) -> list[Output]:
        """The estimate at the newest odometry, if that is later than the last estimate."""
        if self._tick is None or (reckoning := self.aligner.reckoning(self._ahead_ns)) is None:
            return []
        self._heard = reckoning[0], now_ns
        return [self._advance(self._tick, *reckoning)]

    def poll(self, now_ns: int) -> list[Output]:
        """The steps that have waited long enough, or a coasting estimate if all is silent."""
        if outputs := self._steps(self.aligner.poll(now_ns), now_ns):
            return outputs
        if self._tick is None:
            return []
        stamp_ns, heard_ns = self._heard
        if now_ns < heard_ns:
            # The clock jumped back, so the silence counts from here.
            self._heard, self._stepped_ns = (self._ahead_ns, now_ns), now_ns
            return []
        stamp_ns += now_ns - heard_ns
        if now_ns - heard_ns <= self.timeout * SECOND or stamp_ns <= self._ahead_ns:
            return []
        return [self._advance(self._tick, stamp_ns, None)]

    def status(self, now_ns: int) -> tuple[str, str]:
        """With its reason. A short wait for the next observation is not coasting."""
        estimate = self.latest
        if self._tick is not None and estimate.status != LOST:
            if now_ns - self._stepped_ns <= self.timeout * SECOND:
                estimate = self._stepped
            elif estimate.status == OK:
                return COASTING, NO_OBSERVATION
        return estimate.status, estimate.reason

    def _is_regular(self, elapsed: float) -> bool:
        """A speed needs the true time, and a simulator's clock has no jitter to hide."""
        has_speeds = bool(self.layout.motion_form.axes)
        return not has_speeds and not self._is_simulated() and elapsed <= self.timeout

    def _forget_time(self) -> None:
        self._tick: Tick | None = None
        self._ahead: Filter | None = None
        self._trusted_ns: int | None = None
        self._shown_ns = 0
        if self.latest_odometry:
            self.latest_odometry.reset()

    def _take_datum(self, fix: Any) -> None:
        values = [Lookup(fix)(name) for name in GEODETIC]
        if None not in values and (datum := origin_of(np.array([values]))):
            self.model, self._awaits_datum = at_datum(self.model, datum), False
            self.filter = self.model.filter(self._kind)
            self.use(self.settings)
            self.start(self.settings.initial_state or None)
            self._warn(
                f"the first fix is the origin; to keep it, set datum to {','.join(map(str, datum))}"
            )

    def _steps(self, ticks: list[Tick], now_ns: int) -> list[Output]:
        """A step that the motion alone has led is long past, and its time has been published."""
        outputs = [self._step(tick, now_ns) for tick in ticks]
        return [
            each
            for each in outputs
            if not (each.tick and each.tick.is_reckoned and each.stamp_ns <= self._shown_ns)
        ]

    def _step(self, tick: Tick, now_ns: int) -> Output:
        if tick.restart:
            self.filter.reset()
            self._forget_time()
        t, observation, motion, _ = tick.step
        self.latest = self.filter.step(t, observation, motion)
        if self._hinted:
            self._weigh_hint(self._hinted, tick)
        if self.latest.status == OK or self._trusted_ns is None:
            self._trusted_ns = tick.stamp_ns
        if self.latest.status == OK:
            self.trusted_state = self.latest.mean
        self._tick, self._stepped, self._stepped_ns = tick, self.latest, now_ns
        self._ahead, self._ahead_ns = None, tick.stamp_ns
        self._heard = tick.stamp_ns, now_ns
        if self.latest_odometry:
            self.latest_odometry.note_reading(tick.stamp_ns, motion)
        return Output(tick.stamp_ns, self.latest, motion, tick, self.filter.velocity)

    def _weigh_hint(self, running: Filter, tick: Tick) -> None:
        running.tolerance = self.filter.tolerance
        hinted = running.step(*tick.step[:3])
        if hinted.reason == NO_OBSERVATION:
            self.latest = hinted
        elif is_overruled(self.model, hinted, self.latest):
            self._hinted = None
            self._warn("the sensors contradict the initial pose, so it is not used")
        else:
            self.filter, self.latest, self._hinted = running, hinted, None

    def _advance(self, since: Tick, stamp_ns: int, motion: Array | None) -> Output:
        self._ahead = self._ahead or (self._hinted or self.filter).fork()
        t = since.step.t + (stamp_ns - since.stamp_ns) / SECOND
        self.latest, self._ahead_ns = self._ahead.step(t, None, motion), stamp_ns
        self._shown_ns = max(self._shown_ns, stamp_ns)
        return Output(stamp_ns, self.latest, motion, None, self._ahead.velocity)

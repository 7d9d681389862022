"""Whether a filter is localised, and if not, why.

Each sensor is asked two things of its recent readings: whether they are like those of training,
and whether they suit the track better than any other place. The second is a sequential
likelihood-ratio test, whose running sum is called the sensor's support.
"""

import math
from collections.abc import Sequence
from itertools import zip_longest
from typing import NamedTuple

from kbr_filter.filters.belief import Verdict

OK, COASTING, LOST = "ok", "coasting", "lost"

# The reasons for coasting.
NO_OBSERVATION, OUTLIER = "no observation", "outlier"
NO_HEADING = "heading unknown"
# A node's alone: it took longer than `max_lag` over the step.
LATE = "late"
# For coasting on odometry, and for being lost without it.
STUCK = "sensor is stuck"
# The reasons for being lost.
POOR_MODEL = "poor model"
SEARCHING = "searching"
UNFAMILIAR = "unfamiliar observations"
FITS_ELSEWHERE = "fits better elsewhere"
SENSORS_DISAGREE = "sensors disagree"
ODOMETRY_DISAGREES = "odometry disagrees"
OUTSIDE = "outside the trained area"
TOO_WIDE = "too uncertain"

# Bounds on what one reading adds to the support. A weak sensor's lead still counts as a vote.
LEAST_GAIN, MOST_GAIN, MOST_LOSS = 0.5, 3.0, 4.0
# A sensor backs the track from SETTLED on, until its support is below 0. At the least it objects.
LEAST_SUPPORT, SETTLED, MOST_SUPPORT = -3.0, 3.0, 8.0
# With this much novelty a sensor contradicts the others, and is not merely blinded.
CONTRADICTING = 2.0
# A sensor has no say once the others have been heard for this many seconds without it.
STALE_SECONDS = 5.0


def average_novelty(average: float, novelty: float, count: int, limit: float) -> float:
    """A capped mean over about ten observations, so that one outlier does not mean lost."""
    capped = novelty if novelty < 4 * limit else 4 * limit
    return average + (capped - average) / (count if count < 10 else 10)


class _Sensor(NamedTuple):
    """`novelty` is a share of its limit, and `heard` the time of the last reading."""

    novelty: float
    readings: int
    support: float
    backs: bool
    heard: float

    def after(self, novelty: float, lead: float, now: float) -> "_Sensor":
        novelty = average_novelty(self.novelty, novelty, self.readings + 1, 1.0)
        support = self.support
        if lead > 0 and support == MOST_SUPPORT and novelty <= 1:
            return _Sensor(novelty, self.readings + 1, support, True, now)
        if lead > 0:
            support += min(max(lead, LEAST_GAIN), MOST_GAIN)
        elif lead < 0:
            support += max(lead, -MOST_LOSS)
        support = min(max(support, LEAST_SUPPORT), 0.0 if novelty > 1 else MOST_SUPPORT)
        backs = support >= SETTLED or (self.backs and support > 0)
        return _Sensor(novelty, self.readings + 1, support, backs, now)

    @property
    def objects(self) -> bool:
        return self.support <= LEAST_SUPPORT or self.novelty > CONTRADICTING


class Monitor:
    """Follows a belief's verdicts. `fault` is why they say lost, or empty. A copy is a fork."""

    def __init__(
        self, novelty_limits: Sequence[float], has_prior: bool, are_decisive: Sequence[bool] = ()
    ) -> None:
        """One reading of a sensor that is decisive can refute the prior."""
        self._limits, self._now, self.has_settled = novelty_limits, 0.0, has_prior
        self._sensors = [
            _Sensor(0.0, 0, has_prior * (SETTLED if own else MOST_SUPPORT), has_prior, -math.inf)
            for _, own in zip_longest(novelty_limits, are_decisive)
        ]
        self.novelty, self.fault = 0.0, "" if has_prior else SEARCHING

    def wait(self, seconds: float) -> None:
        self._now += seconds

    def observe(self, verdict: Verdict) -> None:
        sensors, now = self._sensors.copy(), self._now
        for at, novelty in enumerate(verdict.novelty):
            if novelty == novelty:
                sensors[at] = sensors[at].after(novelty / self._limits[at], verdict.lead[at], now)
        self._sensors = sensors
        if heard := [each for each in sensors if now - each.heard <= STALE_SECONDS]:
            self.novelty, self.fault = self._judge(heard)
            self.has_settled |= not self.fault

    def _judge(self, heard: list[_Sensor]) -> tuple[float, str]:
        if len(heard) == 1 and heard[0].backs:
            return heard[0].novelty, ""
        novelty = max(each.novelty for each in heard)
        if not (backers := [each.novelty for each in heard if each.backs]):
            if novelty > 1:
                return novelty, UNFAMILIAR
            is_refuted = self.has_settled and any(each.support < 0 for each in heard)
            return novelty, FITS_ELSEWHERE if is_refuted else SEARCHING
        if any(each.objects for each in heard):
            return novelty, SENSORS_DISAGREE
        return max(backers), ""
